"""Compiles a detour into one rule for each of its switches. See docs/detours.md.

The first takes what the dead port's group has bounced, and writes the detour's mark as the source.
The others match that mark on the port where it is expected. None of them uses a group, so a packet
that meets a second dead link on its detour is dropped. The last takes the mark off, and has the
packet come in again as if by the lost link.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from zlib import crc32

from ncp_ryu.control.base.rules import TABLE, Placed, Rule, Table, fields
from ncp_ryu.control.base.version import Detour
from ncp_ryu.control.compile import pipeline
from ncp_ryu.model import labels


def compile_detour(detour: Detour, meters: Sequence[int | None]) -> Iterator[Placed]:
    """`meters` has one for each link that the detour borrows."""
    first, last = detour[0], detour[-1]
    # From the whole way, so that the rules of an old and a new one cannot add up to a loop.
    mark = labels.MARKS | max(
        crc32(repr(list(map(tuple, detour))).encode()) & ~labels.MARKS_MASK, 1
    )
    for hop, meter in zip(detour, meters):
        match = fields(in_port=hop.in_port, eth_src=labels.BOUNCED if hop is first else mark)
        rewrite = fields(eth_src=mark) if hop is first else ()
        rule = Rule(Table.STEER, pipeline.DETOUR, match, hop.out_port, None, meter, rewrite)
        yield hop.switch, rule
    # A label that nothing is sent to. Each direction has its own, for ordinary switches learn it.
    unmarked = labels.label(labels.PROBE_WAYPOINT, 1, first.switch > last.switch)
    match = fields(in_port=last.in_port, eth_src=mark)
    as_if = fields(in_port=last.out_port, eth_src=unmarked)
    yield last.switch, Rule(Table.STEER, pipeline.DETOUR, match, TABLE, rewrite=as_if)
