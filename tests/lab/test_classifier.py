"""Which packets enter a chain, and that no others do."""

import select
import socket

import pytest

from ncp_ryu import Refusal
from ncp_ryu.lab import ovs
from ncp_ryu.lab.process import wait_for
from ncp_ryu.lab.wire import Tap, udp_pair
from ncp_ryu.topologies.networks import ComputeHost, Endpoint, Layout, Link
from tests.lab.tools import (
    assert_ordinary,
    assert_steered,
    assert_tcp_works,
    connected,
    download,
    function,
    request,
    udp,
)

pytestmark = [pytest.mark.lab, pytest.mark.usefixtures("endpoints_known")]

LAYOUT = Layout(
    switches=("s1", "s2"),
    links=(Link("s1", "s2", 1000),),
    hosts=(ComputeHost("e1", "s1", 8),),
    endpoints=(Endpoint(1, "s1"), Endpoint(2, "s2"), Endpoint(3, "s1")),
)
IPV6 = {"source": "fd00::1", "destination": "fd00::2"}


def crossed(client, name):
    return client.stats(name)["functions"][0]["packets"]


def test_a_protocol(lab, client):
    client.create(request("icmp", "h1", "h2", 1, match={"protocol": "icmp"}))
    assert_ordinary(lab, "h1", "h2")
    assert_tcp_works(lab, "h1", "h2")
    assert crossed(client, "icmp") == 0
    assert "ttl=63" in lab.net["h2"].cmd("ping -c 1 10.0.0.1")


def test_a_port_range_to_its_very_ends_in_few_rules(lab, client):
    chain = client.create(request("range", "h1", "h2", 1, match=udp("1000-1999")))
    for port in (1000, 1023, 1024, 1999):
        assert_steered(lab, chain, "h1", "h2", port=port)
    for port in (999, 2000):
        assert_ordinary(lab, "h1", "h2", port=port)
    assert sum("table=2" in rule and "set_field" in rule for rule in ovs.flows("s1")) == 7


def test_the_higher_priority_wins_and_equals_may_not_overlap(lab, client):
    low = client.create(request("low", "h1", "h2", 1, match={"protocol": "udp"}))
    with pytest.raises(Refusal, match="'low'") as refused:
        client.create(request("voice", "h1", "h2", 1, 1, match={"dscp": 46}))
    assert refused.value.reason == "overlap"
    voice = client.create(request("voice", "h1", "h2", 1, 1, match={"dscp": 46}, priority=1))
    assert_steered(lab, voice, "h1", "h2", dscp=46)
    assert_steered(lab, low, "h1", "h2", dscp=45)
    client.delete("voice")
    assert_steered(lab, low, "h1", "h2", dscp=46)


def test_prefixes_behind_gateways(lab, client):
    for host, own, other, via in (("h1", 1, 2, 2), ("h2", 2, 1, 1)):
        for address in (f"192.168.{own}.7", f"192.168.{own}.200"):
            lab.net[host].cmd(f"ip address add {address}/32 dev lo")
        lab.net[host].cmd(f"ip route add 192.168.{other}.0/24 via 10.0.0.{via}")
        lab.net[host].cmd("sysctl -w net.ipv4.conf.all.arp_announce=2")
    match = {"source": "192.168.1.0/25", "destination": "192.168.2.0/24"}
    client.create(request("sites", "h1", "h2", 1, 1, match=match, symmetric=True))
    assert "ttl=62" in lab.net["h1"].cmd("ping -c 1 -I 192.168.1.7 192.168.2.200")
    assert crossed(client, "sites") == 2
    assert "ttl=64" in lab.net["h1"].cmd("ping -c 1 -I 192.168.1.200 192.168.2.200")
    assert_ordinary(lab, "h1", "h2")
    assert crossed(client, "sites") == 2


def send_as(lab, host, address):
    """Send a packet to h2 from an address that is not the host's own."""
    with lab.open_socket(host) as out:
        out.setsockopt(socket.SOL_IP, socket.IP_TRANSPARENT, 1)
        out.bind((address, 0))
        out.sendto(host.encode(), ("10.0.0.2", 9000))


def test_two_gateways_on_one_switch_may_have_the_same_address_behind_them(lab, client):
    for priority, gateway in enumerate(("h1", "h3")):
        match = {"source": "10.7.7.7/32"}
        client.create(request(gateway, gateway, "h2", 1, match=match, priority=priority))
    with lab.open_socket("h2") as end:
        end.bind(("", 9000))
        end.settimeout(5)
        for gateway in ("h1", "h3"):
            send_as(lab, gateway, "10.7.7.7")
            assert end.recv(9).decode() == gateway
    assert [crossed(client, gateway) for gateway in ("h1", "h3")] == [1, 1]


def test_what_a_guard_drops_is_counted(lab, client):
    client.create(request("web", "h1", "h2", 1))
    with lab.open_socket("h2") as end:
        end.bind(("", 9000))
        for _ in range(3):
            send_as(lab, "h3", "10.0.0.1")
        wait_for(lambda: client.stats("web")["guarded"] == 3, "the guards' count")
        assert not select.select([end], [], [], 0)[0]
    stats = client.stats("web")
    assert (stats["packets"], stats["policed"], stats["dropped"]) == (0, 0, 3)


def test_two_endpoints_behind_one_port_get_no_chain(lab, client):
    lab.net["h3"].cmd(
        "sysctl -w net.ipv4.conf.all.arp_ignore=1;"  # or h3 would answer for its twin
        "ip link add twin link h3-eth0 address 00:00:00:00:00:33 up type macvlan mode bridge;"
        "ip address add 10.0.0.33/32 dev twin"
    )
    with pytest.raises(Refusal, match="port") as refused:
        client.create(request("twins", "h3", "h33", 1))
    assert refused.value.reason == "no_route"
    assert client.create(request("apart", "h1", "h33", 1))["state"] == "active"
    lab.net["h3"].cmd("ip link delete twin")


def test_ipv6_endpoints_are_found_and_keep_their_neighbours(lab, client):
    assert "fd00::1" not in [endpoint["ip"] for endpoint in client.network()["endpoints"]]
    chain = client.create({**request("six", "h1", "h2", 1, symmetric=True), **IPV6})
    assert_steered(lab, chain, "h1", "h2", ipv6=True, size=1500)
    assert_ordinary(lab, "h1", "h2")
    assert_ordinary(lab, "h3", "h2", ipv6=True)
    for host in ("h1", "h2"):
        lab.net[host].cmd("ip -6 neighbour flush all")
    with connected(lab, "h1", "h2", "fd00::2") as (near, far):
        download(far, near, 300_000)


def fragments_that_arrive(lab, port, ipv6):
    """Send a datagram of three fragments. Gives how many reach h2's port, and how many leave e1."""
    with udp_pair(lab, "h1", "h2", port, ipv6=ipv6) as (out, end), Tap(lab) as tap:
        out.send(b"\xa5" * 4000)
        select.select([end], [], [], 1)
        frames = [frame for frame in tap.read() if b"\xa5" * 500 in frame.data]
    assert sum(frame.peer == "h1" for frame in frames) == 3
    return (
        sum(frame.peer == "h2" and frame.leaving for frame in frames),
        sum(frame.peer == "e1" and not frame.leaving for frame in frames),
    )


@pytest.mark.parametrize("ipv6", [False, True])
def test_fragments_cannot_pass_around_a_firewall(lab, client, ipv6):
    wall = function("firewall", rules=[{"action": "drop", "destination_port": 23}])
    asked = {**request("wall", "h1", "h2", functions=[wall]), **(IPV6 if ipv6 else {})}
    client.create(asked)
    assert fragments_that_arrive(lab, 24, ipv6) == (3, 3)
    assert fragments_that_arrive(lab, 23, ipv6) == (0, 0)
    client.update({**asked, "match": udp("20-60")})
    assert fragments_that_arrive(lab, 23, ipv6) == (0, 0)
    assert fragments_that_arrive(lab, 24, ipv6) == (0, 0)
