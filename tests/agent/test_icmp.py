"""ICMP errors and the MTU, as the endpoints' own kernels see them."""

import os
import select
import socket
import struct
from pathlib import Path

import pytest

from tests.agent.bench import DESTINATION, PATIENCE, SOURCE, readable, run, transfer, until

pytestmark = pytest.mark.lab
both_versions = pytest.mark.parametrize("version", [4, 6])
NAT = {4: "192.0.2.7", 6: "2001:db8::7"}
ROUTER = {4: "198.51.100.1", 6: "2001:db8:1::1"}
LEVEL = {4: socket.IPPROTO_IP, 6: socket.IPPROTO_IPV6}
TTL = {4: socket.IP_TTL, 6: socket.IPV6_UNICAST_HOPS}
RECVERR, MTU, UDP_SEGMENT = {4: 11, 6: 25}, {4: 14, 6: 24}, 103
EXPIRED, TOO_BIG, CLOSED = {4: (11, 0), 6: (3, 0)}, {4: (3, 4), 6: (2, 0)}, {4: (3, 3), 6: (1, 4)}
PORT = 0x4142
FIREWALL = (
    "firewall",
    {"rules": [{"action": "accept", "destination_port": PORT}], "default": "drop"},
)
DPI = ("dpi", {"patterns": ["AB", "\x01\x01\x08\x0a", "evil"]})  # the port, and a TCP option


def every_function(version):
    nat = ("nat", {"address": NAT[version]})
    return [FIREWALL, DPI, nat, ("ratelimit", {"rate": 100}), FIREWALL]


def hear_errors(version, *sockets):
    for sock in sockets:
        sock.setsockopt(LEVEL[version], RECVERR[version], 1)


def next_error(sock):
    """The type and code, the sender and the MTU of the next ICMP error about a socket's packets."""
    poll = select.poll()
    poll.register(sock, select.POLLERR)
    assert poll.poll(1000 * PATIENCE)
    ((_, _, data),) = sock.recvmsg(2000, 200, socket.MSG_ERRQUEUE)[1]
    kind, code, mtu = struct.unpack_from("5xBBxI", data)
    address = data[20:24] if sock.family == socket.AF_INET else data[24:40]
    return (kind, code), socket.inet_ntop(sock.family, address), mtu


def packet(version, source, destination, protocol, body):
    family = socket.AF_INET if version == 4 else socket.AF_INET6
    addresses = b"".join(socket.inet_pton(family, end) for end in (source, destination))
    if version == 4:
        return struct.pack("!BxH4xBB2x", 0x45, 20 + len(body), 64, protocol) + addresses + body
    return struct.pack("!B3xHBB", 0x60, len(body), protocol, 64) + addresses + body


def send_too_big(bench, end, version, sender, receiver, protocol=17, rest=bytes(4)):
    """Have a router behind `end` complain of a packet between two socket addresses."""
    run("ip", "-n", end, "addr", "replace", ROUTER[version], "dev", "lo", "nodad")
    ports = struct.pack("!HH", sender[1], receiver[1])
    quote = packet(version, sender[0], receiver[0], protocol, ports + rest)
    body = struct.pack("!I", 1300) + quote
    start = bytes(TOO_BIG[version])
    checksum = -int.from_bytes(start + body, "big") % 0xFFFF
    family, icmp = (socket.AF_INET, 1) if version == 4 else (socket.AF_INET6, 58)
    with bench.within(end), socket.socket(family, socket.SOCK_RAW, icmp) as router:
        router.bind((ROUTER[version], 0))
        router.sendto(start + struct.pack("!H", checksum) + body, (sender[0], 0))


@both_versions
def test_each_function_is_a_hop_in_both_lanes_and_directions(bench, version):
    bench.chain(*every_function(version))
    client, server = bench.pair(version, destination_port=PORT)
    hear_errors(version, client, server)
    for end in (bench.source, bench.destination):  # so IPv4 is taken only from the lane in use
        with bench.within(end):
            Path("/proc/sys/net/ipv4/conf/all/rp_filter").write_text("1")
    for lane in (0, 1):
        bench.steer(1, 5, lane)
        peer = server.getsockname()
        for sender, receiver in ((client, server), (server, client)):
            for ttl in range(1, 7):
                sender.setsockopt(LEVEL[version], TTL[version], ttl)
                sender.sendto(b"hello", peer)
                if ttl < 6:
                    assert next_error(sender)[:2] == (EXPIRED[version], peer[0])
            peer = receiver.recvfrom(10)[1]
    assert [bench.stats(number)["dropped"] for number in range(1, 6)] == [4] * 5
    server.close()
    client.send(b"hello")
    assert next_error(client)[:2] == (CLOSED[version], DESTINATION[version])


@both_versions
def test_a_routers_error_passes_only_if_it_is_about_a_connection(bench, version):
    bench.chain(*every_function(version))
    client, server = bench.pair(version, destination_port=PORT)
    hear_errors(version, client, server)
    client.send(b"hello")
    inner, outer, far = client.getsockname(), server.recvfrom(10)[1], server.getsockname()

    send_too_big(bench, bench.destination, version, outer, far)
    assert next_error(client) == (TOO_BIG[version], ROUTER[version], 1300)
    send_too_big(bench, bench.source, version, far, inner)
    assert next_error(server) == (TOO_BIG[version], NAT[version], 1300)

    send_too_big(bench, bench.destination, version, (outer[0], 9), far)
    until(lambda: bench.stats(5)["dropped"] == 1)
    send_too_big(bench, bench.source, version, far, (inner[0], 9))
    until(lambda: bench.stats(1)["dropped"] == 1)
    assert not readable(client)
    assert not readable(server)


@both_versions
def test_dpi_searches_the_payload_that_an_error_quotes_and_not_its_headers(bench, version):
    bench.chain(DPI)
    ends = (SOURCE[version], 9), (DESTINATION[version], PORT)
    tcp = bytes(8) + b"\x80" + bytes(7) + b"\x01\x01\x08\x0a" + bytes(8)
    dropped = 0
    for protocol, header in ((17, bytes(4)), (6, tcp)):
        for payload in (b"good", b"evil"):
            send_too_big(bench, bench.destination, version, *ends, protocol, header + payload)
            dropped += payload == b"evil"
            until(lambda least=dropped: bench.stats()["dropped"] >= least)
    assert bench.stats().items() >= {"packets": 4, "dropped": 2}.items()


def set_mtu(bench, mtu):
    run("ip", "link", "set", bench.interface, "mtu", str(mtu))
    assert bench.controller.expect("agent.mtu")["params"] == {"mtu": mtu}


@both_versions
def test_a_narrow_host_clamps_tcp_and_says_what_is_too_big(bench, version):
    bench.chain(("monitor", {}))
    set_mtu(bench, 1400)
    client, server = bench.tcp(version)
    for end in (client, server):
        assert 1300 < end.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG) <= 1360
    data = os.urandom(100_000)
    assert transfer(client, server, data) == data

    client, server = bench.pair(version)
    hear_errors(version, client)
    client.setsockopt(socket.IPPROTO_IP, 10, 2)  # never fragment
    client.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, 1450)  # a veth lets such a batch in
    client.send(bytes(2900))
    assert next_error(client) == (TOO_BIG[version], DESTINATION[version], 1400)
    assert client.getsockopt(LEVEL[version], MTU[version]) == 1400


def test_instances_follow_the_mtu_up_again_even_from_below_ipv6s_least(bench):
    bench.chain(("monitor", {}))
    set_mtu(bench, 1200)
    bench.chain(("monitor", {}), ("firewall", {}))
    assert bench.passes(*bench.pair())
    set_mtu(bench, 1500)
    for version, size in ((4, 1472), (6, 1452)):
        client, server = bench.pair(version)
        assert bench.passes(client, server, bytes(size))
        assert bench.passes(server, client, bytes(size))
