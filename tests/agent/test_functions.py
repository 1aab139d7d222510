"""The built-in functions, judged by real packets."""

import json
import os
import socket

import pytest

from tests.agent.bench import DESTINATION, readable, run, transfer, until

pytestmark = pytest.mark.lab
both_versions = pytest.mark.parametrize("version", [4, 6])
FULL = {4: 1472, 6: 1452}
NAT = {4: "192.0.2.7", 6: "2001:db8::7"}


@both_versions
def test_monitor_counts_full_size_packets_in_both_lanes_and_directions(bench, version):
    bench.chain(("monitor", {}))
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire:
        header = bytes.fromhex("45000014 00000000 401170d9 0a000001 ffffffff")
        wire.sendto(b"\xff" * 6 + b"\2" * 6 + b"\x08\x00" + header, (bench.wire, 0))
    for lane in (0, 1):
        bench.steer(1, 1, lane)
        client, server = bench.pair(version)
        assert bench.passes(client, server, bytes(FULL[version]))
        assert bench.passes(server, client, bytes(FULL[version]))
    assert bench.stats() == {
        "packets": 4,
        "bytes": 6000,
        "dropped": 0,
        "probes_in": 0,
        "probes_out": 0,
    }


def test_an_instance_says_nothing_about_packets_that_it_refuses(bench):
    bench.chain(("firewall", {"default": "drop"}))
    for version, option in ((4, (0, socket.IP_TTL)), (6, (41, socket.IPV6_UNICAST_HOPS))):
        client, server = bench.pair(version)
        client.setsockopt(*option, 1)
        assert not bench.passes(client, server)
    links = json.loads(run("ip", "-n", bench.namespace(), "-j", "-s", "addr"))[1:]
    found = {
        link["ifname"]: (link["addr_info"], link["stats64"]["tx"]["packets"]) for link in links
    }
    assert found == {name: ([], 0) for name in ("in0", "out0", "in1", "out1")}


@both_versions
def test_firewall_takes_the_first_rule_that_matches(bench, version):
    rules = [
        {"action": "drop", "source": "10.9.0.0/16"},
        {"action": "drop", "source": "10.0.0.0/8", "destination": "fd00::/8"},
        {"action": "drop", "protocol": "tcp", "destination_port": 53},
        {"action": "accept", "protocol": 17, "source_port": 53, "destination_port": "80-80"},
        {"action": "drop", "source_port": "1-1023"},
        {"action": "drop", "dscp": 46},
        {"action": "accept", "destination": DESTINATION[version], "destination_port": 53},
    ]
    bench.chain(("firewall", {"rules": rules, "default": "drop"}))
    assert bench.passes(*bench.pair(version, 53, 80))
    assert not bench.passes(*bench.pair(version, 2000, 81))
    client, server = bench.pair(version, 1024, 53)
    assert bench.passes(client, server, bytes(5000))
    assert not bench.passes(bench.socket(bench.source, version, 1023), server, bytes(5000))
    client.setsockopt(*((0, socket.IP_TOS) if version == 4 else (41, socket.IPV6_TCLASS)), 46 << 2)
    assert not bench.passes(client, server)
    assert bench.stats()["dropped"] == 3


def test_firewall_passes_only_replies_and_remembers_across_lanes(bench):
    rules = [{"action": "accept", "destination_port": 53}]
    bench.chain(("firewall", {"rules": rules, "default": "drop"}))
    client, server = bench.pair(destination_port=53)
    assert not bench.passes(server, client)
    assert bench.passes(client, server)
    bench.steer(1, 1, lane=1)
    assert bench.passes(server, client)


def test_firewall_icmp_covers_both_versions(bench):
    bench.chain(("firewall", {"rules": [{"action": "drop", "protocol": "icmp"}]}))
    with bench.within(bench.source):
        with socket.socket(socket.AF_INET, socket.SOCK_RAW, 1) as sock:
            sock.sendto(bytes.fromhex("0800f7ff00000000"), (DESTINATION[4], 0))
        with socket.socket(socket.AF_INET6, socket.SOCK_RAW, 58) as sock:
            sock.sendto(bytes.fromhex("8000000000000000"), (DESTINATION[6], 0))
    until(lambda: bench.stats()["dropped"] == 2)
    assert bench.passes(*bench.pair())


@both_versions
def test_download_through_two_nats_and_two_firewalls(bench, version):
    inner = {"address": NAT[version][:-1] + "8"}
    outer = {"address": NAT[version]}
    firewall = ("firewall", {})
    bench.chain(("nat", inner), firewall, ("monitor", {}), firewall, ("nat", outer))
    client, server = bench.tcp(version)
    assert server.getpeername()[0] == NAT[version]
    data = os.urandom(2_000_000)
    assert transfer(server, client, data) == data


@both_versions
def test_nat_drops_the_unsolicited_and_what_it_cannot_translate(bench, version):
    bench.chain(("nat", {"address": NAT[version]}))
    client, server = bench.pair(version)
    assert not bench.passes(server, client)
    assert not bench.passes(*bench.pair(10 - version))
    with bench.within(bench.source), socket.socket(client.family, socket.SOCK_RAW, 6) as sock:
        every_flag = bytes.fromhex("00010002 00000000 00000000 503f0000 00000000")
        sock.sendto(every_flag, (DESTINATION[version], 0))
    until(lambda: bench.stats()["dropped"] == 3)


@both_versions
def test_dpi_finds_any_text_anywhere_in_the_payload(bench, version):
    patterns = ['a"b', "x\nCOMMIT\n", "$(reboot) `id`;", "|41|", "nul\0l", "é" * 64]
    bench.chain(("dpi", {"patterns": patterns}))
    client, server = bench.pair(version)
    for pattern in map(str.encode, patterns):
        assert not bench.passes(client, server, pattern)
        assert not bench.passes(server, client, b"." * 1000 + pattern)
        assert bench.passes(client, server, pattern[:-1] + b"A")
    for before in range(1440, 1480, 8):  # across two fragments
        assert not bench.passes(client, server, b"." * before + patterns[2].encode() + bytes(3000))
    assert bench.passes(client, server, bytes(5000))

    client, server = bench.tcp(version)
    assert transfer(client, server, bytes(500_000)) == bytes(500_000)
    dropped = bench.stats()["dropped"]
    client.send(b'a"b')
    until(lambda: bench.stats()["dropped"] > dropped)
    assert not readable(server)


@both_versions
def test_dpi_ignores_headers(bench, version):
    timestamps = "\x01\x01\x08\x0a"  # a TCP option
    address = "\x0a\0\0\x01" if version == 4 else "\0" * 12 + "\x01"
    bench.chain(("dpi", {"patterns": ["AB", timestamps, address]}))
    assert bench.passes(*bench.pair(version, destination_port=0x4142))
    assert transfer(*bench.tcp(version), b"hello") == b"hello"
    assert bench.stats()["dropped"] == 0


def test_ratelimit_at_64_kbps_passes_full_size_packets_and_drops_a_flood(bench):
    bench.chain(("ratelimit", {"rate": 0.064}))
    client, server = bench.pair()
    for _ in range(4):  # more than the bucket holds
        assert bench.passes(client, server, bytes(1472))
    for _ in range(50):
        client.send(bytes(1472))
    until(lambda: bench.stats()["packets"] == 54)
    assert 25 <= bench.stats()["dropped"] < 50
    assert bench.passes(server, client, bytes(1472))


@both_versions
def test_ratelimit_carries_tcp(bench, version):
    bench.chain(("ratelimit", {"rate": 20}))
    client, server = bench.tcp(version)
    data = os.urandom(500_000)
    assert transfer(client, server, data) == data
    queues = json.loads(run("tc", "-n", bench.namespace(), "-j", "-s", "qdisc"))
    forward = next(queue for queue in queues if queue["dev"] == "forward")
    assert forward["options"]["rate"] == 20_000_000 // 8
    assert forward["bytes"] > len(data)
