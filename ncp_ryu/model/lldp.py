"""The LLDP frames of discovery.

The controller sends a *probe* out of each switch port. Its chassis and port name where it left, and
its `proof` is a random number. An agent answers each probe with an *echo*, which carries its own
name and, as proof, a signature over the probe's proof, followed by that proof.

Ordinary switches do not pass LLDP on. So a probe is also sent *bridged*: the same message to a
group address of ours, under the type that other controllers use for this (BDDP).
"""

from __future__ import annotations

import hmac
import struct
from typing import NamedTuple

ETHERTYPE, BRIDGED = 0x88CC, 0x8942
SIGNATURE_SIZE = 16

_NEAREST_BRIDGE = bytes.fromhex("0180c200000e")
_OUR_GROUP = bytes.fromhex("0b4e43000000")
_END, _CHASSIS, _PORT, _TTL, _ORGANISATION = 0, 1, 2, 3, 127
_LOCALLY_ASSIGNED = b"\x07"
_OUR_TLV = bytes.fromhex("0a4e43")
PROBE, ECHO = 1, 2


class Lldp(NamedTuple):
    kind: int
    chassis: bytes
    port: bytes
    proof: bytes


def build(source_mac: bytes, message: Lldp, *, bridged: bool = False) -> bytes:
    tlvs = (
        (_CHASSIS, _LOCALLY_ASSIGNED + message.chassis),
        (_PORT, _LOCALLY_ASSIGNED + message.port),
        (_TTL, struct.pack("!H", 10)),
        (_ORGANISATION, _OUR_TLV + bytes([message.kind]) + message.proof),
        (_END, b""),
    )
    body = b"".join(struct.pack("!H", kind << 9 | len(value)) + value for kind, value in tlvs)
    to, kind = (_OUR_GROUP, BRIDGED) if bridged else (_NEAREST_BRIDGE, ETHERTYPE)
    return (to + source_mac + struct.pack("!H", kind) + body).ljust(60, b"\0")


def parse(frame: bytes) -> Lldp | None:
    """Our message in an LLDP frame, or None in another speaker's. ValueError if it is malformed."""
    values: dict[int, bytes] = {}
    at = 14
    while at + 2 <= len(frame):
        kind, size = frame[at] >> 1, (frame[at] & 1) << 8 | frame[at + 1]
        value = frame[at + 2 : at + 2 + size]
        if len(value) < size:
            raise ValueError("an LLDP field runs past the end of the frame")
        if kind == _END:
            break
        if kind != _ORGANISATION or (value.startswith(_OUR_TLV) and size > 3):
            values[kind] = value
        at += 2 + size
    if not {_CHASSIS, _PORT, _TTL} <= values.keys():
        raise ValueError("an LLDP frame lacks its chassis, port or time to live")
    ours = values.get(_ORGANISATION)
    return Lldp(ours[3], values[_CHASSIS][1:], values[_PORT][1:], ours[4:]) if ours else None


def sign(key: bytes, data: bytes) -> bytes:
    return hmac.digest(key, data, "sha256")[:SIGNATURE_SIZE]


def echo(key: bytes, name: str, interface: str, probe_proof: bytes = b"") -> Lldp:
    """An agent's answer to a probe. With no probe to answer, it asks for one."""
    return Lldp(ECHO, name.encode(), interface.encode(), sign(key, probe_proof) + probe_proof)
