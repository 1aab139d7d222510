"""Traffic in no chain takes a shortest path, by rules, and nothing floods."""

from itertools import permutations

import networkx as nx
import pytest

from ncp_ryu.control.base.rules import Meter, Rule
from ncp_ryu.control.compile import pipeline
from ncp_ryu.control.reconcile import forwarding
from tests.fake import invariants, packets
from tests.fake.layouts import from_graph, generated, layout, request
from tests.fake.switch import PACKET_IN


@pytest.fixture(params=["small", "large"])
def size(request, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr(forwarding, "SMALL_NETWORK", 1)


def ping_all(net, version=4):
    """Each packet arrives once, and the next would take a shortest path without the controller."""
    links = net.call("network.get")["links"]
    graph = nx.Graph((link["source"], link["target"]) for link in links)
    for a, b in permutations(net.endpoints.values(), 2):
        address = b.ip if version == 4 else b.ip6
        a.neighbours.clear()
        a.ask(address)
        net.run()
        assert a.neighbours[address] == b.mac
        a.emit(frame := a.packet(b, version=version, size=1500))
        net.run()
        assert [(e, got) for e in net.endpoints.values() for got in e.inbox] == [(b, frame)]
        b.inbox.clear()
        trace = net.trace(a, frame)
        assert trace.endpoint is b
        assert len(trace.switches) == len(nx.shortest_path(graph, trace.hops[0], trace.hops[-2]))


@pytest.mark.parametrize("seed", range(4))
def test_all_reach_all(build, size, seed):
    net = build(generated(seed), seed=seed, announce=False)
    ping_all(net, version=6 if seed % 2 else 4)
    invariants.check(net)


def test_paths_follow_a_link_that_fails_and_returns(size, net):
    ping_all(net)
    [wire] = net.between("s1", "s4")
    for change in (net.cut, net.restore):
        change(wire)
        net.run(0.1)
        ping_all(net)
        invariants.check(net)


def test_a_packet_for_an_endpoint_that_has_not_spoken_arrives(size, build, square):
    net = build(square, announce=False)
    h1, h2, _ = net.endpoints.values()
    h1.emit(frame := h1.packet(h2))
    net.run(0.1)
    assert h2.inbox == [frame]


def test_a_broadcast_reaches_each_other_endpoint_once(build):
    net = build(from_graph(nx.complete_graph(5)))
    sender, *others = net.endpoints.values()
    sender.emit(frame := packets.ip(packets.BROADCAST, sender.mac, sender.ip, "10.255.255.255"))
    net.run(1)
    assert [endpoint.inbox for endpoint in (sender, *others)] == [[], *[[frame]] * 4]


def test_a_broadcast_does_not_circle_over_a_link_that_is_not_yet_known(build, square):
    net = build(square, start=False)
    [wire] = net.between("s1", "s2")
    wire.silent = True
    net.start()
    net.run(1)
    wire.silent = False
    h1, h2, _ = net.endpoints.values()
    h1.emit(frame := packets.ip(packets.BROADCAST, h1.mac, h1.ip, "10.255.255.255"))
    net.run(3)
    assert len(h2.inbox) == 1
    assert h2.inbox == [frame]


def test_packets_for_nobody_stop_coming_to_the_controller(net):
    h1, h2, h3 = net.endpoints.values()
    h1.emit(frame := h1.packet(h2, to_mac=0x99, destination="10.0.0.99"))
    net.run()
    punts = net.switches["s1"].sent[PACKET_IN]
    h1.emit(frame)
    net.run()
    assert net.switches["s1"].sent[PACKET_IN] == punts
    assert h2.inbox == h3.inbox == []


def test_a_running_flow_is_taken_into_a_new_chain_and_given_back(size, net):
    h1, h2, _ = net.endpoints.values()
    ping_all(net)
    frame = h1.packet(h2)
    for method, params, functions in (("create", request(), 1), ("delete", {"name": "web"}, 0)):
        call = net.client.begin(f"chain.{method}", params)
        for _ in net.steps(0.5):
            trace = net.trace(h1, frame)
            assert trace.endpoint is h2, f"lost during {method}: {trace}"
            assert call not in net.client.answers or len(trace.functions) == functions
        assert "result" in net.client.answers[call]


def test_a_chain_that_came_first_is_not_undercut_by_other_traffic(size, net):
    h1, h2, _ = net.endpoints.values()
    net.call("chain.create", request(match={"protocol": "tcp"}))
    ping_all(net)
    for to_mac in (h2.mac, packets.BROADCAST, 0x99):
        trace = net.trace(h1, h1.packet(h2, protocol=packets.TCP, to_mac=to_mac))
        assert (trace.endpoint, len(trace.functions)) == (h2, 1)


def test_without_default_forwarding_only_chains_and_neighbour_messages_pass(size, build, square):
    net = build(square, config={"default_forwarding": False})
    h1, h2, h3 = net.endpoints.values()
    net.call("chain.create", request())
    for address in (h2.ip, h2.ip6):
        h1.ask(address)
    h1.emit(packets.ip(packets.BROADCAST, h1.mac, h1.ip, "10.255.255.255"))
    for a, b in permutations((h1, h2, h3), 2):
        a.emit(a.packet(b))
    net.run(1)
    assert h1.neighbours == {h2.ip: h2.mac, h2.ip6: h2.mac}
    assert (h1.inbox, h2.inbox, h3.inbox) == ([], [h1.packet(h2)], [])
    invariants.check(net)


def test_traffic_goes_on_without_the_controller(net):
    h1, h2, h3 = net.endpoints.values()
    chain = net.call("chain.create", request())
    net.kill()
    invariants.check_steering(net, chain)
    assert net.trace(h1, h1.packet(h3)).endpoint is h3
    h1.emit(packets.question(h1.mac, h1.ip, h2.ip, to_mac=h2.mac))
    net.run()
    assert h1.neighbours == {h2.ip: h2.mac}


def test_a_dead_ports_meter_stays_for_as_long_as_routes_use_it(build, monkeypatch):
    net = build(layout([(1, 2)], [(1, 4)], [1, 2]))
    net.call("chain.create", request(bandwidth=50))
    catch_up = forwarding.Forwarding._catch_up

    async def as_in_a_large_network(self):
        await net.controller.loop.sleep(0.5)
        await catch_up(self)

    monkeypatch.setattr(forwarding.Forwarding, "_catch_up", as_in_a_large_network)
    net.cut(*net.between("s1", "s2"))
    wanted = net.controller.flows["s1"].wanted
    meters = sum(isinstance(item, Meter) for item in wanted.values())
    for _ in net.steps(1):
        used = {item.meter for item in wanted.values() if isinstance(item, Rule)}
        assert used - {None} <= wanted.keys()
    assert sum(isinstance(item, Meter) for item in wanted.values()) == meters - 2  # and the chain's


def test_a_switch_floods_again_once_no_route_is_wanted_that_it_rejected(build):
    net = build(layout([(1, 2)], [(1, 4)], [1, 2]), announce=False)
    net.switches["s1"].rejects = lambda flow: (flow.table, flow.priority) == (3, pipeline.ROUTE)
    wanted, floods = net.controller.flows["s1"].wanted, pipeline.FLOOD_UNKNOWN
    net.endpoints["h2"].announce()
    net.until(lambda: wanted[floods.key] != floods)
    net.cut(*net.between("s1", "s2"))
    net.run(1)
    assert wanted[floods.key] == floods
