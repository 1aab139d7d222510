"""The packet that a trace sends: one of the chain's own, but recognisable and harmless.

Switches know it by its protocol, its source port and the ECN mark "congestion experienced".
Functions know it by that mark and its IPv4 id or IPv6 flow label. Its transport checksum is wrong,
so wherever it ends up, no application receives it.
"""

from __future__ import annotations

import secrets
import struct
from ipaddress import ip_network
from typing import NamedTuple

from ncp_ryu.control.base import frames
from ncp_ryu.control.base.frames import IPV4, IPV6, Ip
from ncp_ryu.control.base.rules import Value
from ncp_ryu.model.labels import PROBE_ID
from ncp_ryu.model.match import PROTOCOLS, WITH_PORTS, Match, Ports, Prefix

_CONGESTED = 3
_TCP, _UDP, _SCTP = (PROTOCOLS[name] for name in ("tcp", "udp", "sctp"))
_GRE, _UDP_LITE = 47, 136
_ECHO = {PROTOCOLS["icmp"]: 8, PROTOCOLS["icmpv6"]: 128}
_UNUSED_PORTS = (33434, 33534)  # traceroute's


class Probe(NamedTuple):
    source: Ip
    destination: Ip
    protocol: int
    source_port: int
    destination_port: int
    dscp: int

    @classmethod
    def within(cls, match: Match) -> Probe:
        """Any one packet of a set: UDP between unused ports, where the set allows."""
        return cls(
            _address(match.source),
            _address(match.destination),
            _UDP if match.protocol is None else match.protocol,
            _port(match.source_ports),
            _port(match.destination_ports),
            match.dscp or 0,
        )

    @property
    def match(self) -> Match:
        ports = [(port, port) for port in (self.source_port, self.destination_port)]
        source, destination = ip_network(self.source), ip_network(self.destination)
        return Match(source, destination, self.protocol, ports[0], ports[1], self.dscp)

    @property
    def marks(self) -> dict[str, Value]:
        """The fields that tell it from other packets, and that functions leave alone."""
        kind = IPV4 if self.source.version == 4 else IPV6
        marks: dict[str, Value] = {
            "eth_type": kind,
            "ip_proto": self.protocol,
            "ip_ecn": _CONGESTED,
        }
        if self.protocol in WITH_PORTS:
            marks[f"{WITH_PORTS[self.protocol]}_src"] = self.source_port
        return marks

    def as_json(self) -> dict[str, object]:
        names = {number: name for name, number in PROTOCOLS.items()}
        shown = {**self._asdict(), "source": str(self.source), "destination": str(self.destination)}
        if self.protocol not in WITH_PORTS:
            del shown["source_port"], shown["destination_port"]
        return {**shown, "protocol": names.get(self.protocol, self.protocol)}

    def frame(self, to_mac: int, from_mac: int, token: bytes) -> bytes:
        body = self._segment(token)
        addresses = self.source.packed + self.destination.packed
        traffic_class = self.dscp << 2 | _CONGESTED
        if self.source.version == 6:
            first = 6 << 28 | traffic_class << 20 | PROBE_ID
            header = struct.pack("!IHBB", first, len(body), self.protocol, 64)
            return frames.wrap(to_mac, from_mac, IPV6, header + addresses + body)
        packet = frames.ipv4(
            self.source, self.destination, self.protocol, body, traffic_class, PROBE_ID
        )
        return frames.wrap(to_mac, from_mac, IPV4, packet)

    def _segment(self, token: bytes) -> bytes:
        """The first packet of a conversation, so that stateful functions take it."""
        ports = struct.pack("!HH", self.source_port, self.destination_port)
        if self.protocol == _SCTP:  # an INIT chunk; its CRC stays zero
            return ports + struct.pack("!8xBxHIIHHI", 1, 20 + len(token), 1, 1500, 1, 1, 1) + token
        if self.protocol == _GRE:
            return struct.pack("!2xH", IPV4) + token
        if self.protocol == _TCP:
            before, after = ports + struct.pack("!8xBBH", 5 << 4, 0x02, 1024), bytes(2) + token
        elif self.protocol in (_UDP, _UDP_LITE):
            before, after = ports + struct.pack("!H", 8 + len(token)), token
        elif self.protocol in _ECHO:
            before, after = bytes([_ECHO[self.protocol], 0]), ports + token
        else:
            return token
        covered = before + bytes(2) + after
        if self.protocol != PROTOCOLS["icmp"]:
            pseudo = struct.pack("!HH", self.protocol, len(covered))
            covered += self.source.packed + self.destination.packed + pseudo
        wrong = frames.checksum(covered) % 0x7FFF + 0x1234  # and not zero, which means none
        return before + struct.pack("!H", wrong) + after


def _address(prefix: Prefix) -> Ip:
    """One that a router forwards: not a prefix's first, nor from 0.0.0.0/0 an address in 0/8."""
    examples = ip_network("192.0.2.0/24" if prefix.version == 4 else "2001:db8::/64")
    if prefix.num_addresses > examples.num_addresses and prefix.overlaps(examples):
        prefix = examples
    return prefix[
        0
        if prefix.num_addresses <= 2
        else 1 + secrets.randbelow(min(prefix.num_addresses - 2, 250))
    ]


def _port(ports: Ports) -> int:
    low, high = max(ports[0], _UNUSED_PORTS[0]), min(ports[1], _UNUSED_PORTS[1])
    if low > high:
        low, high = min(max(ports[0], 1), ports[1]), ports[1]
    return low + secrets.randbelow(high - low + 1)
