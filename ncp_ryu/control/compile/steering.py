"""Compiles one version of a chain into rules, meters and function instances. No state is kept.

- *Entries* classify packets where they come in, and write the first label.
- *Paths* carry labelled packets from port to port. A label counts only on the port where it is
  expected, so no endpoint can enter midway. The last switch restores the real MACs. An appliance
  changes no label, so the port that a packet returns by tells that it has been through.
- *Guards* and *captures* are in guards.py. A link is crossed by its port's group; see detours.py.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from ncp_ryu.control.base.rules import (
    FAILOVER,
    IN_PORT,
    POP,
    PUSH,
    RETURN_TAG,
    VLAN_PRESENT,
    Fields,
    Meter,
    Placed,
    Rule,
    Table,
    fields,
)
from ncp_ryu.control.base.version import Route, Version
from ncp_ryu.control.compile import classifier, pipeline
from ncp_ryu.control.compile.guards import (
    capture,
    compile_guards,
    entrance,
    entry_priority,
    nat_responder,
)
from ncp_ryu.model import labels
from ncp_ryu.model.units import amount

Spec = dict[str, Any]
"""An instance, as an agent is told of it."""


class Steering(NamedTuple):
    paths: list[Placed]
    entries: list[Placed]
    guards: list[Placed]
    version: Version | None

    @property
    def all(self) -> list[Placed]:
        return [*self.paths, *self.entries, *self.guards]


def compile_rules(version: Version | None) -> Steering:
    steering = Steering([], [], [], version)
    if version:
        for backward in version.directions:
            steering.guards.extend(compile_guards(version, backward))
            if version.route:
                _steer(steering, version, version.route, backward)
        steering.guards.extend(nat_responder(version))
    return steering


def label_at(version: Version, route: Route, leg: int, backward: bool, hop: int) -> int:
    """The label with which packets reach one hop of a leg. An appliance leaves its own on them."""
    left = leg if backward else leg - 1
    if hop == 0 and left in route.appliances:
        return labels.label(route.instances[left], route.lane, backward)
    return label_of(version, route, leg, backward)


def label_of(version: Version, route: Route, leg: int, backward: bool) -> int:
    waypoints = (version.number, *route.instances, version.number)
    return labels.label(waypoints[leg if backward else leg + 1], route.lane, backward)


def compile_instances(*versions: Version | None) -> dict[tuple[str, int], Spec]:
    """The instances of a chain by host and number, with each version wired into its own lane.

    A lane that no version runs in is wired like the other, so rerouting needs nothing of agents.
    """
    specs: dict[tuple[str, int], Spec] = {}
    for version in versions:
        if version and (route := version.route):
            waypoints = (version.number, *route.instances, version.number)
            for at, host, number in route.on_agents:
                function = version.request.functions[at]
                neighbours = [waypoints[at], waypoints[at + 2]]
                spec: Spec = {
                    "id": number,
                    "chain": version.request.name,
                    "type": function.type,
                    "params": function.params,
                    "cpu": function.cpu,
                    "lanes": [neighbours, neighbours],
                }
                spec = specs.setdefault((host, number), spec)
                spec["lanes"][route.lane] = neighbours
    return specs


def _steer(steering: Steering, version: Version, route: Route, backward: bool) -> None:
    request = version.request
    start, end = version.ends[::-1] if backward else version.ends
    first_leg, last_leg = (len(route.hosts), 0) if backward else (0, len(route.hosts))
    meters = {p.leg: p.meter for p in route.policers if p.backward == backward}
    translated = request.nat_addresses and not backward
    sender = labels.nat_mac(version.number) if translated else start.mac
    tag = {"vlan_vid": VLAN_PRESENT | request.vlan} if request.vlan else {}

    for leg in range(len(route.legs)):
        label, way = label_of(version, route, leg, backward), route.hops(leg, backward)
        left, reached = (leg, leg - 1) if backward else (leg - 1, leg)
        for at, (switch, in_port, out_port) in enumerate(way):
            arriving = label_at(version, route, leg, backward, at)
            match: Fields = (("eth_dst", arriving), ("in_port", in_port))
            output = IN_PORT if out_port == in_port else out_port
            if at < len(way) - 1 and switch not in route.ungrouped:
                output = FAILOVER | out_port
            rule = Rule(Table.STEER, pipeline.STEERING, match, output)
            if at == 0 and left in route.appliances:  # do what an instance would have done
                number = route.instances[left]
                onward = fields(
                    eth_dst=label, eth_src=labels.label(number, route.lane, not backward)
                )
                rule = rule._replace(rewrite=onward, tag=number | RETURN_TAG)
            if at == len(way) - 1 and reached in route.appliances:  # a rule of its own, to count by
                rule = rule._replace(output=None, goto=Table.FORWARD)
                into = Rule(Table.FORWARD, pipeline.STEERING, fields(eth_dst=label), out_port)
                steering.paths.append((switch, into._replace(tag=route.instances[reached])))
            if at == 0 and leg in meters:
                meter = Meter.limiting(meters[leg], amount(request.leg_bandwidths[leg]))
                steering.paths.append((switch, meter))
                rule = rule._replace(meter=meter.id)
            if at == len(way) - 1 and leg == last_leg:
                as_sent = fields(eth_dst=end.mac, eth_src=sender, **tag)
                rule = rule._replace(rewrite=as_sent, vlan=PUSH if tag else 0)
            if at == 0 and leg == first_leg:
                # An ordinary switch on the way must not learn the endpoint's place from these.
                behind = labels.label(version.number, route.lane, not backward)
                entry = rule._replace(
                    table=Table.CLASSIFY,
                    rewrite=fields(eth_dst=label, eth_src=behind),
                    tag=version.number,
                    vlan=POP if tag else 0,
                )
                for priority, match in _entering(version, backward):
                    steering.entries.append(
                        (switch, entry._replace(priority=priority, match=match))
                    )
                    steering.entries.append((switch, capture(match)))
            else:
                steering.paths.append((switch, rule))


def _entering(version: Version, backward: bool) -> Iterator[tuple[int, Fields]]:
    """The priority and match of each entry. A NAT must also see the errors about its packets."""
    request, priority = version.request, entry_priority(version)
    match, scope = request.matches[backward], entrance(version, backward)
    for packets in classifier.packets(match, version.ends[backward].masks_ports, 1):
        yield priority, fields(**packets, **scope)
    if request.nat_addresses and backward:  # no other chain has that address
        yield priority, fields(**classifier.icmp(match.destination), **scope)
    elif request.nat_addresses and match.protocol is not None:
        yield pipeline.TOO_BIG, fields(**classifier.too_big(match.destination), **scope)
