"""The rules of a chain that do not depend on its route. They stay while it is down.

- *Guards* drop matching packets that no entry took, so that they never go the ordinary way.
- *Captures* take the packets of entries and guards away from other apps' rules in the first table.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from ipaddress import ip_address

from ncp_ryu.control.base.frames import ARP, ICMPV6, IPV6, SOLICITATION
from ncp_ryu.control.base.rules import (
    GUARD_TAG,
    IN_PORT,
    Fields,
    Item,
    Placed,
    Rule,
    Table,
    Value,
    fields,
    on_vlan,
)
from ncp_ryu.control.base.version import Version
from ncp_ryu.control.compile import classifier, pipeline
from ncp_ryu.model import labels
from ncp_ryu.model.match import Match, Prefix, prefix
from ncp_ryu.model.request import MAX_PRIORITY


def compile_common_guards(old: Version, new: Version) -> list[Placed]:
    """The guards to use during an update, which drop only packets that both versions match.

    A packet that only one of them matches is ordinary traffic before or after the update.
    """
    guards = [*nat_responder(old), *nat_responder(new)]
    for backward, before, after in zip((False, True), old.request.matches, new.request.matches):
        if before.overlaps(after):
            guards.extend(compile_guards(new, backward, before.common(after)))
    return guards


def compile_stray_guards(version: Version) -> list[Placed]:
    """The guards that hold whatever port packets came in by, on the switches of both endpoints.

    The sender's switch needs them in case the receiver has moved too, and has not spoken yet.
    """
    rules: list[Placed] = []
    for at in version.ends:
        first, last = (
            e._replace(switch=at.switch, masks_ports=at.masks_ports) for e in version.ends
        )
        for backward in version.directions:
            rules += compile_guards(replace(version, ends=(first, last)), backward)
    return [(at, r) for at, r in rules if isinstance(r, Rule) and "in_port" not in dict(r.match)]


def guarded_packets(item: Item) -> Fields | None:
    """The IP packets that a guard or its capture is for, in any release. None for other items."""
    if isinstance(item, Rule) and (
        item[:2] == (Table.ADMIT, pipeline.CAPTURE)
        or (
            item.table == Table.CLASSIFY
            and item.output is None
            and not item.rewrite
            and item.priority > pipeline.EXEMPT
        )
    ):
        return tuple(
            f for f in item.match if f[0] not in ("in_port", "eth_src", "eth_dst", "vlan_vid")
        )
    return None


def entry_priority(version: Version) -> int:
    return pipeline.ENTRIES + 2 * (version.request.priority + MAX_PRIORITY) + 1


def entrance(version: Version, backward: bool) -> dict[str, Value]:
    """How a chain's packets come in, whatever their IP header says.

    A prefix stands for what lies behind a gateway, so frames for other machines are not the
    chain's.
    """
    request, step = version.request, -1 if backward else 1
    start, end = version.ends[::step]
    scope = {"in_port": start.port, "vlan_vid": on_vlan(request.vlan or 0)}
    to_nat = backward and request.nat_addresses and not _bypasses(version)
    receiver = request.source if backward else request.destination
    if not to_nat and not _is_just(_packets(version, backward).destination, receiver):
        scope["eth_dst"] = end.mac
    return scope


def compile_error_passes(version: Version) -> Iterator[Placed]:
    """Where ordinary traffic is dropped, ICMP errors must still reach the senders of a chain."""
    for backward in version.directions:
        end, senders = version.ends[not backward], version.request.matches[backward].source
        for error in classifier.icmp_errors(senders):
            match = fields(**error, in_port=end.port, vlan_vid=on_vlan(version.request.vlan or 0))
            yield end.switch, Rule(Table.CLASSIFY, pipeline.EXEMPT, match, goto=Table.FORWARD)


def compile_guards(version: Version, backward: bool, only: Match | None = None) -> Iterator[Placed]:
    """One set on the port where the packets enter, and one for strays at their last switch.

    The first keeps them from chains of lower priority. The second lies below every chain's entries,
    for what enters by another port may be another chain's. It holds on any VLAN, as a machine takes
    packets for all of its addresses on each. For the same reason nothing is flooded to its address.
    """
    request, step, bypass = version.request, -1 if backward else 1, _bypasses(version)
    start, end = version.ends[::step]
    sender, receiver = (request.source, request.destination)[::step]
    match = _packets(version, backward)
    strays: dict[str, Value] = {"eth_dst": end.mac}
    if not _is_just(match.source, sender):
        strays["eth_src"] = start.mac
    goto, tag = (Table.FORWARD, 0) if bypass else (None, GUARD_TAG | version.number)
    fragments = [] if bypass else classifier.fragments(only or match)
    for place, priority, scope in (
        (start, entry_priority(version) - 1, entrance(version, backward)),
        (end, pipeline.STRAYS + request.priority + MAX_PRIORITY, strays),
    ):
        for packets in classifier.packets(only or match, place.masks_ports, bypass) + fragments:
            guarded = fields(**packets, **scope)
            yield place.switch, Rule(Table.CLASSIFY, priority, guarded, goto=goto, tag=tag)
            yield place.switch, capture(guarded)
    if not bypass:
        yield end.switch, _no_flood(receiver)


@lru_cache(maxsize=4096)
def _no_flood(address: str) -> Rule:
    return Rule(Table.FLOOD, pipeline.NO_FLOOD, fields(**classifier.towards(prefix(address))))


def _bypasses(version: Version) -> bool:
    return version.route is None and version.request.on_failure == "bypass"


def _packets(version: Version, backward: bool) -> Match:
    matches = version.request.matches
    return matches[0].replies() if backward and _bypasses(version) else matches[backward]


def capture(match: Fields) -> Rule:
    return Rule(Table.ADMIT, pipeline.CAPTURE, match, goto=Table.CLASSIFY)


def _is_just(packets: Prefix, address: str) -> bool:
    return packets == prefix(address)


def nat_responder(version: Version) -> Iterator[Placed]:
    """Questions for a NAT address go to the controller from the destination's switch. That switch
    answers the destination's own ARP by itself, even while the controller is away."""
    request, end = version.request, version.ends[1]
    for nat in map(int, map(ip_address, request.nat_addresses)):
        question = {"vlan_vid": on_vlan(request.vlan or 0)}
        if ":" in request.destination:
            question.update(
                eth_type=IPV6, ip_proto=ICMPV6, icmpv6_type=SOLICITATION, ipv6_nd_target=nat
            )
        else:
            question.update(eth_type=ARP, arp_op=1, arp_tpa=nat)
            mac, asker = labels.nat_mac(version.number), int(ip_address(request.destination))
            answer = fields(
                eth_src=mac,
                eth_dst=end.mac,
                arp_op=2,
                arp_sha=mac,
                arp_spa=nat,
                arp_tha=end.mac,
                arp_tpa=asker,
            )
            known = fields(**question, in_port=end.port, arp_sha=end.mac, arp_spa=asker)
            yield end.switch, Rule(Table.ADMIT, pipeline.NAT_ARP, known, IN_PORT, rewrite=answer)
        yield end.switch, Rule(Table.ADMIT, pipeline.NAT_ASKED, fields(**question), goto=Table.PUNT)
