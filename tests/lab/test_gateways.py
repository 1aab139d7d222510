"""Chains through routers, on VLANs and to floating addresses, with the ICMP errors they need."""

import re
import socket
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from ncp_ryu.lab.process import wait_for
from ncp_ryu.topologies.networks import ComputeHost, Layout, Link
from tests.lab.site import Machine, ordinary_switch, plug
from tests.lab.tools import connected, download, function, request, udp, wait_for_state

pytestmark = pytest.mark.lab

LAYOUT = Layout(("s1", "s2"), (Link("s1", "s2"),), (ComputeHost("e1", "s1", 8),))
OPTIONS = {"config": {"floating": ["10.0.0.200"]}}
WALL = function("firewall", default="drop")


@pytest.fixture(scope="module")
def site(shared_lab):
    """h2 is a router. Behind its second leg, whose MTU is 1300, is `far`."""
    lab = shared_lab
    h1, h3 = (Machine(lab, f"h{n}", (f"s{s}", f"10.0.0.{n}/24")) for n, s in ((1, 1), (3, 2)))
    h2 = Machine(lab, "h2", ("s2", "10.0.0.2/24"), ("s1", "10.2.0.1/24"))
    far = Machine(lab, "far", ("s2", "10.2.0.2/24"))
    h2.sh(
        "sysctl net.ipv4.ip_forward=1 net.ipv4.conf.all.arp_ignore=1; ip link set h2-eth1 mtu 1300"
    )
    h1.sh("ip route add default via 10.0.0.2")
    far.sh("ip route add default via 10.2.0.1")
    return SimpleNamespace(h1=h1, h2=h2, h3=h3, far=far)


def to_the_world(*functions, **match):
    match = {"destination": "0.0.0.0/0", **match}
    return request("out", "h1", "h2", functions=list(functions), match=match)


def test_a_default_route_chain_takes_only_what_goes_to_the_router(client, site):
    client.create(to_the_world(function("monitor")))
    assert (site.far.ping("10.0.0.1"), site.h3.ping("10.0.0.1")) == (62, 64)
    client.update(to_the_world(WALL))
    assert (site.far.ping("10.0.0.1", within=1), site.h3.ping("10.0.0.1")) == (None, 64)


@pytest.mark.parametrize("last", ["monitor", "nat"])
def test_traceroute_and_path_mtu_discovery_work_through_a_narrow_chain(lab, client, site, last):
    params = {"address": "10.0.0.99"} if last == "nat" else {}
    wall = function("firewall", default="drop", rules=[{"action": "accept", "protocol": "udp"}])
    client.create(to_the_world(wall, function(last, **params), protocol="udp"))
    lines = site.h1.sh("traceroute -n -q 1 -w 3 -m 6 10.2.0.2").splitlines()[1:]
    hops = [line.split()[1] for line in lines]
    assert hops == ["10.2.0.2", "10.2.0.2", "10.0.0.2", "10.2.0.2"], (
        "two functions, then the router"
    )

    site.h1.sh("ip route flush cache")
    with lab.open_socket("h1") as sender:
        sender.sendto(bytes(1472), ("10.2.0.2", 9000))
        wait_for(lambda: "mtu 1300" in site.h1.sh("ip route get 10.2.0.2"), "the path's MTU", 5)
    assert client.get("out")["mtu"] == 1500


def test_a_narrow_compute_host_is_no_silent_hole(lab, client, site):
    client.create({**request("web", "h1", "h3", 1), "symmetric": True})
    lab.net["e1"].cmd("ip link set e1-eth0 mtu 1400")
    try:
        wait_for_state(client, "web", such_that=lambda chain: chain["mtu"] == 1400)
        assert "compute host e1 has an MTU of 1400" in client.network()["warnings"][0]
        with connected(lab, "h1", "h3", "10.0.0.3") as ends:
            download(*ends, 100_000)
    finally:
        lab.net["e1"].cmd("ip link set e1-eth0 mtu 1500")
    wait_for(lambda: not client.network()["warnings"], "the warning to end")


def test_a_chain_follows_a_floating_address(lab, client, site):
    with ExitStack() as running:
        master = running.enter_context(site.h3.vrrp("10.0.0.200", 9, 200, False))
        assert site.h3.has("10.0.0.200")
        running.enter_context(site.h2.vrrp("10.0.0.200", 9, 100, False))
        client.create({**request("web", "h1", "h200", 1), "symmetric": True})
        assert site.h1.ping("10.0.0.200") == 63
        master.stop()
        assert site.h2.has("10.0.0.200")
        assert site.h1.ping("10.0.0.200", within=3) == 63


def test_a_rebooting_endpoint_is_not_told_that_its_address_is_taken(lab, client, site):
    client.create(request("web", "h1", "h3", 1))
    site.h3.sh("ip address flush dev h3-eth0; ip link set h3-eth0 down")
    wait_for_state(client, "web", "pending")
    site.h3.sh("ip link set h3-eth0 up")
    with lab.open_socket("h3", socket.AF_PACKET, socket.SOCK_RAW) as ear:
        ear.bind(("h3-eth0", 0x0806))
        ear.settimeout(10)
        askers = {socket.inet_ntoa(ear.recv(100)[28:32]) for _ in range(6)}
    site.h3.sh("ip address add 10.0.0.3/24 dev h3-eth0")
    assert askers == {"169.254.0.78", "10.0.0.1"}
    wait_for_state(client, "web")


def test_a_chain_on_one_vlan_leaves_the_same_addresses_on_another_alone(lab, client, site):
    machines = {}
    for number in (1, 2):
        access = ordinary_switch(lab, f"old{10 + number}")
        plug(lab, access, f"s{number}")
        for vlan in (100, 200):
            card = (access, f"10.0.0.{number}/24")
            machines[vlan, number] = Machine(lab, f"v{vlan}h{number}", card, tag=vlan)
    nat = function("nat", address="10.0.0.98")
    client.create(request("web", "h1", "h2", functions=[nat], vlan=100))
    assert [machines[vlan, 1].ping("10.0.0.2") for vlan in (100, 200)] == [63, 64]
    assert client.trace("web")["ok"]
    with connected(lab, "v100h1", "v100h2", "10.0.0.2") as ends:
        download(*ends, 100_000)
    client.update(request("web", "h1", "h2", functions=[WALL], vlan=100))
    assert [machines[vlan, 1].ping("10.0.0.2", within=1) for vlan in (100, 200)] == [None, 64]


def test_no_framing_gets_a_packet_past_a_firewall(lab, client, site):
    client.create(request("web", "h1", "h3", functions=[WALL], match=udp(9000)))
    own, its = (
        re.search("ether (\\S+)", m.sh("ip link"))[1].replace(":", "") for m in (site.h1, site.h3)
    )

    def packet(port):
        head = bytes.fromhex("4500 0020 0000 0000 4011 66ca 0a000001 0a000003".replace(" ", ""))
        return b"\x08\x00" + head + b"\x00\x09" + port.to_bytes(2, "big") + b"\x00\x0c\x00\x00data"

    tags = ("", "81000000", "88a80000", "8100000081000000", "88a8000081000000", "81000005")
    with ExitStack() as sockets:
        ears = [sockets.enter_context(lab.open_socket("h3")) for _ in range(2)]
        for port, ear in enumerate(ears, 9000):
            ear.bind(("", port))
        mouth = sockets.enter_context(lab.open_socket("h1", socket.AF_PACKET, socket.SOCK_RAW))
        for to in (its, "ffffffffffff", "01005e000001", "020000000099"):
            for tag in tags:
                mouth.sendto(bytes.fromhex(to + own + tag) + packet(9000), ("h1-eth0", 0))
        wait_for(lambda: client.stats("web")["dropped"] >= 4 * 3 + 1, "the drops")
        mouth.sendto(bytes.fromhex(its + own + tags[1]) + packet(9001), ("h1-eth0", 0))
        ears[1].settimeout(10)
        assert ears[1].recv(100) == b"data"
        with pytest.raises(BlockingIOError):
            ears[0].recv(100, socket.MSG_DONTWAIT)
