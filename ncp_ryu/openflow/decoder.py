"""The rules, groups and frames that switches report, read straight from their bytes.

A restart reads back every rule, and Ryu's parser takes many times as long. It also fails on some
actions of other apps' rules, which we need not understand.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address
from operator import itemgetter
from typing import Callable

from ryu.ofproto import ofproto_v1_3 as ofp

from ncp_ryu.control.base.rules import (
    FAILOVER,
    POP,
    PUSH,
    Counted,
    Fields,
    ForeignRule,
    Group,
    Rule,
    Value,
    to_ports,
)
from ncp_ryu.model.labels import mac_text
from ncp_ryu.openflow import encoder
from ncp_ryu.openflow.codec import (
    COOKIE_MASK,
    GROUPS,
    NOT_AS_WE_WROTE,
    OXM_HEADERS,
    WRITABLE_IN_PORT,
    is_ours,
)

_FLOW_STATS = struct.Struct("!HB9xHI6xQQQ")
_FLOW_REMOVED = struct.Struct("!8xQHxB12xQQ")
_PACKET_IN = struct.Struct("!16xQ")
_TYPE_AND_SIZE = struct.Struct("!HH")
_NAMES = {
    header >> 9: name for name, header in [*OXM_HEADERS.items(), ("in_port", WRITABLE_IN_PORT)]
}
_UNKNOWN = "~field_"
"""It sorts after the name of every field that we know."""
_NAME = itemgetter(0)
_TAGGING = {ofp.OFPAT_PUSH_VLAN: PUSH, ofp.OFPAT_POP_VLAN: POP}
_SPELLING: dict[str, Callable[[int], object]] = {
    "eth_type": hex,
    **dict.fromkeys(("eth_src", "eth_dst"), mac_text),
    **dict.fromkeys(("ipv4_src", "ipv4_dst"), IPv4Address),
    **dict.fromkeys(("ipv6_src", "ipv6_dst"), IPv6Address),
}


def header(message: bytes) -> tuple[int, int]:
    """A message's type and xid."""
    return message[1], int.from_bytes(message[4:8], "big")


def packet_in(message: bytes) -> tuple[int, int, bytes]:
    """The cookie of the rule that sent it, the port that the frame came in by, and the frame."""
    match, end = _match(message, _PACKET_IN.size)
    in_port = dict(match)["in_port"]
    assert isinstance(in_port, int)
    return _PACKET_IN.unpack_from(message)[0], in_port, message[end + 2 :]


def multipart(message: bytes) -> tuple[int, bool]:
    """What a multipart reply is about, and whether more of it follows."""
    topic, flags = _TYPE_AND_SIZE.unpack_from(message, ofp.OFP_HEADER_SIZE)
    return topic, bool(flags & ofp.OFPMPF_REPLY_MORE)


def flow_stats(message: bytes) -> Iterator[Counted | ForeignRule]:
    at = ofp.OFP_MULTIPART_REPLY_SIZE
    while at < len(message):
        size, table, priority, timeouts, cookie, packets, octets = _FLOW_STATS.unpack_from(
            message, at
        )
        match, instructions = _match(message, at + _FLOW_STATS.size)
        at += max(size, _FLOW_STATS.size)
        if is_ours(cookie) and not (match and match[-1][0].startswith(_UNKNOWN)):
            output, goto, meter, rewrite, vlan, as_we_write = _effect(message[instructions:at])
            tag = cookie & ~COOKIE_MASK if as_we_write and not timeouts else NOT_AS_WE_WROTE
            rule = Rule(table, priority, match, output, goto, meter, rewrite, tag, vlan)
            yield Counted(rule, packets, octets)
        else:
            yield _foreign(table, priority, cookie, match)


def groups(message: bytes) -> Iterator[Group]:
    """Only ours."""
    at = ofp.OFP_MULTIPART_REPLY_SIZE
    while at < len(message):
        size, owner, port = struct.unpack_from("!H2xHH", message, at)
        if owner << 16 == GROUPS:
            yield Group(port, message[at + 2 : at + size] == encoder.group(port))
        at += max(size, 8)


def flow_removed(message: bytes) -> Counted | None:
    """The rule, without its actions, if it is ours."""
    cookie, priority, table, packets, octets = _FLOW_REMOVED.unpack_from(message)
    if not is_ours(cookie):
        return None
    match, _ = _match(message, _FLOW_REMOVED.size)
    return Counted(Rule(table, priority, match, tag=cookie & ~COOKIE_MASK), packets, octets)


def _foreign(table: int, priority: int, cookie: int, match: Fields) -> ForeignRule:
    words = [f"table={table}", f"priority={priority}", *[f"cookie={cookie:#x}"] * bool(cookie)]
    for name, value in match:
        parts = value if isinstance(value, tuple) else (value,)
        text = "/".join(str(_SPELLING.get(name, int)(part)) for part in parts)
        words.append(f"{name.lstrip('~')}={text}")
    return ForeignRule(table, priority, match, ",".join(words))


def _match(data: bytes, start: int) -> tuple[Fields, int]:
    """The match that starts there, and where it ends."""
    size = _TYPE_AND_SIZE.unpack_from(data, start)[1]
    found, at = [], start + 4
    while at < start + size:
        end = at + 4 + data[at + 3]
        found.append(_field(data[at:end]))
        at = end
    found.sort(key=_NAME)
    return tuple(found), start + (size + 7) // 8 * 8


@lru_cache(maxsize=4096)
def _field(entry: bytes) -> tuple[str, Value]:
    number, value = int.from_bytes(entry[:3], "big") >> 1, entry[4 : 4 + entry[3]]
    name = _NAMES.get(number) or f"{_UNKNOWN}{number:#x}"
    if entry[2] & 1:
        half = len(value) // 2
        return name, (int.from_bytes(value[:half], "big"), int.from_bytes(value[half:], "big"))
    return name, int.from_bytes(value, "big")


@lru_cache(maxsize=4096)
def _effect(
    instructions: bytes,
) -> tuple[int | tuple[int, ...] | None, int | None, int | None, Fields, int, bool]:
    """Output, table, meter, rewrite and VLAN action, and whether that is all that a rule does."""
    goto = meter = None
    ports: tuple[int, ...] = ()
    rewrite: Fields = ()
    vlan, that_is_all = 0, True
    for kind, body in _parts(instructions):
        if kind == ofp.OFPIT_GOTO_TABLE:
            goto = body[0]
        elif kind == ofp.OFPIT_METER:
            meter = int.from_bytes(body, "big")
        elif kind != ofp.OFPIT_APPLY_ACTIONS:
            that_is_all = False
        else:
            for action, argument in _parts(body[4:]):
                if action == ofp.OFPAT_OUTPUT:
                    ports += (int.from_bytes(argument[:4], "big"),)
                elif action == ofp.OFPAT_GROUP:
                    ports += (FAILOVER | int.from_bytes(argument, "big") ^ GROUPS,)
                elif action == ofp.OFPAT_SET_FIELD and not ports:
                    rewrite += (_field(argument),)
                elif action in _TAGGING and not (ports or rewrite or vlan):
                    vlan = _TAGGING[action]
                else:
                    that_is_all = False
    return to_ports(ports), goto, meter, rewrite, vlan, that_is_all


def _parts(data: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at < len(data):
        kind, size = _TYPE_AND_SIZE.unpack_from(data, at)
        yield kind, data[at + 4 : at + size]
        at += max(size, 4)
