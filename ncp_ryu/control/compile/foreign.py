"""Whether another app's rule can take a chain's packets before the chain's own rules do."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from ipaddress import ip_network

from ncp_ryu.control.base.frames import IPV4, IPV6
from ncp_ryu.control.base.rules import ForeignRule, Table, Value
from ncp_ryu.control.base.version import Detour, Route, Version
from ncp_ryu.control.compile import classifier, guards, pipeline, steering
from ncp_ryu.model import labels
from ncp_ryu.model.match import ALL_PORTS, Match
from ncp_ryu.model.request import BUILT_IN, Request

_LOWEST: dict[int, int] = {
    Table.ADMIT: pipeline.CAPTURE,
    Table.STEER: pipeline.STEERING,
    Table.CLASSIFY: pipeline.ENTRIES,
    Table.FORWARD: pipeline.STEERING,
}


def is_rival(rule: ForeignRule) -> bool:
    """Whether a rule is high enough, and wide enough, to win against some chain."""
    high = rule.table in _LOWEST and rule.priority >= _LOWEST[rule.table]
    return high and any(_can_match(rule, {"eth_type": kind}) for kind in (IPV4, IPV6))


def overruled(
    version: Version, rivals: Mapping[str, Sequence[ForeignRule]]
) -> tuple[str, str] | None:
    """The first switch where one of its `rivals` can take some of a chain's packets, and why."""
    if version.route and rivals and not rivals.keys().isdisjoint(version.route.switches):
        for switch, ours, packets in _arrivals(version, version.route):
            for rule in rivals.get(switch, ()):
                if rule.priority >= ours.get(rule.table, 1 << 16) and _can_match(rule, packets):
                    why = f"a foreign rule on switch {switch} can take its packets: {rule.text}"
                    return switch, why
    return None


def is_overruled_on(
    detour: Detour, version: Version, rivals: Mapping[str, Sequence[ForeignRule]]
) -> bool:
    """The same question of a detour."""
    marked = (labels.MARKS, labels.MARKS_MASK)
    return any(
        rule.priority >= ours.get(rule.table, 1 << 16)
        and _can_match(rule, {**packets, "in_port": hop.in_port, "eth_src": marked})
        for hop in detour
        for rule in rivals.get(hop.switch, ())
        for _, ours, packets in (_arrivals(version, version.route) if version.route else ())
        if Table.STEER in ours
    )


def _arrivals(
    version: Version, route: Route
) -> Iterator[tuple[str, dict[int, int], dict[str, Value]]]:
    """Each switch that packets reach, our priority in each table there, and what they look like."""
    for backward in version.directions:
        entering = True
        for leg in sorted(range(len(route.legs)), reverse=backward):
            hops = route.hops(leg, backward)
            for at, (switch, in_port, _) in enumerate(hops):
                frame: dict[str, Value]
                ours: dict[int, int]
                if entering:
                    match, entering = version.request.matches[backward], False
                    frame = {"eth_src": version.ends[backward].mac, "eth_dst": pipeline.UNICAST}
                    frame.update(guards.entrance(version, backward))
                    priority = guards.entry_priority(version)
                    ours = {Table.ADMIT: pipeline.CAPTURE, Table.CLASSIFY: priority}
                else:
                    match = _on_leg(version.request, leg, backward)
                    frame = {
                        "in_port": in_port,
                        "eth_src": (labels.LABELS, labels.PREFIX_MASK),
                        "eth_dst": steering.label_at(version, route, leg, backward, at),
                        "vlan_vid": 0,
                    }
                    ours = {Table.ADMIT: pipeline.LABEL, Table.STEER: pipeline.STEERING}
                for packets in classifier.packets(match, masks_ports=True):
                    yield switch, ours, {**packets, **frame}
                    if at == len(hops) - 1 and leg - backward in route.appliances:
                        label = steering.label_of(version, route, leg, backward)
                        yield (
                            switch,
                            {Table.FORWARD: pipeline.STEERING},
                            {**packets, "eth_dst": label},
                        )


def _on_leg(request: Request, leg: int, backward: bool) -> Match:
    """What the functions may have made of the packets. A user's own may rewrite anything."""
    match = request.matches[0]
    if any(function.type not in BUILT_IN for function in request.functions):
        anywhere = match.source.supernet(new_prefix=0)
        return Match(anywhere, anywhere)
    for function in request.functions[:leg]:
        if function.type == "nat":
            nat = ip_network(function.params["address"])
            match = match._replace(source=nat, source_ports=ALL_PORTS)
    return match.replies() if backward else match


def _can_match(rule: ForeignRule, packets: Mapping[str, Value]) -> bool:
    for name, theirs in rule.match:
        (a, a_mask), (b, b_mask) = _masked(theirs), _masked(packets.get(name, (0, 0)))
        if (a ^ b) & a_mask & b_mask:
            return False
    return True


def _masked(value: Value) -> tuple[int, int]:
    return value if isinstance(value, tuple) else (value, -1)
