"""Traffic in no chain behaves as on a learning switch, and floods never circle."""

import random
from collections import Counter
from itertools import permutations

import networkx as nx
import pytest

from ncp_ryu.control.reconcile import forwarding
from ncp_ryu.topologies.networks import Endpoint
from tests.fake import invariants, packets
from tests.fake.layouts import from_graph, generated, layout, request

MULTICAST, NOBODY = 0x01005E010101, 0x99


def places(net):
    return {(e["ip"], e.get("vlan")): e["switch"] for e in net.call("network.get")["endpoints"]}


@pytest.mark.parametrize("small", [64, 1])
def test_a_mac_is_learned_from_any_frame(build, square, monkeypatch, small):
    monkeypatch.setattr(forwarding, "SMALL_NETWORK", small)
    net = build(square, announce=False)
    h1, h2, h3 = net.endpoints.values()
    h1.emit(discover := packets.ip(packets.BROADCAST, h1.mac, "0.0.0.0", "255.255.255.255"))
    net.run(0.1)
    h2.emit(offer := h2.packet(h1))
    net.run(0.1)
    assert (h1.inbox, h2.inbox, h3.inbox) == ([offer], [discover], [discover])
    assert net.trace(h2, offer).hops[-1] == "h1"


@pytest.mark.parametrize("to_mac", [packets.BROADCAST, MULTICAST, NOBODY], ids=hex)
def test_switches_flood_by_themselves(build, to_mac):
    net = build(from_graph(nx.complete_graph(5)))
    h1, *others = net.endpoints.values()
    net.kill()
    copies = net.trace(h1, packets.ip(to_mac, h1.mac, h1.ip, "239.1.1.1")).copies
    assert sorted(copies) == [other.name for other in others]


@pytest.mark.parametrize("seed", range(6))
def test_a_flood_never_comes_twice_while_links_and_switches_come_and_go(build, seed):
    net, rng = build(generated(seed, 6), seed=seed), random.Random(seed)
    h1 = net.endpoints["h1"]
    frame = packets.ip(MULTICAST, h1.mac, h1.ip, "239.1.1.1")
    wires = [w for w in dict.fromkeys(net.wires.values()) if all(port for _, port in w.ends)]
    for _ in range(25):
        wire, name = rng.choice(wires), rng.choice(list(net.switches))
        rng.choice(
            [
                lambda: net.cut(wire),  # noqa: B023
                lambda: setattr(wire, "silent", True),  # noqa: B023
                lambda: net.restore(wire),  # noqa: B023
                lambda: net.restore(wire),  # noqa: B023
                lambda: net.disconnect(name),  # noqa: B023
                lambda: net.connect(name),  # noqa: B023
            ]
        )()
        for _ in net.changing(rng.choice([0.001, 0.02, 0.5, 2])):
            assert set(Counter(net.trace(h1, frame).copies).values()) <= {1}
    for wire in wires:
        net.restore(wire)
    for name in net.switches:
        net.connect(name)
    net.run(8)
    h1.announce()
    net.run(1)
    assert len(net.trace(h1, frame).copies) == len(net.endpoints) - 1


def test_floods_get_only_what_chains_leave_and_routed_traffic_makes_room_for_them(build):
    net = build(layout([(1, 2)], [(1, 8)], [1, 2, 1]))
    h3, s1 = net.endpoints["h3"], net.switches["s1"]
    net.call("chain.create", request(bandwidth=90))

    def rates():
        flood = next(f for f in s1.flows(5) if f.actions).meter
        routed = next(f for f in s1.flows(3) if f.match.get("eth_dst") == (2, -1)).meter
        return s1.meters[flood].kbps, s1.meters[routed].kbps

    assert rates() == (9000, 9000)
    for _ in range(75):  # 3.5 Mb/s
        for _ in range(6):
            h3.emit(packets.ip(MULTICAST, h3.mac, h3.ip, "239.1.1.1", size=1444))
        net.run(0.02)
    assert rates() == (9000, 5000)
    net.run(2)
    assert rates() == (9000, 9000)


@pytest.mark.parametrize("reported", [0, 10])
def test_a_speed_that_is_only_a_guess_polices_nothing_until_it_is_stated(build, reported):
    net = build(layout([], [(1, 8)], [1, 1]), start=False)
    net.switches["s1"].ports[2] = True, reported
    for stated, enforced, kbps in (([], False, 10**9), ([(2, 25000)], True, 24_500_000)):
        net.config["ports"] = [{"switch": "s1", "port": n, "bandwidth": b} for n, b in stated]
        net.start()
        net.run(1)
        assert net.call("chain.create", request(bandwidth=100))["enforced"] == enforced
        route = next(f for f in net.switches["s1"].flows(3) if f.actions == (("output", 2),))
        assert net.switches["s1"].meters[route.meter].kbps == kbps
        net.kill()


def test_a_mac_with_no_address_moves_but_an_endpoints_is_not_stolen(net):
    h1, h2, h3 = net.endpoints.values()
    for sender in (h2, h3):
        sender.emit(packets.ethernet(h1.mac, 0x77, 0x88B5, b""))
        net.run(0.5)
        assert net.trace(h1, packets.ethernet(0x77, h1.mac, 0x88B5, b"")).endpoint is sender
    h1.inbox.clear()
    h3.emit(h3.packet(h1, from_mac=h2.mac))
    net.run(2)
    assert (net.trace(h1, h1.packet(h2)).endpoint, h1.inbox) == (h2, [])


def test_a_flood_of_frames_does_not_starve_discovery(build, square):
    net = build(square, start=False)
    [wire] = net.between("s1", "s2")
    wire.silent = True
    net.start()
    net.run(1)
    for _ in range(40):
        for name, port in wire.ends:
            for _ in range(100):
                net.switches[name].receive(port, packets.ethernet(1, 2, packets.ARP, b""))
        net.run(0.07)
        wire.silent = not net.controller.topology.port(*wire.ends[0]).muted and wire.silent
    assert len(net.call("network.get")["links"]) == 8


def test_a_reply_that_names_a_virtual_mac_is_believed(net):
    h1, h2, _ = net.endpoints.values()
    reply = packets.answer(0x00005E000101, "10.0.0.254", h1.mac, h1.ip)
    h2.emit(packets.rewrite(reply, eth_src=h2.mac))
    net.run(0.1)
    assert h1.neighbours["10.0.0.254"] == 0x00005E000101
    assert net.trace(h1, h1.packet(h2, to_mac=0x00005E000101)).hops[-1] == "h2"


def test_a_second_card_gets_its_answer_but_takes_no_address(net):
    h1, h2, h3 = net.endpoints.values()
    h3.emit(packets.question(h3.mac, h2.ip, h1.ip))
    net.run(0.1)
    assert h3.neighbours == {h1.ip: h1.mac}
    assert places(net)[h2.ip, None] == "s3"


def test_switches_that_no_link_joins_are_separate_networks(build):
    net = build(layout([], [(1, 8)], [1, 1, 2, 2]))
    h1, h2, h3, h4 = net.endpoints.values()
    net.call("chain.create", request())
    h3.ip, h4.ip = h1.ip, h2.ip
    h3.ask(h4.ip)
    net.run(0.1)
    assert h3.neighbours == {h4.ip: h4.mac}
    assert [chain["state"] for chain in invariants.check(net)] == ["active"]
    shout = packets.ip(packets.BROADCAST, h3.mac, h3.ip, "10.255.255.255")
    assert net.trace(h3, shout).copies == ["h4"]


@pytest.mark.parametrize(("floating", "within"), [([], 32), (["10.0.0.0/30"], 1.5)])
def test_a_floating_address_takes_its_chains_along(build, square, floating, within):
    net = build(square, config={"floating": floating})
    _, h2, h3 = net.endpoints.values()
    net.call("chain.create", request())
    h2.ip, h3.ip = "10.0.0.9", h2.ip
    h3.announce()
    net.run(within - 1.4)
    assert places(net).get((h3.ip, None)) != "s4"
    net.run(1.4)
    assert [chain["state"] for chain in invariants.check(net)] == ["active"]


def test_a_rebooting_endpoint_hears_no_probe_for_its_address(net):
    h2, heard = net.endpoints["h2"], []
    net.call("chain.create", request())
    h2.receive = lambda frame: heard.append(packets.read(frame))
    net.cut(*net.between("h2"))
    net.run(1)
    net.restore(*net.between("h2"))
    net.client.begin("chain.update", request(bandwidth=5))
    net.run(10)
    askers = {fields["arp_spa"] for fields in heard if fields.get("arp_tpa") == 0x0A000002}
    assert askers == {0xA9FE004E, 0x0A000001}


def test_a_prefix_takes_only_what_is_sent_to_its_gateway(net):
    h1, h2, h3 = net.endpoints.values()
    net.call("chain.create", request(match={"destination": "0.0.0.0/0"}, symmetric=True))
    invariants.check(net)
    assert net.trace(h1, h1.packet(h2, destination="8.8.8.8")).functions
    for sender, frame, receiver in (
        (h1, h1.packet(h3), h3),
        (h3, h3.packet(h1), h1),
        (h2, h2.packet(h3, source=h1.ip), h3),  # as the gateway routes it back
    ):
        trace = net.trace(sender, frame)
        assert (trace.endpoint, trace.functions) == (receiver, [])


@pytest.mark.parametrize("vlan", [None, 7])
def test_no_framing_gets_a_packet_past_its_chain(net, vlan):
    h1, h2, h3 = net.endpoints.values()
    for each in (h1, h2, h3):
        each.vlan = vlan
    net.call("chain.create", request(vlan=vlan))
    for sender in (h1, h3):
        for to_mac in (h2.mac, packets.BROADCAST, MULTICAST, NOBODY):
            plain = sender.packet(h2, source=h1.ip, to_mac=to_mac)
            for outer in (None, 0, 7, 8):
                for frame in (plain, packets.tag(plain, 0), packets.tag(plain, 0, 0x88A8)):
                    frame = packets.tag(frame, outer)
                    net.switches[net.wires[sender.name, 0].ends[1][0]].receive(1, frame)
                    net.run(0.01)  # so that its source is known on that VLAN
                    trace = net.trace(sender, frame)
                    assert trace.functions or "h2" not in trace.copies + trace.hops, frame.hex()


def test_each_vlan_is_a_network_of_its_own(build):
    net = build(layout([(1, 2)], [(1, 8)], [1, 2, 1, 2]), announce=False)
    h1, h2, h3, h4 = net.endpoints.values()
    h1.vlan = h2.vlan = 100
    h3.vlan = h4.vlan = 200
    h3.ip, h4.ip = h1.ip, h2.ip
    nat = [{"type": "nat", "params": {"address": "10.0.0.99"}}]
    net.call("chain.create", request(vlan=100, functions=nat))
    h3.ask(h4.ip)
    h2.ask("10.0.0.99")
    net.run(0.1)
    for restart in (False, True):
        if restart:
            net.run(0.3)
            changes = net.changes
            net.kill()
            net.start()
            net.run(1)
            assert net.changes == changes
        assert net.call("chain.trace", {"name": "web"})["ok"]
        h2.inbox.clear()
        h1.emit(h1.packet(h2))
        h3.emit(plain := h3.packet(h4))
        net.run()
        assert [packets.read(frame)["ipv4_src"] for frame in h2.inbox] == [0x0A000063]
        assert h4.inbox.pop() == plain
    assert "10.0.0.99" in h2.neighbours
    assert set(places(net)) == {(ip, vlan) for ip in (h1.ip, h2.ip) for vlan in (100, 200)}
    net.call("chain.create", request("twin", vlan=200, functions=nat))
    error = net.client.wait(net.client.begin("chain.create", request("lost")))["error"]
    assert "set vlan" in error["message"]


def icmp(sender, to_mac, source, destination, kind, code=0):
    body = bytes([kind, code]) + bytes(34)
    return packets.ip(to_mac, sender.mac, source, destination, packets.ICMP, body=body)


def test_a_narrow_nat_gets_the_errors_about_its_packets(net):
    h1, h2, _ = net.endpoints.values()
    nat = [{"type": "nat", "params": {"address": "10.0.0.99"}}]
    net.call("chain.create", request(functions=nat, match={"protocol": "udp"}))
    assert net.trace(h2, icmp(h2, 0x0A4E44000002, "192.0.2.1", "10.0.0.99", 11)).functions
    assert net.trace(h1, icmp(h1, h2.mac, "192.0.2.1", h2.ip, 3, 4)).functions
    assert not net.trace(h1, icmp(h1, h2.mac, h1.ip, h2.ip, 8)).functions


def test_errors_reach_the_source_of_a_one_way_chain_even_with_no_ordinary_traffic(build, square):
    net = build(square, config={"default_forwarding": False})
    h1, h2, h3 = net.endpoints.values()
    host = net.call("chain.create", request())["functions"][0]["host"]
    agent = net.agents[host]
    (instance,) = agent.instances.values()
    label = 0x0A4E43000000 | instance.spec["lanes"][0][0] << 2 | 1
    for sender, emit, to_mac in (
        (h2, h2.emit, h1.mac),
        (h2, agent._emit, label),
        (h3, h3.emit, label),
    ):
        for kind in (11, 8):
            emit(icmp(sender, to_mac, "192.0.0.8", h1.ip, kind))
    h3.emit(icmp(h3, h1.mac, h3.ip, h1.ip, 11))
    net.run(0.1)
    assert [packets.read(frame)["icmpv4_type"] for frame in h1.inbox] == [11, 11]


def test_a_narrow_host_or_link_shows_in_its_chains_and_in_a_warning(net):
    net.connections["e1"].send(b'{"method": "agent.mtu", "params": {"mtu": 1400}}\n')
    assert net.call("chain.create", request())["mtu"] == 1400
    net.add_switch("s9")
    net.add_endpoint(Endpoint(9, "s9"))
    net.add_link("s9", "s4").mtu = 1450
    net.run(1.5)
    assert net.call("chain.create", request("far", 3, 9, [6]))["mtu"] == 1450
    host, link = net.call("network.get")["warnings"]
    assert "compute host e1 has an MTU of 1400" in host
    assert "to s9:2 has an MTU of about 1450" in link


@pytest.mark.parametrize("seed", range(8))
def test_whoever_gets_an_answer_has_the_whole_way_to_its_sender(build, seed):
    ring = [(1, 2), (2, 3), (3, 4), (4, 5), (5, 1)]
    net = build(layout(ring, [(1, 8)], [1, 2, 3, 4, 5]), announce=False, seed=seed)
    for asker, other in permutations(reversed(net.endpoints.values()), 2):
        asker.ask(other.ip)
        while not any(str(known) == other.ip for known in asker.neighbours):
            assert net.step(net.now + 1)
        trace = net.trace(asker, asker.packet(other))
        assert (trace.outcome, trace.endpoint) == ("delivered", other)
        assert len(trace.switches) <= 3
