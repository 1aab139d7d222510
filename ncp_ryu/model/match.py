"""A set of IP packets, and the arithmetic on such sets that classifying needs."""

from __future__ import annotations

from functools import lru_cache
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Any, NamedTuple, Union

Prefix = Union[IPv4Network, IPv6Network]
Ports = tuple[int, int]

ALL_PORTS: Ports = (0, 65535)
PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17, "icmpv6": 58, "sctp": 132}
WITH_PORTS = {6: "tcp", 17: "udp", 132: "sctp"}
IPV6_FRAGMENT = 44
IPV6_EXTENSIONS = {0: 8, 43: 8, IPV6_FRAGMENT: 0, 51: 4, 60: 8}
"""Headers that a switch skips to find the protocol, with the unit of the length that each gives."""
_UNROUTABLE = [
    ip_network(block)
    for block in (
        *("0.0.0.0/32", "127.0.0.0/8", "224.0.0.0/4", "255.255.255.255/32"),
        *("::/127", "fe80::/10", "ff00::/8"),
    )
]


class Match(NamedTuple):
    source: Prefix
    destination: Prefix
    protocol: int | None = None
    source_ports: Ports = ALL_PORTS
    destination_ports: Ports = ALL_PORTS
    dscp: int | None = None

    def overlaps(self, other: Match) -> bool:
        """Whether some packet is in both sets."""
        return (
            _agree(self.protocol, other.protocol)
            and _meet(self.destination_ports, other.destination_ports)
            and _meet(self.source_ports, other.source_ports)
            and _agree(self.dscp, other.dscp)
            and self.source.version == other.source.version
            and self.destination.version == other.destination.version
            and self.source.overlaps(other.source)
            and self.destination.overlaps(other.destination)
        )

    def common(self, other: Match) -> Match:
        """The packets in both of two sets that overlap."""
        mine, theirs = self._asdict(), other._asdict()
        narrowest: dict[str, Any] = {}
        for name in ("source", "destination"):
            narrowest[name] = min(mine[name], theirs[name], key=lambda p: p.num_addresses)
        for name in ("source_ports", "destination_ports"):
            narrowest[name] = (
                max(mine[name][0], theirs[name][0]),
                min(mine[name][1], theirs[name][1]),
            )
        for name in ("protocol", "dscp"):
            narrowest[name] = theirs[name] if mine[name] is None else mine[name]
        return Match(**narrowest)

    def replies(self, nat: Prefix | None = None) -> Match:
        """The replies to these packets. They may carry any DSCP, and a NAT may pick any port."""
        return Match(
            self.destination,
            nat or self.source,
            self.protocol,
            self.destination_ports,
            ALL_PORTS if nat else self.source_ports,
        )


@lru_cache(maxsize=4096)
def prefix(text: str) -> Prefix:
    return ip_network(text)


def is_unroutable(addresses: Prefix) -> bool:
    """Whether Linux forwards no packet from or to any of these addresses."""
    return any(
        addresses.prefixlen >= block.prefixlen and addresses.network_address in block
        for block in _UNROUTABLE
    )


def port_range(value: int | str | None) -> Ports:
    if value is None:
        return ALL_PORTS
    low, _, high = str(value).partition("-")
    return int(low), int(high or low)


def port_masks(ports: Ports) -> list[tuple[int, int]]:
    """The fewest (value, prefix mask) pairs that cover exactly a range."""
    low, high = ports
    pairs = []
    while low <= high:
        size = low & -low or 0x10000
        while low + size - 1 > high:
            size //= 2
        pairs.append((low, -size & 0xFFFF))
        low += size
    return pairs


def _agree(a: int | None, b: int | None) -> bool:
    return a is None or b is None or a == b


def _meet(a: Ports, b: Ports) -> bool:
    return a[0] <= b[1] and b[0] <= a[1]
