"""Programs in wire mode under a real agent."""

import json
import os
import signal
import socket
import struct

import pytest

from ncp_ryu.model.labels import PROBE_ID, label, mac_text
from tests.agent.bench import CHAIN, listing, lossless, readable, run, spec, transfer, until
from tests.agent.test_icmp import UDP_SEGMENT, set_mtu
from tests.agent.test_programs import EXAMPLE, log, pid

pytestmark = pytest.mark.lab
COPIER, BRIDGE = ("copier", {"block": "evil"}), ("bridge", {})
MONITOR = ("monitor", {})
# Its bridge forwards from the start, but it is ready only while the file `go` exists.
PATIENT = f"""
    echo pid $$
    {EXAMPLE.parent}/bridge.sh | until [ -e go ]; do sleep 0.02; done &
    until [ -e go ] && bridge link | grep -q "$NCP_OUT.*forwarding"; do sleep 0.02; done
    echo ready; exec sleep 600
"""


def boot(bench, script):
    catalogue = bench.folder / "catalogue.json"
    entry = {"command": ["sh", "-c", script], "mode": "wire", "ready": "ready", "timeout": 20}
    catalogue.write_text(json.dumps({"mine": entry}))
    return bench.boot("--catalogue", catalogue)


def tap(bench, interface, namespace=None):
    with bench.within(namespace or bench.namespace()):
        sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    bench.sockets.append(sock)
    sock.bind((interface, 3))
    sock.settimeout(15)
    return sock


@pytest.fixture
def examples(cold):
    cold.boot("--catalogue", EXAMPLE)
    return cold


def test_both_examples_carry_both_directions_beside_a_routed_function(examples):
    bench = examples
    bench.chain(COPIER, BRIDGE, MONITOR, BRIDGE, COPIER)
    client, server = bench.pair()
    server.setsockopt(socket.IPPROTO_IP, 12, 1)  # IP_RECVTTL
    client.send(b"hello")
    assert struct.unpack("i", server.recvmsg(10, 100)[1][0][2]) == (63,)
    assert not bench.passes(client, server, b"an evil word")
    assert not bench.passes(server, client, b"an evil word", number=5)
    assert bench.stats().items() >= {"packets": 2, "bytes": 33 + 40, "dropped": 1}.items()
    with bench.socket(bench.source, kind=socket.SOCK_STREAM) as telnet:
        telnet.setblocking(False)
        telnet.connect_ex(("10.0.0.2", 23))
        until(lambda: bench.stats(2)["dropped"])

    # The endpoints' veths offload checksums and segmentation, and a packet socket knows neither.
    data = bytes(range(256)) * 2000
    for version in (4, 6):
        client, server = bench.tcp(version)
        assert transfer(client, server, data) == data == transfer(server, client, data)
    assert bench.stats(4)["packets"] > 4 * len(data) / 1500
    assert bench.stats(4)["dropped"] == 0


@pytest.mark.parametrize("function", [COPIER, BRIDGE], ids=["copier", "bridge"])
def test_a_frame_keeps_its_lane_and_updates_lose_none(examples, function):
    bench, call = examples, examples.controller.call
    bench.chain(function)
    call("instance.start", spec(2, lanes=[(1, CHAIN)] * 2))
    client, server = bench.pair()
    with lossless(client, server):
        for lanes in [[(CHAIN, 2), (CHAIN, CHAIN)], [(CHAIN, CHAIN), (CHAIN, 2)]] * 3:
            call("instance.start", spec(1, *function, lanes=lanes))
            assert bench.stats()["dropped"] == 0  # though frames are in the program
    for lane, last in ((0, 1), (1, 2), (0, 1)):
        bench.steer(1, last, lane)
        before = bench.stats(2)["packets"]
        assert bench.passes(client, server)
        assert bench.passes(server, client)
        assert bench.stats(2)["packets"] - before == 2 * lane
    assert log(bench) == "ready\n"

    client.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, 1000)
    before = bench.stats()["packets"]
    client.send(bytes(3000))
    assert [len(server.recv(3000)) for _ in range(3)] == [1000] * 3
    assert bench.stats()["packets"] - before == (1 if function is BRIDGE else 3)


def test_a_bridge_passes_nothing_unless_its_program_is_ready(cold):
    go = cold.folder / "go"
    go.touch()
    boot(cold, PATIENT)
    (wanted,) = cold.chain(("mine", {}))
    pairs = [cold.pair(4), cold.pair(6), cold.pair(4)[::-1]]
    assert all(cold.passes(*pair) for pair in pairs)
    go.unlink()
    os.kill(pid(cold), signal.SIGKILL)
    assert cold.event()["state"] == "restarting"
    set_mtu(cold, 1400)  # which writes rules anew
    assert not any(cold.passes(*pair) for pair in pairs)
    go.touch()
    assert cold.event()["state"] == "running"

    with lossless(*cold.pair()):
        cold.agent.kill()
        cold.agent.wait()
        assert boot(cold, PATIENT)["instances"] == [listing(wanted)]
    assert cold.stats()["dropped"] == len(pairs)
    assert all(cold.passes(*pair) for pair in pairs)


def test_only_the_chains_frames_leave_and_a_program_may_answer(cold):
    boot(cold, "echo $NCP_IN $NCP_OUT; echo ready; exec sleep 600")
    cold.chain(("mine", {}))
    inward, outward = (tap(cold, name) for name in log(cold).split()[:2])
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as outside:
        client, server = cold.pair()
        client.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, 3)
        client.send(b"hello")
        frame = inward.recv(2000)
        assert frame[:12].hex(":") == ":".join(mac_text(label(1, 0, way)) for way in (False, True))
        assert not readable(outward)

        outside.bind((cold.interface, 3))
        foreign = mac_text(label(CHAIN, 0, False))
        for address in ("ff:ff:ff:ff:ff:ff", "01:80:c2:00:00:00", "33:33:00:00:00:02", foreign):
            for side in (inward, outward):
                side.send(bytes.fromhex(address.replace(":", "")) + frame[6:])
        inward.send(frame)  # an echo
        probe = frame[:18] + PROBE_ID.to_bytes(2, "big") + frame[20:]
        outward.send(probe)
        inward.send(frame[6:12] + frame[:6] + frame[12:])  # an answer, such as a TCP reset
        left = []
        while len(left) < 2:
            if (seen := outside.recv(2000)).endswith(b"hello"):
                left.append(seen[:6].hex(":"))
    assert left == [foreign, mac_text(label(CHAIN, 0, True))]
    assert cold.stats().items() >= {"packets": 1, "probes_in": 0, "probes_out": 1}.items()
    assert not readable(server)  # the probe's checksum is wrong


def test_the_mtu_is_followed_both_ways(examples):
    bench = examples
    set_mtu(bench, 1200)
    bench.chain(COPIER, BRIDGE)
    for mtu in (1400, 1300, 1500):
        set_mtu(bench, mtu)
        assert f" mtu {mtu} " in run("ip", "-n", bench.namespace(), "link", "show", "wire-out")
        for version, headers in ((4, 40), (6, 60)):
            for end in bench.tcp(version):
                size = end.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG)
                assert mtu - headers - 12 <= size <= mtu - headers
            assert bench.passes(*bench.pair(version), bytes(mtu - headers + 12))


def test_damage_shuts_the_instance_and_a_start_mends_it(examples):
    bench = examples
    (wanted,) = bench.chain(BRIDGE)
    for damage, cause in (
        ("ip link delete wire-in", "interface ncp-in"),
        ("ip link set wire-out down", "interface wire-out"),
        ("nft flush ruleset", "ruleset"),
        ("nft flush chain netdev ncp in1", "ruleset"),
    ):
        assert bench.passes(*bench.pair())
        run("ip", "netns", "exec", bench.namespace(), *damage.split())
        event = bench.event()
        assert event["state"] == "failed"
        assert cause in event["message"]
        if "in1" in damage:  # the way through lane 0 is still whole
            assert not bench.passes(*bench.pair())
        bench.controller.call("instance.start", wanted)
