"""Builds frames, and reads their fields as Open vSwitch does. Shares no code with the product."""

import struct
from ipaddress import ip_address

IPV4, ARP, IPV6, LLDP = 0x0800, 0x0806, 0x86DD, 0x88CC
ICMP, TCP, UDP, FRAGMENT, ICMPV6, SCTP = 1, 6, 17, 44, 58, 132
SOLICITATION, ADVERTISEMENT = 135, 136
TAGS, BRIDGED = (0x8100, 0x88A8), 0x8942
BROADCAST = (1 << 48) - 1
WITH_PORTS = {TCP: "tcp", UDP: "udp", SCTP: "sctp"}

_ETHERNET = {"eth_dst": (0, 6), "eth_src": (6, 12), "eth_type": (12, 14)}
_LAYOUTS = {
    ARP: {
        "arp_op": (20, 22),
        "arp_sha": (22, 28),
        "arp_spa": (28, 32),
        "arp_tha": (32, 38),
        "arp_tpa": (38, 42),
    },
    IPV4: {"ip_proto": (23, 24), "ipv4_src": (26, 30), "ipv4_dst": (30, 34)},
    IPV6: {"ip_proto": (20, 21), "ipv6_src": (22, 38), "ipv6_dst": (38, 54)},
}
_PLACES = {"vlan_vid": (14, 16), **_ETHERNET, **_LAYOUTS[ARP], **_LAYOUTS[IPV4], **_LAYOUTS[IPV6]}


def read(frame):
    """A frame's fields by their OpenFlow names, all as numbers."""
    found = {name: _number(frame[a:b]) for name, (a, b) in _ETHERNET.items()}
    found["vlan_vid"] = 0
    if found["eth_type"] in TAGS:
        inner = {**found, "eth_type": _number(frame[16:18])}
        inner = inner if inner["eth_type"] in TAGS else read(untag(frame))
        return {**inner, "vlan_vid": 0x1000 | _number(frame[14:16]) & 0xFFF}
    kind = found["eth_type"]
    for name, (a, b) in _LAYOUTS.get(kind, {}).items():
        found[name] = _number(frame[a:b])
    if kind == IPV4:
        found["ip_dscp"], found["ip_ecn"] = divmod(_number(frame[15:16]), 4)
        body = b"" if _number(frame[20:22]) & 0x3FFF else frame[34:]
    elif kind == IPV6:
        found["ip_dscp"], found["ip_ecn"] = divmod(_number(frame[14:16]) >> 4 & 255, 4)
        body = frame[54:]
        if found["ip_proto"] == 0 and len(body) >= 8:  # hop-by-hop options
            found["ip_proto"], body = body[0], body[8 + 8 * body[1] :]
        if found["ip_proto"] == FRAGMENT:
            if not _number(body[2:4]) >> 3:
                found["ip_proto"] = _number(body[:1])
            body = b""
    else:
        return found
    if name := WITH_PORTS.get(found["ip_proto"]):
        found[f"{name}_src"], found[f"{name}_dst"] = _number(body[:2]), _number(body[2:4])
    elif found["ip_proto"] == ICMP:
        found["icmpv4_type"], found["icmpv4_code"] = _number(body[:1]), _number(body[1:2])
    elif found["ip_proto"] == ICMPV6:
        found["icmpv6_type"] = _number(body[:1])
        if found["icmpv6_type"] in (SOLICITATION, ADVERTISEMENT):
            found["ipv6_nd_target"] = _number(body[8:24])
    return found


def rewrite(frame, **values):
    for name, value in values.items():
        a, b = _PLACES[name]
        if a >= 12 and name != "vlan_vid" and _number(frame[12:14]) in TAGS:
            a, b = a + 4, b + 4
        frame = frame[:a] + value.to_bytes(b - a, "big") + frame[b:]
    return frame


def tag(frame, vlan, kind=0x8100):
    """None leaves it as it is."""
    return frame if vlan is None else frame[:12] + struct.pack("!HH", kind, vlan) + frame[12:]


def untag(frame):
    return frame[:12] + frame[16:] if _number(frame[12:14]) in TAGS else frame


def ethernet(to_mac, from_mac, kind, body):
    return (_mac(to_mac) + _mac(from_mac) + struct.pack("!H", kind) + body).ljust(60, b"\0")


def ip(
    to_mac,
    from_mac,
    source,
    destination,
    protocol=UDP,
    source_port=40000,
    destination_port=9,
    dscp=0,
    size=100,
    fragment=None,
    body=None,
):
    """An IP packet of `size` bytes, without checksums. `fragment` is "first" or "later"."""
    source, destination = ip_address(source), ip_address(destination)
    if body is None:
        body = struct.pack("!HH", source_port, destination_port) if protocol in WITH_PORTS else b""
        body = body.ljust(size - (20 if source.version == 4 else 40), b"\0")
    if source.version == 4:
        flags = {None: 0, "first": 0x2000, "later": 185}[fragment]
        header = struct.pack(
            "!BBHHHBBH", 0x45, dscp << 2, 20 + len(body), 1, flags, 64, protocol, 0
        )
    else:
        if fragment:
            body = struct.pack("!BxHI", protocol, 1 if fragment == "first" else 185 << 3, 1) + body
            protocol = FRAGMENT
        header = struct.pack("!IHBB", 6 << 28 | dscp << 22, len(body), protocol, 255)
    kind = IPV4 if source.version == 4 else IPV6
    return ethernet(to_mac, from_mac, kind, header + source.packed + destination.packed + body)


def question(mac, own, wanted, to_mac=None):
    """An ARP request or a neighbour solicitation."""
    own, wanted = ip_address(own), ip_address(wanted)
    if wanted.version == 4:
        return _arp(to_mac or BROADCAST, mac, 1, own, 0, wanted)
    low = int(wanted) & 0xFFFFFF
    body = bytes([SOLICITATION]) + bytes(7) + wanted.packed + b"\1\1" + _mac(mac)
    group = wanted if to_mac else ip_address("ff02::1:ff00:0") + low
    return ip(to_mac or 0x3333FF000000 | low, mac, own, group, ICMPV6, body=body)


def answer(mac, own, to_mac, asker):
    """An ARP reply or a neighbour advertisement."""
    own = ip_address(own)
    asker = type(own)(asker)
    if own.version == 4:
        return _arp(to_mac, mac, 2, own, to_mac, asker)
    body = bytes([ADVERTISEMENT, 0, 0, 0, 0x60, 0, 0, 0]) + own.packed + b"\2\1" + _mac(mac)
    return ip(to_mac, mac, own, asker, ICMPV6, body=body)


def _arp(to_mac, mac, operation, own, target_mac, target):
    head = struct.pack("!HHBBH", 1, IPV4, 6, 4, operation)
    return ethernet(
        to_mac, mac, ARP, head + _mac(mac) + own.packed + _mac(target_mac) + target.packed
    )


def _mac(mac):
    return mac.to_bytes(6, "big")


def _number(data):
    return int.from_bytes(data, "big")
