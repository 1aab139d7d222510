"""The controller's picture of switches, links and hosts follows the network."""

import networkx as nx
import pytest

from ncp_ryu.model import lldp
from tests.fake import invariants
from tests.fake.layouts import from_graph, generated, layout, request


def assert_picture_is_true(net):
    view = net.call("network.get")
    connected = {name for name, connection in net.connections.items() if connection.open}
    wires = [w.ends for w in net.wires.values() if w.up and not w.silent]
    pairs = {(a, b) for ends in wires for a, b in (ends, ends[::-1]) if {a[0], b[0]} <= connected}
    assert {switch["name"] for switch in view["switches"]} == connected & net.switches.keys()
    assert sorted(
        ((link["source"], link["source_port"]), (link["target"], link["target_port"]))
        for link in view["links"]
    ) == sorted((a, b) for a, b in pairs if a[1] and b[1] and a[0] != b[0])
    assert {(host["name"], (host["switch"], host["port"])) for host in view["hosts"]} == {
        (a[0], b) for a, b in pairs if a[0] in net.agents
    }


@pytest.mark.parametrize("seed", range(6))
def test_generated_networks_are_found(build, seed):
    assert_picture_is_true(build(generated(seed, size=7), seed=seed))


def test_parallel_links_and_a_cable_from_a_switch_to_itself(build):
    net = build(from_graph(nx.MultiGraph([(1, 2), (1, 2), (1, 2), (2, 2)])))
    assert_picture_is_true(net)
    assert len(net.call("network.get")["links"]) == 6


def test_what_appears_later_is_found(net):
    net.add_switch("s9")
    net.run(1)
    net.add_link("s9", "s1")
    net.add_link("s1", "s2")
    net.add_host("e9", "s9", 2.5)
    net.run(0.5)
    assert_picture_is_true(net)
    assert net.call("chain.create", request())["functions"][0]["host"] == "e9"
    invariants.check(net)


@pytest.mark.parametrize("ends", [("s1", "s2"), ("e1", "s2")])
@pytest.mark.parametrize(("silently", "within"), [(False, 0), (True, 2)])
def test_a_link_vanishes_and_returns(net, ends, silently, within):
    [wire] = net.between(*ends)
    if silently:
        wire.silent = True
    else:
        net.cut(wire)
    net.run(within)
    assert_picture_is_true(net)
    net.restore(wire)
    net.run(3)
    assert_picture_is_true(net)
    invariants.check(net)


@pytest.mark.parametrize("name", ["s2", "e1"])
@pytest.mark.parametrize("away", [0, 2, 7])
def test_a_switch_or_an_agent_disconnects_and_returns(net, name, away):
    before = net.snapshot()
    net.disconnect(name)
    net.run(away)
    assert_picture_is_true(net)
    net.connect(name)
    net.run(3)
    assert net.snapshot() == before


def test_a_switch_that_stops_reading_is_given_up_and_its_neighbours_are_kept(net):
    net.connections["s2"].reading = False
    net.run(8)
    assert not net.connections["s2"].open
    assert_picture_is_true(net)


def test_a_removed_port_takes_its_link_along(net):
    [wire] = net.between("s1", "s2")
    wire.up = False
    net.switches["s1"].remove_port(dict(wire.ends)["s1"])
    net.run()
    assert_picture_is_true(net)


def test_a_host_moves(net):
    net.move("e1", "s3")
    net.run(1)
    assert_picture_is_true(net)


def test_an_agent_that_says_goodbye_is_gone_at_once(net):
    net.agents["e1"].say_goodbye()
    assert [host["name"] for host in net.call("network.get")["hosts"]] == ["e2"]


def test_a_quiet_network_sees_no_events_and_no_changes(net):
    net.call("chain.create", request(match={"protocol": "tcp", "source_port": "1-1023"}))
    net.call("chain.create", request("six", version=6, symmetric=True))
    net.call("events.subscribe")
    changes = [switch.changes for switch in net.switches.values()]
    net.run(12)
    assert net.client.events == []
    assert [switch.changes for switch in net.switches.values()] == changes


@pytest.mark.parametrize(("config", "others"), [({}, (40, 0)), ({"default_bandwidth": 7}, (7, 0))])
def test_bandwidth_and_delay_come_from_the_config_or_else_the_port(build, config, others):
    edge = {"source": "s2", "target": "s1", "bandwidth": "1.5 Gb/s", "delay": 2}
    net = build(layout([(1, 2)], [], [3]), config={"edges": [edge], **config})
    net.add_link("s2", "s3", mbps=40)
    net.run(0.5)
    links = net.call("network.get")["links"]
    assert {(k["source"], k["target"]): (k["bandwidth"], k["delay"]) for k in links} == {
        **dict.fromkeys([("s1", "s2"), ("s2", "s1")], (1500, 2)),
        **dict.fromkeys([("s2", "s3"), ("s3", "s2")], others),
    }


def test_lldp_from_an_endpoint_makes_no_link_and_no_host(net):
    h1, h2 = net.endpoints["h1"], net.endpoints["h2"]

    def pass_on(hear, emit):
        return lambda frame: (emit if frame[12:14] == b"\x88\xcc" else hear)(frame)

    h1.receive, h2.receive = pass_on(h1.receive, h2.emit), pass_on(h2.receive, h1.emit)
    for message in (lldp.Lldp(lldp.PROBE, b"s3", b"1", bytes(12)), lldp.echo(b"key", "e1", "eth0")):
        h1.emit(lldp.build(bytes(6), message))
    net.run(6)
    assert_picture_is_true(net)
