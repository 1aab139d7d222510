"""Our ARP and neighbour discovery, held against Ryu's packet library."""

from contextlib import suppress
from ipaddress import ip_address

import pytest
from hypothesis import given
from hypothesis import strategies as st

import ncp_ryu.openflow  # noqa: F401  (makes Ryu importable)

# isort: split
from ryu.lib.packet import packet

from ncp_ryu.control.base import frames
from tests.fake import packets

ADDRESSES = st.ip_addresses(network="fd00::/8")
MACS = st.integers(1, (1 << 40) - 1)


@given(MACS, ADDRESSES, st.none() | ADDRESSES)
def test_ryu_computes_the_same_checksums_and_lengths(mac, address, asker):
    for frame in (frames.question(mac, address), frames.answer(mac, address, 5, asker)):
        parsed = packet.Packet(frame)
        _, ipv6, icmpv6 = parsed.protocols
        assert (ipv6.hop_limit, ip_address(icmpv6.data.dst)) == (255, address)
        ipv6.payload_length = icmpv6.csum = 0
        parsed.serialize()
        assert bytes(parsed.data) == frame


def test_ryu_reads_our_arp():
    address, asker = ip_address("10.0.0.9"), ip_address("10.0.0.2")
    question = packet.Packet(frames.question(1, address)).protocols[1]
    assert (question.opcode, question.src_ip, question.dst_ip) == (1, "169.254.0.78", "10.0.0.9")
    answer = packet.Packet(frames.answer(1, address, 2, asker)).protocols[1]
    assert (answer.opcode, answer.src_ip, answer.dst_ip) == (2, "10.0.0.9", "10.0.0.2")
    assert (answer.src_mac, answer.dst_mac) == ("00:00:00:00:00:01", "00:00:00:00:00:02")


@pytest.mark.parametrize("pair", [("10.0.0.1", "10.0.0.2"), ("fd00::1", "fd00::2")])
def test_questions_and_answers_are_read(pair):
    own, other = map(ip_address, pair)
    assert frames.neighbour(packets.question(1, own, other)) == (own, other)
    assert frames.neighbour(packets.question(1, type(own)(0), other)) == (None, other)
    assert frames.neighbour(packets.answer(1, own, 2, other)) == (own, None)
    assert frames.neighbour(packets.ip(2, 1, own, other)) is None
    assert frames.claimed_mac(packets.rewrite(packets.answer(7, own, 2, other), eth_src=1)) == 7


@given(
    st.sampled_from(["10.0.0.1", "fd00::1"]),
    st.integers(0, 85),
    st.binary(max_size=4),
    st.integers(0, 86),
)
def test_a_damaged_frame_is_read_or_refused(address, at, noise, size):
    frame = packets.question(1, address, address)
    with suppress(ValueError):
        read = frames.neighbour((frame[:at] + noise + frame[at + len(noise) :])[:size])
        assert read is None or read.claimed is None or not read.claimed.is_multicast
