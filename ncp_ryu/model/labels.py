"""The MAC addresses that steer a chain's packets.

Every function instance has a number, and so has every chain, standing for its two endpoints. Call
either a *waypoint*. While a packet is in a chain, its destination MAC is the label of the next:

    0a:4e:43 | waypoint (22 bits) | lane (1 bit) | backward (1 bit)

A chain runs in one of two *lanes*. A change is built in the idle lane and then the entry rules are
switched over, so each packet stays in the version of the chain that it entered.
"""

from __future__ import annotations

LABELS = 0x0A4E43_000000
OURS = 0x0A4E44_000000
"""Addresses that the controller answers to: its own, and one for each chain with a NAT."""
PREFIX_MASK = 0xFFFFFF_000000
CONTROLLER = OURS
PROBER = OURS | 1 << 23
"""The source of probes that cross ordinary switches. Nothing is ever sent to it."""
MARKS, MARKS_MASK = 0x0A4E5_0000000, 0xFFFFF_0000000
"""The source MACs of packets that are on a detour. Each detour has its own."""
BOUNCED = MARKS
"""The mark of a packet that has just found its port down."""
MAX_WAYPOINT = (1 << 22) - 1
PROBE_WAYPOINT = 0
"""In the labels of the probes that test an appliance. No chain or instance has this number."""
PROBE_ID = 0x4E43
"""The IPv4 id or IPv6 flow label of the probe that a trace sends."""


def label(waypoint: int, lane: int, backward: bool) -> int:
    return LABELS | waypoint << 2 | lane << 1 | backward


def read(mac: int) -> tuple[int, bool] | None:
    """A label's waypoint, and whether it leads backward. None for any other address."""
    return (mac >> 2 & MAX_WAYPOINT, bool(mac & 1)) if mac & PREFIX_MASK == LABELS else None


def nat_mac(chain: int) -> int:
    return OURS | chain


def mac_text(mac: int) -> str:
    return mac.to_bytes(6, "big").hex(":")
