"""The fixed rules of every switch, and the priorities of all others. See docs/pipeline.md."""

from __future__ import annotations

from collections.abc import Iterator

from ncp_ryu.control.base.frames import ADVERTISEMENT, ARP, ICMPV6, IPV6, SOLICITATION
from ncp_ryu.control.base.rules import CONTROLLER, Rule, Table, fields
from ncp_ryu.model import labels, lldp
from ncp_ryu.model.request import MAX_PRIORITY

# Priority 0 stays free in every table, for the table-miss rules of other apps. What chains rest on
# lies above the priorities that other apps use, and leaves them the last few to overrule us with.
MISS = 1
CAPTURE, UNKNOWN_SENDER, TRUNK, KNOWN_SENDER, NAT_ARP, LABEL, TAGGED, LLDP = range(65520, 65528)
FIRST_TAP, TAP, LAST_TAP = range(65528, 65531)  # in ADMIT like those, during a trace
STEERING = 65520  # in STEER
EXEMPT = 2  # in CLASSIFY
STRAYS = 5500  # in CLASSIFY: from here up, one priority for each that a chain can have
ENTRIES = STRAYS + 2 * MAX_PRIORITY + 1  # and from here up, two
UNREACHABLE, ROUTE, OUR_MAC, ASKING_US = range(2, 6)  # in FORWARD
MUTED = 2  # in PUNT

MASK_TEST = Rule(Table.STEER, 2, fields(eth_type=0x0800, ip_proto=6, tcp_dst=(0x8000, 0x8000)))
"""Does nothing but show, by being accepted, that a switch can match masked ports."""

_TAGGED = (0x1000, 0x1000)
_NEIGHBOUR_MESSAGES = (
    {"eth_type": ARP},
    {"eth_type": IPV6, "ip_proto": ICMPV6, "icmpv6_type": SOLICITATION},
    {"eth_type": IPV6, "ip_proto": ICMPV6, "icmpv6_type": ADVERTISEMENT},
)


def fixed_rules(default_forwarding: bool) -> Iterator[Rule]:
    label = (labels.LABELS, labels.PREFIX_MASK)
    ours = (labels.OURS, labels.PREFIX_MASK)

    yield Rule(Table.ADMIT, LLDP, fields(eth_type=lldp.ETHERTYPE), goto=Table.PUNT)
    yield Rule(Table.ADMIT, TAGGED, fields(vlan_vid=_TAGGED))
    yield Rule(Table.ADMIT, LABEL, fields(eth_dst=label), goto=Table.STEER)
    for kind in _NEIGHBOUR_MESSAGES:
        yield Rule(Table.ADMIT, UNKNOWN_SENDER, fields(**kind), goto=Table.PUNT)
    yield Rule(Table.ADMIT, MISS, (), goto=Table.CLASSIFY)

    yield Rule(Table.STEER, MISS, ())
    yield Rule(Table.CLASSIFY, MISS, (), goto=Table.FORWARD if default_forwarding else None)

    yield Rule(Table.FORWARD, ASKING_US, fields(eth_dst=ours, eth_type=ARP), goto=Table.PUNT)
    icmpv6 = fields(eth_dst=ours, eth_type=IPV6, ip_proto=ICMPV6)
    yield Rule(Table.FORWARD, ASKING_US, icmpv6, goto=Table.PUNT)
    yield Rule(Table.FORWARD, OUR_MAC, fields(eth_dst=ours))
    yield Rule(Table.FORWARD, MISS, (), goto=Table.PUNT)

    yield Rule(Table.PUNT, MISS, (), output=CONTROLLER)


def trunk_rules(port: int, default_forwarding: bool) -> Iterator[Rule]:
    """What comes from another switch was vetted where it entered the network."""
    for kind in _NEIGHBOUR_MESSAGES:
        yield Rule(Table.ADMIT, TRUNK, fields(in_port=port, **kind), goto=Table.FORWARD)
    if not default_forwarding:
        yield Rule(Table.CLASSIFY, EXEMPT, fields(in_port=port), goto=Table.FORWARD)


def sender_rules(port: int, mac: int, ip: int, version: int) -> Iterator[Rule]:
    """A known endpoint refreshes its neighbours' caches without the controller."""
    if version == 4:
        matches = [fields(in_port=port, eth_type=ARP, arp_sha=mac, arp_spa=ip)]
    else:
        icmpv6 = {"in_port": port, "eth_src": mac, "eth_type": IPV6, "ip_proto": ICMPV6}
        matches = [
            fields(**icmpv6, icmpv6_type=SOLICITATION, ipv6_src=ip),
            fields(**icmpv6, icmpv6_type=ADVERTISEMENT, ipv6_nd_target=ip),
        ]
    for match in matches:
        yield Rule(Table.ADMIT, KNOWN_SENDER, match, goto=Table.FORWARD)
