"""Packets cross exactly the switches and functions that a chain reports, in order."""

import random
from contextlib import suppress

import pytest

from ncp_ryu.errors import Refusal
from ncp_ryu.model import labels
from ncp_ryu.topologies.networks import NETWORKS
from tests.fake import invariants, packets
from tests.fake.layouts import generated, layout, random_request, request
from tests.fake.switch import PACKET_IN

LINE = [(1, 2), (2, 3)]
SHAPES = {
    "all on one switch": ([], [(1, 4)], [1, 1], [1], "s1 e1 s1"),
    "two hosts on one switch": ([], [(1, 1), (1, 2)], [1, 1], [1, 2], "s1 e1 s1 e2 s1"),
    "three functions on one host": (LINE, [(2, 4)], [1, 3], [1, 1, 1], "s1 s2 e1 s2 s3"),
    "a link both ways": (LINE, [(3, 4)], [1, 1], [1], "s1 s2 s3 e1 s3 s2 s1"),
    "a link twice the same way": (
        [(1, 2)],
        [(2, 1), (1, 2)],
        [1, 2],
        [1, 2],
        "s1 s2 e1 s2 s1 e2 s1 s2",
    ),
    "a host twice": (
        LINE,
        [(1, 2), (3, 3)],
        [1, 2],
        [1, 3, 1],
        "s1 e1 s1 s2 s3 e2 s3 s2 s1 e1 s1 s2",
    ),
    "the most functions": (LINE, [(2, 32)], [1, 3], [1] * 32, "s1 s2 e1 s2 s3"),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_shapes(build, shape):
    *plan, cpus, hops = SHAPES[shape]
    net = build(layout(*plan))
    for version, symmetric in ((4, False), (6, True)):
        chain = net.call("chain.create", request(cpus=cpus, version=version, symmetric=symmetric))
        assert invariants.expected_hops(chain) == hops.split()
        assert [chain["state"] for chain in invariants.check(net)] == ["active"]
        net.call("chain.delete", {"name": "web"})


@pytest.mark.parametrize("seed", range(12))
def test_many_chains_on_a_generated_network(build, seed):
    rng = random.Random(seed)
    odd = {"s2": {"max_meters": 0}, "s3": {"masks_ports": False}} if seed % 3 == 0 else {}
    net = build(generated(seed), seed=seed, switches=odd)
    for endpoint in net.endpoints.values():
        endpoint.ask(endpoint.ip6)
    net.run()
    before = net.snapshot()
    for number in range(10):
        with suppress(Refusal):
            net.call("chain.create", random_request(rng, number, len(net.endpoints)))
    chains = invariants.check(net)
    assert len(chains) >= 3
    assert {chain["state"] for chain in chains} == {"active"}
    for chain in rng.sample(chains, len(chains)):
        net.call("chain.delete", {"name": chain["name"]})
        invariants.check(net)
    assert net.snapshot() == before


@pytest.mark.parametrize("name", NETWORKS)
def test_built_in_networks(build, name):
    net = build(NETWORKS[name]())
    net.call("chain.create", request(destination=3, cpus=[3, 3, 3], symmetric=True))
    assert [chain["state"] for chain in invariants.check(net)] == ["active"]


def test_a_full_size_packet_arrives_unchanged_without_the_controller(net):
    h1, h2 = net.endpoints["h1"], net.endpoints["h2"]
    net.call("chain.create", request(cpus=[4, 4]))
    net.run()
    punts = [switch.sent[PACKET_IN] for switch in net.switches.values()]
    h1.emit(frame := h1.packet(h2, size=1500))
    net.run()
    assert h2.inbox == [frame]
    assert [switch.sent[PACKET_IN] for switch in net.switches.values()] == punts
    stats = net.call("chain.stats", {"name": "web"})
    assert (stats["packets"], stats["bytes"]) == (1, 1514)
    assert [function["packets"] for function in stats["functions"]] == [1, 1]


@pytest.mark.parametrize("masks_ports", [True, False])
def test_only_matching_packets_enter(build, square, masks_ports):
    net = build(square, switches={"s1": {"masks_ports": masks_ports}})
    h1, h2, h3 = net.endpoints.values()
    net.call(
        "chain.create", request(match={"protocol": "tcp", "destination_port": "79-97", "dscp": 8})
    )

    def enters(sender=h1, to=h2, protocol=packets.TCP, port=80, dscp=8):
        frame = sender.packet(to, protocol=protocol, destination_port=port, dscp=dscp)
        trace = net.trace(sender, frame)
        assert trace.endpoint is to
        return bool(trace.functions)

    assert [port for port in range(1, 200) if enters(port=port)] == list(range(79, 98))
    others = [{"protocol": packets.UDP}, {"dscp": 0}, {"to": h3}, {"sender": h2, "to": h1}]
    assert not any(enters(**other) for other in others)


@pytest.mark.parametrize("order", [1, -1])
def test_the_higher_priority_wins_whichever_came_first(net, order):
    h1, h2 = net.endpoints["h1"], net.endpoints["h2"]
    narrow = request("narrow", priority=1, match={"protocol": "udp", "destination_port": 53})
    for each in [request("wide"), narrow][::order]:
        net.call("chain.create", each)
    for port, name in ((53, "narrow"), (54, "wide")):
        trace = net.trace(h1, h1.packet(h2, destination_port=port))
        assert [spec["chain"] for _, spec in trace.functions] == [name]


def test_prefixes_behind_gateways(net):
    match = {"source": "192.168.0.0/16", "destination": "0.0.0.0/0"}
    net.call("chain.create", request(match=match, symmetric=True))
    assert [chain["state"] for chain in invariants.check(net)] == ["active"]


def test_a_prefix_chain_leaves_other_traffic_through_its_switches_alone(net):
    _, h2, h3 = net.endpoints.values()
    net.call("chain.create", request(match={"source": "10.0.0.0/8"}))
    assert net.trace(h3, h3.packet(h2)).hops == ["s4", "s3", "h2"]


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize("fragment", ["first", "later"])
def test_fragments_do_not_pass_around_a_chain(net, version, fragment):
    h1, h2, h3 = net.endpoints.values()
    match = {"protocol": "udp", "destination_port": 9}
    net.call("chain.create", request("ports", version=version, match=match))
    net.call("chain.create", request("all", destination=3, version=version))
    assert net.trace(h1, h1.packet(h2, version=version, fragment=fragment)).outcome == "dropped"
    whole = net.trace(h1, h1.packet(h3, version=version, fragment=fragment))
    assert (whole.endpoint, len(whole.functions)) == (h3, 1)


def test_an_endpoint_cannot_enter_midway_or_borrow_the_source_address(net):
    h1, h2, h3 = net.endpoints.values()
    net.call("chain.create", request(cpus=[4, 4]))
    for stop in range(5):
        for sender in (h1, h3):
            frame = sender.packet(h2, to_mac=labels.label(stop, 0, False))
            assert net.trace(sender, frame).outcome == "dropped"
    assert net.trace(h3, h3.packet(h2, source=h1.ip)).outcome == "dropped"


def test_the_destination_finds_a_nat_address(net):
    h1, h2 = net.endpoints["h1"], net.endpoints["h2"]
    for version, address in ((4, "10.0.0.99"), (6, "fd00::99")):
        nat = {"type": "nat", "params": {"address": address}}
        net.call("chain.create", request(f"v{version}", version=version, functions=[nat]))
        h2.ask(address)
        net.run()
        seen = packets.read(net.trace(h1, h1.packet(h2, version=version)).frame)
        assert h2.neighbours[address] == seen["eth_src"]
        for _ in range(2):  # the second time, it is a known sender
            h1.neighbours.clear()
            h1.ask(address)
            net.run()
            assert h1.neighbours == {address: seen["eth_src"]}
    invariants.check(net)


@pytest.mark.parametrize("max_meters", [0, None])
def test_a_chain_works_without_meters_and_says_so(build, square, max_meters):
    net = build(square, switches={"s1": {"max_meters": max_meters}})
    assert not net.call("chain.create", request())["enforced"]
    assert net.call("chain.create", request("other", 2, 3, [5]))["enforced"]
    assert {chain["state"] for chain in invariants.check(net)} == {"active"}
