"""Turns a request into a version of a chain: hosts, ports, instance numbers and meters.

Nothing is reserved here. The caller reserves the version before its next `await`.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Callable

from ncp_ryu.control.base.loop import Future, Loop, Turns
from ncp_ryu.control.base.rules import chain_meter_ids
from ncp_ryu.control.chains.allocator import Allocator
from ncp_ryu.control.compile import classifier
from ncp_ryu.control.network.endpoints import Endpoint, Endpoints
from ncp_ryu.control.network.topology import Port, Topology
from ncp_ryu.control.reconcile.flows import Flows
from ncp_ryu.control.store.records import Hop, Policer, Route, Version
from ncp_ryu.errors import Refusal, nearest
from ncp_ryu.model.ledger import Ledger
from ncp_ryu.model.placement import Demand, Placement
from ncp_ryu.model.request import BUILT_IN, Request
from ncp_ryu.placement import mini
from ncp_ryu.placement.algorithms import QUICK, Decision

ATTEMPTS = 3

Offload = Callable[[str, Ledger, Demand], Future[Decision]]
"""Runs the named algorithm somewhere else, one request at a time."""


class Planner:
    def __init__(
        self,
        loop: Loop,
        topology: Topology,
        endpoints: Endpoints,
        flows: Flows,
        allocator: Allocator,
        offload: Offload,
    ) -> None:
        self._topology = topology
        self._ledger = topology.ledger
        self._endpoints = endpoints
        self._flows = flows
        self._allocator = allocator
        self._offload = offload
        self._turns = Turns(loop)
        self._next_meter: dict[str, int] = {}

    def check_types(self, request: Request) -> None:
        for at, function in enumerate(request.functions):
            if function.type not in BUILT_IN:
                known = set(BUILT_IN).union(*(h.types for h in self._topology.hosts.values()))
                if function.type not in known:
                    raise Refusal(
                        "invalid",
                        f"functions[{at}].type: {function.type!r} is neither built in nor in any "
                        f"agent's catalogue{nearest(function.type, known)}",
                        {"field": f"functions[{at}].type"},
                    )

    async def plan(
        self,
        request: Request,
        algorithm: str,
        old: Version | None = None,
        *,
        failed: Collection[int] = (),
        shunned: Collection[str] = (),
        stay: bool = False,
    ) -> Version:
        """Place a request, changing as little of `old` as will do. Its reservation counts as free.

        Instances in `failed` are replaced, and hosts in `shunned` get no new ones. With `stay`,
        only the paths may change.
        """
        survivors = _survivors(request, old)
        kept = survivors if old and old.algorithm == algorithm else {}
        demand = self._demand(request)
        with self._ledger.without(request.name, shunned):
            placement, optimal = self._keep(demand, old, kept, stay), None
            if placement is None and algorithm in QUICK:
                placement = QUICK[algorithm](self._ledger, demand)
        if placement is None:
            (placement,), optimal = await self._decide_elsewhere(request, algorithm, shunned)
            demand = self._demand(request)
        usage = self._ledger.price(demand, placement)
        self._ledger.check(request.name, usage)

        source, destination = map(self._endpoint, (request.source, request.destination))
        legs = tuple(self._legs(placement, source.port, destination.port))
        policers, policed = self._police(request, legs)
        instances = []
        for at, host in enumerate(placement.hosts):
            was_on, number = survivors.get(at, ("", 0))
            instances.append(
                number if was_on == host and number not in failed else self._allocator.next()
            )
        lane = 1 - old.route.lane if old and old.route else 0
        route = Route(lane, placement.hosts, tuple(instances), legs, policers, policed, usage)
        number = old.number if old else self._allocator.next()
        return Version(
            number, request, algorithm, (source.end, destination.end), route, None, optimal
        )

    def joint_could_place(self, request: Request) -> bool:
        with suppress(Refusal), self._ledger.without(request.name):
            return bool(QUICK["joint"](self._ledger, self._demand(request)))
        return False

    def _demand(self, request: Request) -> Demand:
        ports = [self._endpoint(ip).port for ip in (request.source, request.destination)]
        for match in request.matches:
            for port in ports:
                classifier.check_size(match, port.switch.name, port.switch.masks_ports)
        return request.demand(ports[0].site, ports[1].site)

    def _endpoint(self, ip: str) -> Endpoint:
        endpoint = self._endpoints.by_ip.get(ip)
        if endpoint is None:
            raise Refusal(
                "unknown_endpoint",
                f"no endpoint answers for {ip}; check the address, and that the machine is up "
                "and plugged into a switch",
            )
        if not endpoint.port.switch.channel:
            switch = endpoint.port.switch.name
            raise Refusal("no_route", f"{ip} is on switch {switch}, which is not connected")
        if endpoint.port.site.uplink not in self._ledger.links or not endpoint.confirmed:
            raise Refusal("unknown_endpoint", f"{ip} has not answered on {endpoint.port}")
        return endpoint

    async def _decide_elsewhere(
        self, request: Request, algorithm: str, shunned: Collection[str]
    ) -> Decision:
        """Run a slow algorithm on a copy of the network, and again if that gets out of date."""
        async with self._turns.take(""):
            for _ in range(ATTEMPTS):
                with self._ledger.without(request.name, shunned):
                    copy = self._ledger.copy()
                decision = await self._offload(algorithm, copy, self._demand(request))
                with suppress(Refusal):
                    usage = self._ledger.price(self._demand(request), decision.placements[0])
                    self._ledger.check(request.name, usage)
                    return decision
        raise Refusal("busy", f"the network kept changing while {algorithm} decided; try again")

    def _keep(
        self, demand: Demand, old: Version | None, kept: dict[int, tuple[str, int]], stay: bool
    ) -> Placement | None:
        """A placement with the kept functions where they are: on the old paths, or on new ones."""
        ready = self._ledger.hosts
        hosts = {at: ready[host] for at, (host, _) in kept.items() if host in ready}
        if old and old.route and len(hosts) == len(demand.functions):
            legs = tuple(
                tuple(f"{hop.switch}:{hop.out_port}>" for hop in leg[:-1]) for leg in old.route.legs
            )
            same = Placement(tuple(host.name for _, host in sorted(hosts.items())), legs)
            with suppress(Refusal):
                self._ledger.check(old.request.name, self._ledger.price(demand, same))
                return same
        if stay and len(hosts) < len(demand.functions):
            raise Refusal("no_route", "a host of the chain is not ready")
        try:
            return mini.place_around(self._ledger, demand, hosts) if hosts else None
        except Refusal:
            if stay:
                raise
            return None

    def _legs(
        self, placement: Placement, source: Port, destination: Port
    ) -> Iterator[tuple[Hop, ...]]:
        ports = [
            source,
            *(self._topology.hosts[name].port for name in placement.hosts),
            destination,
        ]
        for leg, link_ids in enumerate(placement.legs):
            hops = []
            here = ports[leg]
            for out in [*map(self._topology.port_of, link_ids), ports[leg + 1]]:
                assert here and out
                hops.append(Hop(out.switch.name, here.number, out.number))
                here = out.peer
            yield () if placement.is_local(leg) else tuple(hops)

    def _police(
        self, request: Request, legs: tuple[tuple[Hop, ...], ...]
    ) -> tuple[tuple[Policer, ...], bool]:
        """A meter where traffic enters, and again wherever the reserved bandwidth changes."""
        policed = True
        bandwidths = request.leg_bandwidths
        policers: list[Policer] = []
        for backward in (False, True)[: len(request.matches)]:
            limit = None
            for leg in sorted(range(len(legs)), reverse=backward):
                if legs[leg] and bandwidths[leg] != limit:
                    switch = legs[leg][-1 if backward else 0].switch
                    meter = self._free_meter(switch)
                    if meter and not any(p.switch == switch and p.meter == meter for p in policers):
                        policers.append(Policer(leg, backward, switch, meter))
                        limit = bandwidths[leg]
                    else:
                        policed = False
        return tuple(policers), policed

    def _free_meter(self, switch: str) -> int | None:
        ids = chain_meter_ids(self._topology.switches[switch].max_meters)
        taken = self._flows[switch].wanted
        start = self._next_meter.get(switch, 0)
        for step in range(start, start + len(ids)):
            if ids[step % len(ids)] not in taken:
                self._next_meter[switch] = step % len(ids) + 1
                return ids[step % len(ids)]
        return None


def _survivors(request: Request, old: Version | None) -> dict[int, tuple[str, int]]:
    """For each function that `old` already runs, by position, that instance's host and number."""
    if old is None or old.route is None:
        return {}
    running = {
        at: (function.type, function.params) for at, function in enumerate(old.request.functions)
    }
    wanted = [(function.type, function.params) for function in request.functions]
    twins = {at: at for at, kind in enumerate(wanted) if running.get(at) == kind}
    for at, kind in enumerate(wanted):
        spare = [was for was in running if running[was] == kind and was not in twins.values()]
        if at not in twins and spare:
            twins[at] = spare[0]
    return {at: (old.route.hosts[was], old.route.instances[was]) for at, was in twins.items()}
