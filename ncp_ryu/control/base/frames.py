"""Ethernet, ARP and IPv6 neighbour discovery. Parsers read only what they need, and only forwards.

All but `ethernet` and `untagged` take and give frames without a VLAN tag.
"""

from __future__ import annotations

import struct
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple, Union

from ncp_ryu.model.match import IPV6_EXTENSIONS, IPV6_FRAGMENT

IPV4, ARP, IPV6 = 0x0800, 0x0806, 0x86DD
ICMP, ICMPV6, SOLICITATION, ADVERTISEMENT = 1, 58, 135, 136
ICMP_ERRORS = {4: (3, 11, 12), 6: (1, 2, 3, 4)}
VLAN_TAGS = (0x8100, 0x88A8)
NOBODY = IPv4Address("169.254.0.78")
"""The sender of our ARP requests. No machine may give itself an address in that block."""
BROADCAST = (1 << 48) - 1

Ip = Union[IPv4Address, IPv6Address]

_ARP = struct.Struct("!6sH6s4s6s4s")
_ETHERNET_IPV4 = bytes.fromhex("000108000604")
_ASKER = IPv6Address("fe80::84e:44ff:fe00:0")
_ALL_NODES = IPv6Address("ff02::1")


class Ethernet(NamedTuple):
    destination: int
    source: int
    type: int
    vlan: int
    """0 also for a frame with no tag."""


class Neighbour(NamedTuple):
    """An ARP or neighbour discovery message.

    `claimed` is the address that the sender says is its own; None while it tests for duplicates.
    `wanted` is the address that it asks for; None in an answer.
    """

    claimed: Ip | None
    wanted: Ip | None


def is_group(mac: int) -> bool:
    return bool(mac >> 40 & 1)


def ethernet(frame: bytes) -> Ethernet:
    if len(frame) < 14:
        raise ValueError("the frame is shorter than an Ethernet header")
    kind, vlan = _number(frame[12:14]), 0
    if kind in VLAN_TAGS:
        kind, vlan = _number(frame[16:18]), _number(frame[14:16]) & 0xFFF
    return Ethernet(_number(frame[:6]), _number(frame[6:12]), kind, vlan)


def untagged(frame: bytes) -> bytes:
    return frame[:12] + frame[16:] if _number(frame[12:14]) in VLAN_TAGS else frame


def tagged(frame: bytes, vlan: int) -> bytes:
    return frame[:12] + struct.pack("!HH", VLAN_TAGS[0], vlan) + frame[12:] if vlan else frame


def icmp_error_for(frame: bytes) -> Ip | None:
    """The address to which a frame reports an ICMP error. None for other frames."""
    kind = _number(frame[12:14])
    if kind == IPV4 and len(frame) >= 42 and (frame[14], frame[23]) == (0x45, ICMP):
        return IPv4Address(frame[30:34]) if frame[34] in ICMP_ERRORS[4] else None
    if kind == IPV6 and len(frame) >= 62 and frame[20] == ICMPV6:
        return IPv6Address(frame[38:54]) if frame[54] in ICMP_ERRORS[6] else None
    return None


def neighbour(frame: bytes) -> Neighbour | None:
    """None for other kinds of frame. ValueError for one that is malformed."""
    kind = _number(frame[12:14])
    if kind == ARP:
        if len(frame) < 14 + _ARP.size:
            raise ValueError("the ARP message is cut short")
        types, operation, _, sender, _, target = _ARP.unpack_from(frame, 14)
        if types != _ETHERNET_IPV4 or operation not in (1, 2):
            raise ValueError("not an ARP request or reply")
        return Neighbour(_claim(sender), IPv4Address(target) if operation == 1 else None)
    if kind != IPV6 or len(frame) < 55 or _icmpv6_type(frame) not in (SOLICITATION, ADVERTISEMENT):
        return None
    if len(frame) < 78 or (frame[20], frame[21], frame[55]) != (ICMPV6, 255, 0):
        raise ValueError("neighbour discovery must be whole, unrouted and without other headers")
    if frame[54] == SOLICITATION:
        return Neighbour(_claim(frame[22:38]), IPv6Address(frame[62:78]))
    return Neighbour(_claim(frame[62:78]), None)


def claimed_mac(frame: bytes) -> int:
    """The MAC that a neighbour message gives for its sender. A VRRP router's is not the frame's."""
    if _number(frame[12:14]) == ARP:
        return _number(frame[22:28])
    at, wanted = 78, 1 if frame[54] == SOLICITATION else 2
    while at + 8 <= len(frame) and frame[at + 1]:
        if frame[at] == wanted:
            return _number(frame[at + 2 : at + 8])
        at += 8 * frame[at + 1]
    return _number(frame[6:12])


def question(mac: int, wanted: Ip, asker: Ip = NOBODY, asker_mac: int | None = None) -> bytes:
    """Ask who has an address. In IPv4 the answer goes to the asker, who is by default `mac`."""
    if wanted.version == 4:
        sender = _mac(asker_mac or mac), asker.packed
        body = _ARP.pack(_ETHERNET_IPV4, 1, *sender, bytes(6), wanted.packed)
        return wrap(BROADCAST, mac, ARP, body)
    low = int(wanted) & 0xFFFFFF
    group = IPv6Address(int(IPv6Address("ff02::1:ff00:0")) | low)
    body = bytes(4) + wanted.packed + b"\x01\x01" + _mac(mac)
    return wrap(0x3333FF000000 | low, mac, IPV6, _icmpv6(_ASKER, group, SOLICITATION, body))


def answer(mac: int, address: Ip, asker_mac: int, asker: Ip | None) -> bytes:
    """Say that `address` is at `mac`."""
    if address.version == 4:
        to = asker.packed if asker else bytes(4)
        body = _ARP.pack(_ETHERNET_IPV4, 2, _mac(mac), address.packed, _mac(asker_mac), to)
        return wrap(asker_mac, mac, ARP, body)
    flags = 0x60 if asker else 0x20  # solicited and override, or override alone
    body = bytes([flags, 0, 0, 0]) + address.packed + b"\x02\x01" + _mac(mac)
    return wrap(asker_mac, mac, IPV6, _icmpv6(address, asker or _ALL_NODES, ADVERTISEMENT, body))


def checksum(data: bytes) -> int:
    """The Internet checksum of an even number of bytes."""
    return -_number(data) % 0xFFFF


def ipv4(
    source: Ip, destination: Ip, protocol: int, body: bytes, tos: int = 0, ident: int = 0
) -> bytes:
    addresses = source.packed + destination.packed
    header = struct.pack("!BBHHHBB", 0x45, tos, 20 + len(body), ident, 0, 64, protocol)
    return header + struct.pack("!H", checksum(header + addresses)) + addresses + body


def readdressed(frame: bytes, destination: int, source: int) -> bytes:
    return _mac(destination) + _mac(source) + frame[12:]


def _icmpv6_type(frame: bytes) -> int | None:
    """Also behind extension headers, where an endpoint would find it too."""
    header, at = frame[20], 54
    while at + 8 <= len(frame) and header in IPV6_EXTENSIONS:
        if header == IPV6_FRAGMENT and _number(frame[at + 2 : at + 4]) >> 3:
            return None  # not the first, so what follows is no header
        header, at = frame[at], at + 8 + frame[at + 1] * IPV6_EXTENSIONS[header]
    return frame[at] if header == ICMPV6 and at < len(frame) else None


def _claim(packed: bytes) -> Ip | None:
    address = ip_address(packed)
    if address.is_multicast or address.is_loopback or packed == b"\xff" * 4:
        raise ValueError(f"no machine can have the address {address}")
    return None if address.is_unspecified else address


def _icmpv6(source: Ip, destination: Ip, kind: int, body: bytes) -> bytes:
    addresses = source.packed + destination.packed
    size = 4 + len(body)
    total = checksum(addresses + struct.pack("!HHBx", size, ICMPV6, kind) + body)
    header = struct.pack("!IHBB", 6 << 28, size, ICMPV6, 255) + addresses
    return header + struct.pack("!BBH", kind, 0, total) + body


def wrap(destination: int, source: int, kind: int, body: bytes) -> bytes:
    return (_mac(destination) + _mac(source) + struct.pack("!H", kind) + body).ljust(60, b"\0")


def _mac(mac: int) -> bytes:
    return mac.to_bytes(6, "big")


def _number(data: bytes) -> int:
    return int.from_bytes(data, "big")
