"""The rules that belong to no chain, and the priorities of all rules. See docs/pipeline.md."""

from __future__ import annotations

from collections.abc import Iterator

from ncp_ryu.control.base.frames import (
    ADVERTISEMENT,
    ARP,
    ICMP,
    ICMPV6,
    IPV4,
    IPV6,
    SOLICITATION,
    VLAN_TAGS,
)
from ncp_ryu.control.base.rules import (
    CONTROLLER,
    Group,
    Rule,
    Table,
    Value,
    fields,
    on_vlan,
    to_ports,
)
from ncp_ryu.model import labels, lldp
from ncp_ryu.model.request import MAX_PRIORITY

# Priority 0 stays free in every table, for the table-miss rules of other apps. What chains rest on
# lies above the priorities that other apps use, and leaves them the last few to overrule us with.
MISS = 1

# ADMIT
KNOWN_SOURCE = 2
CAPTURE, UNKNOWN_SENDER, TRUNK, KNOWN_SENDER, NAT_ASKED, NAT_ARP = range(65520, 65526)
BOUNCED = NAT_ARP  # which takes only ARP
LABEL, STACKED_TAGS, PROBES, FIRST_TAP, TAP, LAST_TAP = range(65526, 65532)

# STEER
ERRORS, STEERING = 2, 65520  # STEERING is in FORWARD too, for the way into an appliance
OFF_ITS_DETOUR, DETOUR = 65521, 65522

# CLASSIFY. From STRAYS up there is one priority for each that a chain can have; from ENTRIES, two.
EXEMPT, TOO_BIG, STRAYS = 2, 3, 5500
ENTRIES = STRAYS + 2 * MAX_PRIORITY + 1

# FORWARD
NO_ROUTE, UNKNOWN_MAC, ROUTE, OUR_MAC, ASKING_US = range(2, 7)

# PUNT
MUTED, STILL_HEARD, SILENCED = range(2, 5)

# FLOOD
NO_FLOOD = 2

MASK_TEST = Rule(Table.STEER, 2, fields(eth_type=0x0800, ip_proto=6, tcp_dst=(0x8000, 0x8000)))
"""Does nothing but show, by being accepted, that a switch can match masked ports."""

FIXED_GROUPS = (Group(0), Group(1))
"""All groups watch the first. The second shows, by being accepted, that a switch takes them."""

FLOOD_UNKNOWN = Rule(Table.FORWARD, MISS, (), goto=Table.FLOOD)

UNICAST, _GROUP = (0, 1 << 40), (1 << 40, 1 << 40)
_FOR_BRIDGES = (0x0180C2_000000, 0xFFFFFF_FFFFF0)
_NEIGHBOUR_MESSAGES: tuple[dict[str, Value], ...] = (
    {"eth_type": ARP},
    {"eth_type": IPV6, "ip_proto": ICMPV6, "icmpv6_type": SOLICITATION},
    {"eth_type": IPV6, "ip_proto": ICMPV6, "icmpv6_type": ADVERTISEMENT},
)


def is_steering(rule: Rule) -> bool:
    return rule.table == Table.STEER or rule[:2] == (Table.FORWARD, STEERING)


def fixed_rules(default_forwarding: bool) -> Iterator[Rule]:
    label = (labels.LABELS, labels.PREFIX_MASK)
    ours = (labels.OURS, labels.PREFIX_MASK)
    marked = (labels.MARKS, labels.MARKS_MASK)

    for kind in (lldp.ETHERTYPE, lldp.BRIDGED):
        yield Rule(Table.ADMIT, PROBES, fields(eth_type=kind), goto=Table.PUNT)
        yield Rule(Table.PUNT, STILL_HEARD, fields(eth_type=kind), output=CONTROLLER)
    for kind in VLAN_TAGS:  # a switch cannot see what lies behind a second tag
        yield Rule(Table.ADMIT, STACKED_TAGS, fields(eth_type=kind))
    yield Rule(Table.ADMIT, LABEL, fields(eth_dst=label), goto=Table.STEER)
    for message in _NEIGHBOUR_MESSAGES:
        yield Rule(Table.ADMIT, UNKNOWN_SENDER, fields(**message), goto=Table.PUNT)
        # These take detours too, or a chain's endpoints would soon forget each other's MACs.
        yield Rule(Table.ADMIT, LABEL, fields(eth_src=marked, **message), goto=Table.STEER)
    yield Rule(Table.ADMIT, BOUNCED, fields(eth_src=marked))  # any other frame needs its source
    yield Rule(Table.ADMIT, MISS, (), goto=Table.PUNT)

    for kind, icmp in ((IPV4, ICMP), (IPV6, ICMPV6)):
        yield Rule(Table.STEER, ERRORS, fields(eth_type=kind, ip_proto=icmp), goto=Table.PUNT)
    # Or it could rejoin its chain before the dead link, and come round again.
    yield Rule(Table.STEER, OFF_ITS_DETOUR, fields(eth_src=marked))
    yield Rule(Table.STEER, MISS, ())
    yield Rule(Table.CLASSIFY, MISS, (), goto=Table.FORWARD if default_forwarding else None)

    yield Rule(Table.FORWARD, ASKING_US, fields(eth_dst=ours, eth_type=ARP), goto=Table.PUNT)
    icmpv6 = fields(eth_dst=ours, eth_type=IPV6, ip_proto=ICMPV6)
    yield Rule(Table.FORWARD, ASKING_US, icmpv6, goto=Table.PUNT)
    yield Rule(Table.FORWARD, OUR_MAC, fields(eth_dst=ours))
    yield Rule(Table.FORWARD, ROUTE, fields(eth_dst=_GROUP), goto=Table.FLOOD)

    yield Rule(Table.PUNT, MISS, (), output=CONTROLLER)
    yield Rule(Table.FLOOD, NO_FLOOD, fields(eth_dst=_FOR_BRIDGES))


def trunk_rules(port: int, default_forwarding: bool, bridged: bool = False) -> Iterator[Rule]:
    """What comes from another switch was vetted where it entered the network.

    We watch a link with an ordinary switch in it, for machines that may be plugged into that.
    """
    for message in _NEIGHBOUR_MESSAGES:
        match = fields(in_port=port, **message)
        yield Rule(Table.ADMIT, TRUNK, match, CONTROLLER if bridged else None, Table.FORWARD)
    yield Rule(Table.ADMIT, KNOWN_SOURCE, fields(in_port=port), goto=Table.CLASSIFY)
    if not default_forwarding:
        yield Rule(Table.CLASSIFY, EXEMPT, fields(in_port=port), goto=Table.FORWARD)


def appliance_rules(port: int) -> Iterator[Rule]:
    """Only labelled frames count on an appliance's port: those of chains, and our probes."""
    probes = (labels.label(labels.PROBE_WAYPOINT, 0, False), (1 << 48) - 2)
    yield Rule(Table.STEER, STEERING, fields(in_port=port, eth_dst=probes), CONTROLLER)
    yield mute_rule(port, probes_too=True)


def station_rule(port: int, mac: int, vlan: int) -> Rule:
    match = fields(in_port=port, eth_src=mac, vlan_vid=on_vlan(vlan))
    return Rule(Table.ADMIT, KNOWN_SOURCE, match, goto=Table.CLASSIFY)


def sender_rules(port: int, mac: int, ip: int, version: int, vlan: int = 0) -> Iterator[Rule]:
    """A known endpoint refreshes its neighbours' caches without the controller."""
    source: dict[str, Value] = {"in_port": port, "vlan_vid": on_vlan(vlan)}
    if version == 4:
        matches = [fields(**source, eth_type=ARP, arp_sha=mac, arp_spa=ip)]
    else:
        source.update(eth_src=mac, eth_type=IPV6, ip_proto=ICMPV6)
        matches = [
            fields(**source, icmpv6_type=SOLICITATION, ipv6_src=ip),
            fields(**source, icmpv6_type=ADVERTISEMENT, ipv6_nd_target=ip),
        ]
    for match in matches:
        yield Rule(Table.ADMIT, KNOWN_SENDER, match, goto=Table.FORWARD)


def route_rule(mac: int, vlan: int) -> Rule:
    """Without its output and meter."""
    return Rule(Table.FORWARD, ROUTE, fields(eth_dst=mac, vlan_vid=on_vlan(vlan)))


def unknown_mac_rule(mac: int, vlan: int) -> Rule:
    return route_rule(mac, vlan)._replace(priority=UNKNOWN_MAC, goto=Table.FLOOD)


def no_route_rule(port: int | None = None) -> Rule:
    """Ask the controller about a MAC that has no route, from one port or from all."""
    if port is None:
        return Rule(Table.FORWARD, MISS, (), goto=Table.PUNT)
    return Rule(Table.FORWARD, NO_ROUTE, fields(in_port=port, eth_dst=UNICAST), goto=Table.PUNT)


def flood_rules(ports: list[int], barred: list[int], meter: int | None) -> Iterator[Rule]:
    """Copy a frame to `ports`, unless it came by one that is `barred`."""
    for port in barred:
        yield Rule(Table.FLOOD, NO_FLOOD, fields(in_port=port))
    yield Rule(Table.FLOOD, MISS, (), to_ports(tuple(sorted(ports))), meter=meter)


def mute_rule(port: int, probes_too: bool) -> Rule:
    return Rule(Table.PUNT, SILENCED if probes_too else MUTED, fields(in_port=port))
