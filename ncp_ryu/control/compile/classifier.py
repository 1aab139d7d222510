"""A set of packets as OpenFlow matches."""

from __future__ import annotations

from itertools import product

from ncp_ryu.control.base.frames import ICMP, ICMP_ERRORS, ICMPV6, IPV4, IPV6
from ncp_ryu.control.base.rules import Value
from ncp_ryu.errors import Refusal
from ncp_ryu.model.match import (
    ALL_PORTS,
    IPV6_FRAGMENT,
    WITH_PORTS,
    Match,
    Ports,
    Prefix,
    port_masks,
)

MAX_MATCHES = 1024

Patterns = list[dict[str, Value]]


def packets(match: Match, masks_ports: bool, lowest_port: int = 0) -> Patterns:
    """The fewest matches that cover exactly these packets.

    Where ports count, a `lowest_port` of 1 leaves out the packets that `fragments` has.
    """
    common = _without_ports(match)
    ranges = _port_fields(match)
    choices = [
        _port_values((max(low, lowest_port), high), masks_ports) for low, high in ranges.values()
    ]
    return [{**common, **dict(zip(ranges, values))} for values in product(*choices)]


def fragments(match: Match) -> Patterns:
    """The fragments that may be parts of these packets, but of which a switch cannot tell.

    A switch sees the ports of every fragment as zero, and the protocol of an IPv6 fragment other
    than the first as 44.
    """
    common = _without_ports(match)
    matches = []
    if ranges := _port_fields(match):
        matches.append({**common, **dict.fromkeys(ranges, 0)})
    if match.source.version == 6 and match.protocol is not None:
        matches.append({**common, "ip_proto": IPV6_FRAGMENT})
    return matches


def towards(prefix: Prefix, protocol: int | None = None) -> dict[str, Value]:
    return _without_ports(Match(prefix.supernet(new_prefix=0), prefix, protocol))


def icmp(prefix: Prefix) -> dict[str, Value]:
    return towards(prefix, ICMP if prefix.version == 4 else ICMPV6)


def icmp_errors(prefix: Prefix) -> Patterns:
    field = f"icmpv{prefix.version}_type"
    return [{**icmp(prefix), field: kind} for kind in ICMP_ERRORS[prefix.version]]


def too_big(prefix: Prefix) -> dict[str, Value]:
    kind = {"icmpv4_type": 3, "icmpv4_code": 4} if prefix.version == 4 else {"icmpv6_type": 2}
    return {**icmp(prefix), **kind}


def check_size(match: Match, switch: str, masks_ports: bool) -> None:
    count = 1
    for low, high in () if masks_ports else _port_fields(match).values():
        count *= high - low + 1
    if count > MAX_MATCHES:
        raise Refusal(
            "switch_error",
            f"switch {switch} cannot match masked ports, so these port ranges would take {count} "
            f"rules; the limit is {MAX_MATCHES}. Narrow the ranges.",
        )


def _without_ports(match: Match) -> dict[str, Value]:
    version = match.source.version
    found: dict[str, Value] = {"eth_type": IPV4 if version == 4 else IPV6}
    for side, prefix in (("src", match.source), ("dst", match.destination)):
        address = int(prefix.network_address)
        if prefix.prefixlen == prefix.max_prefixlen:
            found[f"ipv{version}_{side}"] = address
        elif prefix.prefixlen:
            found[f"ipv{version}_{side}"] = (address, int(prefix.netmask))
    if match.protocol is not None:
        found["ip_proto"] = match.protocol
    if match.dscp is not None:
        found["ip_dscp"] = match.dscp
    return found


def _port_fields(match: Match) -> dict[str, Ports]:
    return {
        f"{WITH_PORTS[match.protocol or 0]}_{side}": ports
        for side, ports in (("src", match.source_ports), ("dst", match.destination_ports))
        if ports != ALL_PORTS
    }


def _port_values(ports: Ports, masks_ports: bool) -> list[Value]:
    if not masks_ports:
        return list(range(ports[0], ports[1] + 1))
    return [value if mask == 0xFFFF else (value, mask) for value, mask in port_masks(ports)]
