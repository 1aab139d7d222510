"""Ordinary switches among ours, and switches that are set up wrongly."""

import pytest

from ncp_ryu.topologies.networks import Endpoint
from tests.fake import invariants, packets
from tests.fake.connections import OpenFlow
from tests.fake.layouts import layout, request
from tests.fake.switch import Switch


def warnings(net):
    return "\n".join(net.call("network.get")["warnings"])


def all_hear_each_other_once(net):
    for sender in net.endpoints.values():
        frames = {
            other: [
                packets.ip(packets.BROADCAST, sender.mac, sender.ip, "10.255.255.255"),
                sender.packet(other),
            ]
            for other in net.endpoints.values()
            if other is not sender
        }
        for frame in dict.fromkeys(frame for pair in frames.values() for frame in pair):
            sender.emit(frame)
            net.run(0.01)
        for other, expected in frames.items():
            assert other.inbox == expected, (sender.name, other.name)
            other.inbox.clear()


@pytest.mark.parametrize("links", [[], [(1, 2)], [(1, 3), (3, 2)]], ids=["alone", "beside", "loop"])
def test_an_ordinary_switch_between_two_of_ours_is_a_link(build, links):
    net = build(layout(links, [(1, 8)], [1, 2]))
    net.add_bridge("old", "s1", "s2")
    net.run(1)
    assert len(net.call("network.get")["links"]) == 2 + 2 * len(links)
    all_hear_each_other_once(net)
    net.call("chain.create", request(symmetric=True, match={"protocol": "tcp"}))
    if links:
        net.cut(*net.between("s1", f"s{links[0][1]}"))
        net.run(0.5)
    changes = net.changes
    net.kill()
    net.start()
    net.run(3)
    assert net.changes == changes
    h1, h2 = net.endpoints.values()
    h1.emit(frame := h1.packet(h2, protocol=packets.TCP))
    net.run()
    assert h2.inbox.pop() == frame
    all_hear_each_other_once(net)
    assert ([c["state"] for c in invariants.check(net)], warnings(net)) == (["active"], "")


def test_a_new_port_gets_no_floods_while_it_could_lead_to_a_links_ordinary_switch(build):
    net = build(layout([(1, 3)], [(1, 8)], [1, 2]))
    net.add_bridge("old", "s1", "s2")
    net.run(2)
    h1, heard = net.endpoints["h1"], []
    net.bridges["old"].passes = heard.append
    net.add_link("old", "s3")
    net.run(0.1)
    h1.emit(frame := packets.ip(packets.BROADCAST, h1.mac, h1.ip, "10.255.255.255"))
    net.run(0.1)
    assert heard.count(frame) == 1


@pytest.mark.parametrize(
    "members", [("s1", "s2", "s3"), ("s1", "s2", "s3", "s4"), ("s1", "s1")], ids="-".join
)
@pytest.mark.parametrize("seed", range(3))
def test_further_ports_on_a_segment_are_blocked_and_told_of(build, square, members, seed):
    net = build(square, seed=seed)
    wires = net.add_bridge("old", *members)
    net.run(3)
    all_hear_each_other_once(net)
    blocked = max(1, len(members) - 2)
    for _ in range(3):
        assert warnings(net).count("is blocked") == blocked
        changes = net.changes
        net.run(9)
        assert net.changes == changes
    for wire in wires:
        wire.silent = True
    net.run(13)
    assert warnings(net) == ""


@pytest.mark.parametrize("links", [[], [(1, 2)]], ids=["the only way", "a loop"])
def test_a_segment_with_endpoints_is_served_by_one_port(build, links):
    net = build(layout(links, [(1, 8)], [1, 2]))
    net.add_bridge("old", "s2")
    net.add_endpoint(Endpoint(3, "old"))
    net.run(0.5)
    net.endpoints["h3"].announce()
    net.run(0.5)
    net.add_link("old", "s1")
    net.run(3)
    assert "is blocked: it shares a segment (an ordinary switch or a cable) with s2:" in warnings(
        net
    )
    if links:
        all_hear_each_other_once(net)
        assert net.call("chain.create", request(destination=3))["state"] == "active"


def test_a_machine_inside_a_link_is_told_of(build):
    net = build(layout([], [(1, 8)], [1, 2]))
    net.add_bridge("old", "s1", "s2")
    net.run(1)
    net.add_endpoint(Endpoint(3, "old"))
    net.endpoints["h3"].announce()
    net.run(0.1)
    assert "10.0.0.3 is on the ordinary switch between s1:3 and s2:2" in warnings(net)


def test_a_duplicate_datapath_id_is_named_and_disturbs_nothing(net, caplog):
    net.call("chain.create", request())
    before = net.snapshot()
    twin = OpenFlow(net, Switch(2, lambda *_: None, lambda: net.now))
    net.run(7)
    assert "duplicate datapath id" in warnings(net)
    assert "are both s2" in caplog.text
    assert net.snapshot() == before
    twin.close()
    assert warnings(net) == ""


def test_a_switch_that_connects_anew_replaces_its_dead_connection(net):
    net.connections.pop("s2").sever()
    net.connect("s2")
    net.run(1.5)
    assert (len(net.call("network.get")["links"]), warnings(net)) == (8, "")


def test_a_switch_that_drops_its_rules_while_we_are_away_is_suspected(net):
    net.run(0.3)
    net.kill()
    net.switches["s1"].wipe()
    net.start()
    net.run(1)
    assert warnings(net).startswith("s1 came back without its rules")
