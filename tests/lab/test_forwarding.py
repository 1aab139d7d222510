"""Traffic in no chain, on a network full of loops."""

import socket
from collections import Counter

import pytest

from ncp_ryu.lab import ovs
from ncp_ryu.lab.process import wait_for
from ncp_ryu.lab.stream import Stream
from ncp_ryu.lab.wire import ARP, Tap
from ncp_ryu.model import lldp
from tests.lab.tools import assert_ordinary, assert_steered, assert_tcp_works, request, udp

pytestmark = pytest.mark.lab

LAYOUT = "mesh,rows=2,columns=3"


def test_pingall_works_without_a_storm(lab):
    with Tap(lab) as tap:
        assert lab.net.pingAll(timeout=5) == 0
        frames = tap.read()
    asked = Counter(f.data for f in frames if f.ethertype == ARP and sent_by_endpoint(f))
    assert asked
    copies = Counter((f.data, f.switch, f.port) for f in frames if f.leaving and f.data in asked)
    for (data, *port), count in copies.items():
        assert count <= asked[data], f"ARP went round a loop, and left {port} again"


def test_a_broadcast_crosses_no_port_twice(lab):
    with Tap(lab) as tap, lab.open_socket("h1") as sender:
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        sender.sendto(b"to everyone", ("10.255.255.255", 9000))
        assert_tcp_works(lab, "h1", "h6")  # a storm would have gone round many times by its end
        frames = [frame for frame in tap.read() if b"to everyone" in frame.data]
    crossings = Counter((frame.switch, frame.port, frame.leaving) for frame in frames)
    assert set(crossings.values()) == {1}


def test_lldp_is_never_forwarded(lab):
    frame = lldp.build(bytes.fromhex("000000000001"), lldp.Lldp(0, b"a neighbour", b"eth0", b""))
    with Tap(lab) as tap, lab.open_socket("h1", socket.AF_PACKET, socket.SOCK_RAW) as sender:
        sender.sendto(frame, ("h1-eth0", 0))
        assert_tcp_works(lab, "h1", "h6")
        seen = [(each.switch, each.leaving) for each in tap.read() if each.data == frame]
    assert seen == [("s1", False)]


@pytest.mark.parametrize(("destination", "switches"), [("h2", 2), ("h3", 3), ("h5", 3), ("h6", 4)])
def test_packets_take_a_shortest_path(lab, destination, switches):
    assert len(assert_ordinary(lab, "h1", destination, size=1500)) == switches


@pytest.mark.usefixtures("endpoints_known")
def test_switches_forward_without_the_controller(lab):
    for endpoint in lab.layout.endpoints:  # ARP is the controller's work
        for other in set(lab.layout.endpoints) - {endpoint}:
            lab.net[endpoint.name].setARP(other.ip, other.mac)
    lab.controller.kill()
    try:
        assert lab.net.pingAll(timeout=5) == 0
        assert_tcp_works(lab, "h1", "h6")
    finally:
        lab.start_controller()
        lab.wait_until_ready()
        for endpoint in lab.layout.endpoints:
            lab.net[endpoint.name].cmd(f"ip neighbour flush dev {endpoint.name}-eth0 nud all")


def test_a_chain_takes_over_traffic_that_came_first(lab, client):
    with Stream(lab, "h1", "h3") as stream:
        stream.wait()
        assert {each.functions for each in stream.arrivals} == {0}
        chain = client.create(request("later", "h1", "h3", 1, 1))
        steered = stream.sent + 1
        stream.wait(100)
    assert {each.functions for each in stream.arrivals if each.number >= steered} == {2}
    assert_steered(lab, chain, "h1", "h3")


def test_ordinary_traffic_opens_no_way_around_a_chain_that_came_first(lab, client):
    chain = client.create(request("earlier", "h4", "h3", 1, match=udp(53)))
    assert lab.net.pingAll(timeout=5) == 0
    assert_ordinary(lab, "h4", "h3", port=54)
    assert_ordinary(lab, "h3", "h4", source_port=53)
    assert_tcp_works(lab, "h4", "h3")
    assert_steered(lab, chain, "h4", "h3", port=53)


def test_rules_of_other_programs_are_left_alone(lab):
    foreign = [f"cookie=0x77,table={n},priority=7,dl_type=0x88b5,actions=drop" for n in range(6)]
    for rule in [*foreign, "priority=8,dl_type=0x88b5,actions=drop"]:
        ovs.ofctl("add-flow", "s1", rule)

    def theirs():
        return [rule for rule in ovs.flows("s1") if "cookie=0x4e43" not in rule]

    before = theirs()
    assert len(before) == 7
    with lab.client() as client:
        assert_steered(lab, client.create(request("ours", "h1", "h2", 1)), "h1", "h2")
        client.delete("ours")
    assert theirs() == before

    lab.controller.stop()
    ovs.ofctl("del-flows", "s1", "cookie=0x4e43000000000000/0xffff000000000000")
    lab.start_controller()
    lab.wait_until_ready()
    wait_for(lambda: len(ovs.flows("s1")) > len(before), "our rules to come back")
    assert_tcp_works(lab, "h1", "h2")
    assert theirs() == before


def sent_by_endpoint(frame):
    return frame.peer.startswith("h") and not frame.leaving
