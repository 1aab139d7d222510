"""Damaged LLDP, ARP and neighbour discovery: in the parsers, and sent by an endpoint."""

import pytest

from ncp_ryu.control.base import frames
from ncp_ryu.model import labels, lldp
from tests.control.test_discovery import assert_picture_is_true
from tests.fake import invariants, packets
from tests.fake.layouts import request
from tests.fuzz.mutate import cases, damaged


def neighbour_messages(own, victim, nat):
    return [
        *(
            packets.question(3, claimed, wanted)
            for claimed in (own, victim)
            for wanted in (victim, nat)
        ),
        *(
            packets.answer(3, claimed, to, own)
            for claimed in (own, victim)
            for to in (1, labels.OURS)
        ),
    ]


SAMPLES = {
    "lldp": [
        lldp.build(bytes(6), lldp.Lldp(lldp.PROBE, b"s1", b"2", bytes(12))),
        lldp.build(bytes(6), lldp.echo(b"key", "e1", "eth0", bytes(12))),
    ],
    "arp": neighbour_messages("10.0.0.3", "10.0.0.1", "10.0.1.1"),
    "nd": neighbour_messages("fd00::3", "fd00::1", "fd00::1:1"),
}


@pytest.mark.parametrize("kind", SAMPLES)
def test_a_parser_reads_a_frame_rightly_or_refuses_it(kind):
    read = refused = 0
    for rng in cases(5000):
        frame = damaged(rng, SAMPLES[kind])
        try:
            message = lldp.parse(frame) if kind == "lldp" else frames.neighbour(frame)
        except ValueError:
            refused += 1
            continue
        if message and kind == "lldp":
            assert lldp.parse(lldp.build(bytes(6), message)) == message, frame.hex()
        elif message and message.claimed:
            fields = packets.read(frame)
            names = ("arp_spa", "ipv6_src" if message.wanted else "ipv6_nd_target")
            assert int(message.claimed) in map(fields.get, names), frame.hex()
        read += bool(message)
    assert min(read, refused) > 100


@pytest.mark.parametrize("kind", SAMPLES)
def test_no_frame_from_an_endpoint_disturbs_the_chains_of_others(net, kind):
    for version, address in ((4, "10.0.1.1"), (6, "fd00::1:1")):
        nat = [{"type": "nat", "cpu": 1, "params": {"address": address}}]
        net.call("chain.create", request(f"v{version}", version=version, functions=nat))
    before = net.call("chain.list")
    net.call("events.subscribe")
    for rng in cases(1000):
        frame = damaged(rng, SAMPLES[kind])
        net.endpoints["h3"].emit(frame)
        net.run(0.012)  # slowly enough that every frame is acted on
        assert not net.errors, (frame.hex(), net.errors[0])
        assert {e["type"] for e in net.client.events} <= {"endpoint.up", "endpoint.down"}, (
            frame.hex()
        )
        net.client.events.clear()
    net.run(2)
    assert net.controller.events.counts["malformed_frames"] > 10
    assert invariants.check(net) == before
    assert_picture_is_true(net)
