"""The messages that we send by the thousand, packed straight into bytes.

Ryu's classes take several times as long, and would set the limit on how fast chains are made. The
tests hold these bytes against Ryu's parser.
"""

from __future__ import annotations

import struct
from collections.abc import Iterable
from functools import lru_cache

from ryu.ofproto import ofproto_v1_3 as ofp

from ncp_ryu.control.base.rules import (
    FAILOVER,
    POP,
    PUSH,
    Change,
    Fields,
    Meter,
    Rule,
    Value,
)
from ncp_ryu.model.labels import BOUNCED
from ncp_ryu.openflow.codec import (
    COOKIE,
    COOKIE_MASK,
    GROUPS,
    METER_FLAGS,
    OXM_HEADERS,
    WRITABLE_IN_PORT,
)

_HEADER = struct.Struct("!BBHI")
_FLOW_MOD = struct.Struct("!QQBB4xHIIIH2x")
_OUTPUT = struct.Struct("!HHIH6x")


def change(xid: int, change: Change) -> bytes:
    """The flow-mod, meter-mod or group-mod that makes a change."""
    old, new = change
    item = new or old
    if isinstance(item, Rule):
        # A rule that replaces another takes its counters, which must not pass to another chain.
        retagged = isinstance(old, Rule) and old.tag != item.tag
        head = _flow_mod(item.table, item.priority, item.tag, new is not None, retagged)
        instructions = _instructions(*item[3:7], item.vlan) if new else b""
        return _message(ofp.OFPT_FLOW_MOD, xid, head + match(item.match) + instructions)
    if isinstance(item, Meter):
        if change.new is None:
            body = struct.pack("!HHI", ofp.OFPMC_DELETE, 0, item.id)
        else:
            command = ofp.OFPMC_MODIFY if change.old else ofp.OFPMC_ADD
            band = (ofp.OFPMBT_DROP, 16, item.kbps, item.burst_kbits)
            body = struct.pack("!HHIHHII4x", command, METER_FLAGS, item.id, *band)
        return _message(ofp.OFPT_METER_MOD, xid, body)
    assert item
    if change.new is None:
        body = struct.pack("!HBxI", ofp.OFPGC_DELETE, ofp.OFPGT_FF, GROUPS | item.port)
    else:
        command = ofp.OFPGC_MODIFY if change.old else ofp.OFPGC_ADD
        body = struct.pack("!H", command) + group(item.port)
    return _message(ofp.OFPT_GROUP_MOD, xid, body)


@lru_cache(maxsize=256)
def group(port: int) -> bytes:
    """The type, id and buckets of a port's group."""
    if not port:
        return struct.pack("!BxI", ofp.OFPGT_INDIRECT, GROUPS) + _bucket(b"")
    bounce = _set_field(("in_port", port)) + _set_field(("eth_src", BOUNCED))
    return (
        struct.pack("!BxI", ofp.OFPGT_FF, GROUPS | port)
        + _bucket(_output(port), watch_port=port)
        + _bucket(bounce + _output(ofp.OFPP_TABLE), watch_group=GROUPS)
    )


def barrier(xid: int) -> bytes:
    return _message(ofp.OFPT_BARRIER_REQUEST, xid, b"")


def packet_out(xid: int, frame: bytes, ports: Iterable[int], in_port: int) -> bytes:
    actions = b"".join(map(_output, ports))
    head = struct.pack("!IIH6x", ofp.OFP_NO_BUFFER, in_port, len(actions))
    return _message(ofp.OFPT_PACKET_OUT, xid, head + actions + frame)


def match(fields: Fields) -> bytes:
    # In the order of their headers, each field comes after those that it depends on.
    entries = b"".join(sorted(map(_oxm, fields)))
    return struct.pack("!HH", ofp.OFPMT_OXM, 4 + len(entries)) + entries + _padding(entries)


@lru_cache(maxsize=1024)
def _flow_mod(table: int, priority: int, tag: int, add: bool, reset_counts: bool) -> bytes:
    return _FLOW_MOD.pack(
        COOKIE | max(tag, 0),
        COOKIE_MASK,
        table,
        ofp.OFPFC_ADD if add else ofp.OFPFC_DELETE_STRICT,
        priority,
        ofp.OFP_NO_BUFFER,
        ofp.OFPP_ANY,
        ofp.OFPG_ANY,
        ofp.OFPFF_SEND_FLOW_REM | (ofp.OFPFF_RESET_COUNTS if reset_counts else 0),
    )


@lru_cache(maxsize=1024)
def _instructions(
    output: int | tuple[int, ...] | None,
    goto: int | None,
    meter: int | None,
    rewrite: Fields,
    vlan: int,
) -> bytes:
    actions = b""
    if vlan == PUSH:
        actions = struct.pack("!HHH2x", ofp.OFPAT_PUSH_VLAN, 8, 0x8100)
    elif vlan == POP:
        actions = struct.pack("!HH4x", ofp.OFPAT_POP_VLAN, 8)
    for field in rewrite:
        actions += _set_field(field)
    if isinstance(output, tuple):
        actions += b"".join(map(_output, output))
    elif output is not None:
        actions += _output(output)
    packed = struct.pack("!HHI", ofp.OFPIT_METER, 8, meter) if meter else b""
    if actions:
        packed += struct.pack("!HH4x", ofp.OFPIT_APPLY_ACTIONS, 8 + len(actions)) + actions
    if goto is not None:
        packed += struct.pack("!HHB3x", ofp.OFPIT_GOTO_TABLE, 8, goto)
    return packed


@lru_cache(maxsize=4096)
def _oxm(field: tuple[str, Value]) -> bytes:
    name, value = field
    header = OXM_HEADERS[name]
    size = header & 0xFF
    if isinstance(value, tuple):
        masked = ((header | 0x100) + size) << 16 * size | value[0] << 8 * size | value[1]
        return masked.to_bytes(4 + 2 * size, "big")
    return (header << 8 * size | value).to_bytes(4 + size, "big")


def _bucket(
    actions: bytes, watch_port: int = ofp.OFPP_ANY, watch_group: int = ofp.OFPG_ANY
) -> bytes:
    return struct.pack("!HHII4x", 16 + len(actions), 0, watch_port, watch_group) + actions


def _set_field(field: tuple[str, Value]) -> bytes:
    is_port = field[0] == "in_port"
    entry = struct.pack("!IH", WRITABLE_IN_PORT, field[1]) if is_port else _oxm(field)
    entry += _padding(entry)
    return struct.pack("!HH", ofp.OFPAT_SET_FIELD, 4 + len(entry)) + entry


def _output(port: int) -> bytes:
    if port & FAILOVER:
        return struct.pack("!HHI", ofp.OFPAT_GROUP, 8, GROUPS | port ^ FAILOVER)
    return _OUTPUT.pack(ofp.OFPAT_OUTPUT, _OUTPUT.size, port, ofp.OFPCML_NO_BUFFER)


def _padding(entries: bytes) -> bytes:
    """To a multiple of eight bytes, counting the four of the header before them."""
    return bytes(-(4 + len(entries)) % 8)


def _message(kind: int, xid: int, body: bytes) -> bytes:
    return _HEADER.pack(ofp.OFP_VERSION, kind, _HEADER.size + len(body), xid) + body
