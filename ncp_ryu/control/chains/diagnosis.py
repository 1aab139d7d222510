"""Checks a placed chain against the network as it is now. A chain's state comes only from here."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from enum import IntEnum
from typing import NamedTuple

from ncp_ryu.control.base.version import End, Hop, Route, Version, addresses
from ncp_ryu.control.compile.foreign import overruled
from ncp_ryu.control.compile.steering import compile_rules
from ncp_ryu.control.network.endpoints import Endpoints
from ncp_ryu.control.network.mtu import route_mtu
from ncp_ryu.control.network.topology import Topology
from ncp_ryu.control.reconcile.detours import Detours
from ncp_ryu.control.reconcile.flows import Flows
from ncp_ryu.control.reconcile.instances import Instances
from ncp_ryu.errors import Refusal
from ncp_ryu.model.match import is_unroutable
from ncp_ryu.model.request import Request
from ncp_ryu.model.units import amount


class Severity(IntEnum):
    DOUBT = 1
    """Unconfirmed, but may be fine. We wait, as a timer will settle it either way."""
    AVOID = 2
    """Unconfirmed for so long that another path is better, if there is one."""
    OVERRULED = 3
    """Another app's rule takes some of its packets. Go round if possible, or else carry on."""
    BROKEN = 4


class Fault(NamedTuple):
    severity: Severity
    text: str
    instance: int | None = None
    shared: bool = False
    """True for an overbooked host or link, which moving any one of its chains may cure."""
    detour_delay: int | None = None
    """If detours take the packets round this fault, the longest that one of them takes."""


def obstacle(request: Request, source: End, destination: End) -> Refusal | None:
    """Why no placement could hold a chain's traffic, if that is so."""
    if source.place == destination.place:
        return Refusal(
            "no_route",
            f"{request.source} and {request.destination} are both behind {source.switch}:"
            f"{source.port}, so their traffic crosses no switch; put them on separate ports",
        )
    match = request.matches[0]
    for side, prefix in (("source", match.source), ("destination", match.destination)):
        if request.match and getattr(request.match, side) and is_unroutable(prefix):
            message = f"match.{side}: functions route their packets, and {prefix} is never routed"
            return Refusal("invalid", message, {"field": f"match.{side}"})
    return None


class Diagnosis:
    def __init__(
        self,
        topology: Topology,
        endpoints: Endpoints,
        flows: Flows,
        instances: Instances,
        detours: Detours,
    ) -> None:
        self.detours = detours
        self._topology = topology
        self._endpoints = endpoints
        self._flows = flows
        self._instances = instances

    def faults(self, version: Version) -> list[Fault]:
        """All that is wrong with a chain that has a route, the worst first."""
        route = version.route
        assert route
        faults = [
            *self._switches(version, route),
            *self._links(version, route),
            *self._ends(version),
            *self._functions(version, route),
            *self._promises(version, route),
        ]
        return sorted(faults, key=lambda fault: -fault.severity)

    def must_wait(self, version: Version) -> bool:
        """Whether a chain cannot be active yet, as one of its switches is still to be read."""
        unread = self._flows.unread
        return bool(unread and version.route and not unread.isdisjoint(version.route.switches))

    def delay(self, route: Route) -> int:
        return self._topology.route_delay(route)

    def mtu(self, route: Route) -> int | None:
        return route_mtu(self._topology, route)

    def is_enforced(self, route: Route) -> bool:
        """Whether the chain has its meters, and other traffic is metered on all of its way."""
        ports = (self._topology.port(hop.switch, hop.out_port) for leg in route.legs for hop in leg)
        return route.policed and all(
            port and port.switch.max_meters and self._topology.known_bandwidth(port)
            for port in ports
        )

    def _switches(self, version: Version, route: Route) -> Iterator[Fault]:
        names = route.switches
        for name in names:
            switch = self._topology.switches.get(name)
            if switch is None:
                yield Fault(Severity.BROKEN, f"switch {name} is gone")
            elif not switch.channel:
                severity = Severity.AVOID if switch.avoided else Severity.DOUBT
                yield Fault(severity, f"switch {name} is not connected")
            elif not self._flows.in_sync(name):
                yield Fault(Severity.DOUBT, f"the rules of switch {name} are being checked")

        def is_in_force(switch: str, key: Hashable) -> bool:
            """Whether a rule belongs to this version, and not to one that is being built."""
            return any((at, item.key) == (switch, key) for at, item in compile_rules(version).all)

        complaint = self._flows.complaint([("chain", version.request.name)], names, is_in_force)
        if complaint := complaint or self._flows.complaint(["fixed"], names):
            yield Fault(Severity.BROKEN, complaint[1])
        if found := overruled(version, self._flows.rivals):
            yield Fault(Severity.OVERRULED, found[1])

    def _links(self, version: Version, route: Route) -> Iterator[Fault]:
        for leg in route.legs:
            for a, b in zip(leg, leg[1:]):
                port = self._topology.port(a.switch, a.out_port)
                peer = port and port.peer
                if not peer or peer.number != b.in_port or peer.switch.name != b.switch:
                    yield from self._lost_link(version, a, b)
                elif not peer.confirmed:
                    text = f"the link from {a.switch} to {b.switch} is not confirmed"
                    yield Fault(Severity.DOUBT, text)

    def _lost_link(self, version: Version, a: Hop, b: Hop) -> Iterator[Fault]:
        link = f"the link from {a.switch} to {b.switch}"
        detours = self.detours.taken(version, (a.switch, a.out_port), (b.switch, b.in_port))
        delay = max(map(self._topology.delay_along, detours), default=None)
        yield Fault(Severity.BROKEN, f"{link} is down", detour_delay=delay)
        # After a restart, the way that works now may be the last to be confirmed.
        ports = (self._topology.port(h.switch, h.out_port) for way in detours for h in way[:-1])
        if not all(port and port.confirmed for port in ports):
            yield Fault(Severity.DOUBT, f"the detour round {link} is not confirmed")

    def _ends(self, version: Version) -> Iterator[Fault]:
        if refusal := obstacle(version.request, *version.ends):  # an earlier release accepted it
            yield Fault(Severity.BROKEN, refusal.message)
        for ip, end in zip(addresses(version.request), version.ends):
            endpoint = self._endpoints.by_address.get(ip)
            if endpoint is None:
                severity = Severity.DOUBT if self._endpoints.may_return(ip) else Severity.BROKEN
                yield Fault(severity, f"endpoint {ip} is gone")
            elif endpoint.end != end:
                yield Fault(Severity.BROKEN, f"endpoint {ip} is now on {endpoint.port}")
            elif not endpoint.confirmed:
                yield Fault(Severity.DOUBT, f"endpoint {ip} has not answered yet")

    def _functions(self, version: Version, route: Route) -> Iterator[Fault]:
        for at, (name, number) in enumerate(zip(route.hosts, route.instances)):
            host, instance = self._topology.hosts.get(name), self._instances.get(name, number)
            kind = version.request.functions[at].type
            function = f"function {at + 1} ({kind}) on {name}"
            arrival = route.legs[at][-1] if route.legs[at] else None
            if not host or not host.port:
                gone = "passes no frames" if at in route.appliances else "is gone"
                yield Fault(Severity.BROKEN, f"host {name} {gone}")
            elif arrival and str(host.port) != f"{arrival.switch}:{arrival.out_port}":
                yield Fault(Severity.BROKEN, f"host {name} is now on {host.port}")
            elif bool(box := host.appliance) != (at in route.appliances) or (
                box and (box.type, box.ports[1]) != (kind, route.legs[at + 1][0].in_port)
            ):
                yield Fault(Severity.BROKEN, f"host {name} is not what it was in the config")
            elif not host.confirmed:
                yield Fault(Severity.DOUBT, f"host {name} is not confirmed")
            elif host.appliance:
                continue
            elif instance and instance.state == "failed":
                yield Fault(Severity.BROKEN, f"{function} failed: {instance.message}", number)
            elif not instance or instance.state != "running":
                yield Fault(
                    Severity.DOUBT, f"{function} is {instance.state if instance else 'starting'}"
                )

    def _promises(self, version: Version, route: Route) -> Iterator[Fault]:
        """The reservations that no longer hold, as after a restart with a changed config."""
        ledger, max_delay = self._topology.ledger, version.request.max_delay
        for name in route.usage.cpu:
            if name in ledger.hosts and ledger.hosts[name].free < 0:
                yield Fault(
                    Severity.BROKEN, f"host {name} has less capacity than before", shared=True
                )
        for link_id in route.usage.bandwidth:
            if (link := ledger.links.get(link_id)) and link.free < 0:
                text = f"the link from {link.source} to {link.target} is slower than before"
                yield Fault(Severity.BROKEN, text, shared=True)
        if max_delay is not None and self.delay(route) > amount(max_delay):
            yield Fault(Severity.BROKEN, "its paths take longer than max_delay")
