"""The same traffic is played on ordinary learning switches and on ours. The same must arrive."""

import re
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from types import SimpleNamespace

import pytest

from ncp_ryu.lab import ovs
from ncp_ryu.lab.lab import FOLDER
from ncp_ryu.lab.process import run
from ncp_ryu.topologies.networks import Layout, Link
from tests.lab.site import Machine, ordinary_switch, plug

pytestmark = pytest.mark.lab

LAYOUT = Layout(("s1", "s2", "s3"), (Link("s1", "s2"), Link("s2", "s3"), Link("s3", "s1")))


@pytest.fixture(scope="module")
def sites(shared_lab):
    """Ours is a ring. The ordinary one is a line, as it would be after its spanning tree."""
    lab, built = shared_lab, []
    line = [ordinary_switch(lab, f"old{number}") for number in (11, 12, 13)]
    for pair in zip(line, line[1:]):
        plug(lab, *pair)
    for number, (one, two, three) in enumerate((line, LAYOUT.switches)):
        cards = {
            "server": [(one, "10.1.0.2/24")],
            "client": [(three, None)],
            "far": [(three, "10.2.0.2/24")],
            "router": [(two, "10.1.0.1/24"), (three, "10.2.0.1/24")],
            "twin": [(two, "10.1.0.5/24"), (three, "10.1.0.6/24")],
            "master": [(two, "10.1.0.7/24")],
            "backup": [(three, "10.1.0.8/24")],
        }
        machines = {name: Machine(lab, f"{name}{number}", *its) for name, its in cards.items()}
        built.append(SimpleNamespace(lab=lab, number=number, switch=three, **machines))
    return built


def on_both(sites, play):
    with ThreadPoolExecutor(2) as pool:
        ordinary, ours = pool.map(play, sites)
    assert ours == ordinary
    return ours


def test_dhcp_and_ipv6_autoconfiguration(lab, sites):
    def play(site):
        server, client = site.server, site.client
        for machine in (server, client):
            machine.sh(f"sysctl net.ipv6.conf.{machine.cards[0]}.disable_ipv6=0")
        server.sh(f"ip address add fd01::2/64 dev {server.cards[0]} nodad")
        server.has("fe80::")
        options = ["--dhcp-range=10.1.0.100,10.1.0.100", "--dhcp-range=fd01::,ra-only", "--no-ping"]
        options += [f"--dhcp-leasefile={FOLDER}/{server.name}.leases", "--port=0", "--conf-file"]
        with server.running("dnsmasq", "--no-daemon", *options):
            asked = client.sh(f"busybox udhcpc -fqn -t 8 -T 1 -s /bin/true -i {client.cards[0]}")
            return (
                re.findall(r"lease of (\S+)", asked),
                client.has("fd01::"),
                client.ping("fd01::2"),
            )

    assert on_both(sites, play) == (["10.1.0.100"], True, 64)


def test_a_router_whose_legs_answer_for_each_other(lab, sites):
    def play(site):
        site.router.sh("sysctl net.ipv4.ip_forward=1")
        site.server.sh("ip route add default via 10.1.0.1")
        site.far.sh("ip route add default via 10.2.0.1")
        return site.far.ping("10.1.0.2"), site.server.ping("10.2.0.2")

    assert on_both(sites, play) == (63, 63)


def test_a_machine_with_two_cards_on_one_subnet(lab, sites):
    def play(site):
        site.twin.sh("sysctl net.ipv4.conf.all.rp_filter=0")
        replies = [site.server.ping(address) for address in ("10.1.0.5", "10.1.0.6")]
        for address in ("10.1.0.5", "10.1.0.6"):  # both leave by the first card
            site.twin.sh("ip neighbour flush all")
            replies.append(site.twin.ping("10.1.0.7", f"-I {address}"))
        return replies

    assert on_both(sites, play) == [64] * 4


@pytest.mark.parametrize("vmac", [False, True], ids=["own MAC", "virtual MAC"])
def test_vrrp_fails_over(lab, sites, vmac):
    address = f"10.1.0.{200 + vmac}"

    def play(site):
        with ExitStack() as running:
            master = running.enter_context(site.master.vrrp(address, 1 + vmac, 200, vmac))
            site.master.has(address)
            running.enter_context(site.backup.vrrp(address, 1 + vmac, 100, vmac))
            seen = [site.server.ping(address), site.backup.has(address, within=1)]
            master.stop()
            return [*seen, site.backup.has(address), site.server.ping(address, within=4)]

    assert on_both(sites, play) == [64, False, True, 64]


def test_a_host_on_the_bridges_own_port(lab, sites):
    def play(site):
        network = f"10.{7 + site.number}.0"
        site.server.sh(f"ip address add {network}.2/24 dev {site.server.cards[0]}")
        run("ip", "address", "add", f"{network}.1/24", "dev", site.switch)
        run("ip", "link", "set", site.switch, "up")
        return site.server.ping(f"{network}.1")

    assert on_both(sites, play) == 64


def received(listener, count):
    """The payloads that come, until there are `count` or no more."""
    got = []
    listener.settimeout(1)
    with suppress(TimeoutError, socket.timeout):
        while len(got) < count:
            got.append(listener.recv(2000))
    return got


def test_tags_and_unknown_destinations(lab, sites):
    frames = [
        bytes.fromhex(f"{to} 020000000042 {tag} 88b5".replace(" ", "")).ljust(64, b"x")
        for to in ("ffffffffffff", "020000000099", "01005e010101")
        for tag in ("", "81000064", "810000c8")
    ]

    def play(site):
        kind = (socket.AF_PACKET, socket.SOCK_RAW)
        with (
            lab.open_socket(site.far.name, *kind) as ear,
            lab.open_socket(site.server.name, *kind) as mouth,
        ):
            ear.bind((site.far.cards[0], 3))
            for frame in frames:
                mouth.sendto(frame, (site.server.cards[0], 0))
            heard = []
            while len(heard) < len(frames) and (more := received(ear, 1)):
                heard += [(f[:6], len(f)) for f in more if f[6:12] == frames[0][6:12]]
            return sorted(heard)

    assert len(on_both(sites, play)) == len(frames)


def packet_ins():
    """Those that are no probes."""
    rules = [ovs.ofctl("dump-flows", switch, "table=4") for switch in LAYOUT.switches]
    return sum(int(n) for text in rules for n in re.findall(r"n_packets=(\d+).* priority=1 ", text))


def test_multicast_at_5000_packets_a_second_stays_in_the_switches(lab, sites):
    group, shares = socket.inet_aton("239.1.1.1"), []
    for site in sites:
        with lab.open_socket(site.server.name) as sender, lab.open_socket(site.backup.name) as ear:
            sender.setsockopt(
                socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton("10.1.0.2")
            )
            ear.setsockopt(
                socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group + socket.inet_aton("10.1.0.8")
            )
            ear.setsockopt(socket.SOL_SOCKET, 33, 1 << 25)  # SO_RCVBUFFORCE
            ear.bind(("", 5004))
            assert site.server.ping("10.1.0.8")
            before, began = packet_ins(), time.monotonic()
            for number in range(7500):
                time.sleep(max(0, began + number / 5000 - time.monotonic()))
                sender.sendto(b"%d" % number, ("239.1.1.1", 5004))
            got = received(ear, 7500)
        assert len(set(got)) == len(got)
        shares.append(len(got) / 7500)
    assert shares[1] > 0.8 * shares[0] > 0.4  # a busy machine loses some on either
    assert packet_ins() - before < 20  # other machines may speak meanwhile
