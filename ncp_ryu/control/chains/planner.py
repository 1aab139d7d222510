"""Turns a request into a version of a chain: hosts, ports, instance numbers and meters.

Nothing is reserved here. The caller reserves the version before its next `await`.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from functools import partial
from typing import Callable, Protocol, TypeVar

from ncp_ryu.control.base.loop import Future, Loop, Turns, settle
from ncp_ryu.control.base.version import (
    Address,
    Hop,
    Route,
    Version,
    addresses,
    nat_addresses,
    twins,
)
from ncp_ryu.control.chains.allocator import Allocator
from ncp_ryu.control.chains.diagnosis import obstacle
from ncp_ryu.control.chains.matches import Matches
from ncp_ryu.control.chains.policers import Policers
from ncp_ryu.control.chains.quarantine import Attempts, Part, Quarantine
from ncp_ryu.control.compile import classifier
from ncp_ryu.control.network.endpoints import Endpoint, Endpoints
from ncp_ryu.control.network.parts import ComputeHost, Port
from ncp_ryu.control.network.topology import Topology
from ncp_ryu.control.reconcile.detours import Detours
from ncp_ryu.control.reconcile.instances import Instances
from ncp_ryu.errors import Refusal, nearest
from ncp_ryu.model.network import Host
from ncp_ryu.model.placement import Demand, Placement
from ncp_ryu.model.request import BUILT_IN, FirewallParams, Request
from ncp_ryu.placement import algorithms, joint, mini, worker
from ncp_ryu.placement.algorithms import Decision

ATTEMPTS = 3
NAT_SEARCH = (0.05, 0.15)
"""How long a machine that has not spoken has to defend an address that a NAT asks for."""

_PLAIN_FIREWALL = FirewallParams().as_json()

_Running = dict[int, tuple[str, int]]
"""For each of a request's functions that runs already, by position, its host and instance."""

T = TypeVar("T")


class Offload(Protocol):
    def __call__(self, algorithm: str, job: Callable[[], T]) -> Future[T]:
        """Runs a slow algorithm's job somewhere else, one at a time."""


class Planner:
    def __init__(
        self,
        loop: Loop,
        topology: Topology,
        endpoints: Endpoints,
        instances: Instances,
        matches: Matches,
        allocator: Allocator,
        policers: Policers,
        detours: Detours,
        quarantine: Quarantine,
        offload: Offload,
    ) -> None:
        self._policers = policers
        self._detours = detours
        self._loop = loop
        self._topology = topology
        self._ledger = topology.ledger
        self._endpoints = endpoints
        self._instances = instances
        self._matches = matches
        self._allocator = allocator
        self._quarantine = quarantine
        self._offload = offload
        self._turns = Turns(loop)

    def attempts(self) -> Attempts:
        return Attempts(self._quarantine)

    async def look_into(self, request: Request) -> None:
        """Check the types of a request's functions, and look for the addresses that it names."""
        self._check_types(request)
        searches = [self._endpoints.find(ip) for ip in addresses(request)]
        searches += [
            self._endpoints.find(address, NAT_SEARCH)
            for address in set(nat_addresses(request))
            if not self._matches.nat_number(address)
        ]
        await settle([self._loop.spawn(search) for search in searches])
        await self._endpoints.find_together(*addresses(request))

    def _check_types(self, request: Request) -> None:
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
        suspects: Collection[Part] = (),
        *,
        begun: Version | None = None,
        stay: bool = False,
    ) -> Version:
        """Place a request, changing as little of `old` as will do. Its reservation counts as free.

        Hosts among the `suspects` get no new instance. The switches among them, and the parts in
        quarantine, are a last resort. `begun` is an earlier plan whose instances are running. With
        `stay`, only the paths may change.
        """
        is_repair = old is not None and old.request is request
        check = self._matches.check_moved if is_repair else self._matches.check
        check(request)
        running = {**running_functions(request, begun), **running_functions(request, old)}
        kept = running if old and old.algorithm == algorithm else {}
        demand = self.demand(request)
        suspects = {*suspects, *(Part("host", name) for name in self.barred(request))}
        barred = {part for part in suspects if part.kind == "host"}
        for avoided in ({*suspects, *self._quarantine.parts()}, {*suspects}, barred):
            try:
                placement, optimal = await self._place(
                    request, demand, algorithm, old, kept, avoided, stay
                )
                break
            except Refusal as refusal:
                if avoided == barred or refusal.reason == "busy":
                    message = refusal.message + self._hint(request)
                    raise Refusal(refusal.reason, message, refusal.data) from None
                demand = self.demand(request)
        if not algorithms.quick(algorithm):
            check(request)  # the network and its chains may have changed while it was thinking
            demand = self.demand(request)
        version = self._version(request, algorithm, demand, placement, old, running)
        return version if optimal is None else replace(version, optimal=optimal)

    def follow(
        self, request: Request, algorithm: str, old: Version | None, placement: Placement
    ) -> Version:
        """A version with a placement that was found earlier. Refused if that no longer fits."""
        if not old or old.request is not request:
            self._matches.check(request)
        demand = self.demand(request)
        return self._version(
            request, algorithm, demand, placement, old, running_functions(request, old)
        )

    def barred(self, request: Request) -> list[str]:
        """The hosts on which a request gets no new function."""
        return [*self._quarantine.drained, *self._unfit_appliances(request)]

    async def elsewhere(self, algorithm: str, job: Callable[[], Callable[[], T]]) -> T:
        """Run a slow job in the worker. It is made only when its turn has come."""
        async with self._turns.take(""):
            return await self._offload(algorithm, job())

    def _hint(self, request: Request) -> str:
        drained = sorted(self._quarantine.drained & self._ledger.hosts.keys())
        hint = f"; drained: {', '.join(drained[:5])}" if drained else ""
        unfit = self._unfit_appliances(request)
        return hint + "; an appliance takes no function that has params" * bool(unfit)

    def _version(
        self,
        request: Request,
        algorithm: str,
        demand: Demand,
        placement: Placement,
        old: Version | None,
        running: _Running,
    ) -> Version:
        if gone := set(placement.hosts) & self._quarantine.drained:
            for at, host in enumerate(placement.hosts):
                if host in gone and running.get(at, ("",))[0] != host:
                    raise Refusal("no_capacity", f"host {host} has just been drained")
        if not all(name in self._ledger.hosts for name in placement.hosts):
            raise Refusal("no_capacity", "a host has just left the network")
        hosts = [self._topology.hosts[name] for name in placement.hosts]
        appliances = tuple(at for at, host in enumerate(hosts) if host.appliance)
        usage = self._ledger.price(demand, placement, appliances)
        self._ledger.check(request.name, usage)

        source, destination = map(self._endpoint, addresses(request))
        legs = tuple(self._legs(placement, source.port, destination.port))
        policers, policed = self._policers.choose(request, legs, old)
        instances = []
        for at, host in enumerate(placement.hosts):
            was_on, number = running.get(at, ("", 0))
            instance = self._instances.get(host, number)
            alive = was_on == host and not (instance and instance.state == "failed")
            instances.append(number if alive else self._allocator.next())
        lane = 1 - old.route.lane if old and old.route else 0
        route = Route(
            lane, placement.hosts, tuple(instances), legs, policers, policed, usage, appliances
        )
        if lacking := self._detours.ungrouped:
            route = replace(route, ungrouped=tuple(s for s in route.switches if s in lacking))
        number = old.number if old else self._allocator.next()
        return Version(number, request, algorithm, (source.end, destination.end), route)

    async def _place(
        self,
        request: Request,
        demand: Demand,
        algorithm: str,
        old: Version | None,
        kept: _Running,
        avoided: set[Part],
        stay: bool,
    ) -> tuple[Placement, bool | None]:
        ledger = self._ledger
        ends = {site.switch for site in (demand.source, demand.destination) if site}
        switches = {part.name for part in avoided if part.kind == "switch"} - ends
        cut_off = {host.name for switch in switches for host in ledger.hosts_at.get(switch, ())}
        full = dict.fromkeys(cut_off.union(p.name for p in avoided if p.kind == "host"), 0)
        # An instance that runs on an avoided host may stay there.
        room, hosts = dict(full), {}
        for at, (host, number) in kept.items():
            instance = self._instances.get(host, number)
            unwell = host in cut_off or (
                host in full and not (instance and instance.state != "failed")
            )
            if host in ledger.hosts and not unwell:
                hosts[at] = ledger.hosts[host]
                if host in room:
                    room[host] += demand.functions[at].cpu
        if hosts or stay:
            with ledger.without(request.name, room, switches):
                if placement := self._keep(demand, old, hosts, stay):
                    return placement, None
        hide = partial(ledger.without, request.name, full, switches)
        if place := algorithms.quick(algorithm):
            with hide():
                return place(ledger, demand), None
        (placement,), optimal = await self._decide_elsewhere(request, algorithm, hide)
        return placement, optimal

    def _unfit_appliances(self, request: Request) -> list[str]:
        """The appliances that cannot run these functions, as we cannot pass params to them."""
        kinds = {f.type for f in request.functions if f.params not in ({}, _PLAIN_FIREWALL)}
        return [box.name for box in self._topology.appliances if box.type in kinds]

    def could_improve(self, version: Version) -> bool:
        """Whether a chain that has lacked a meter or a group could have it now."""
        lacked = version.route.ungrouped if version.route else ()
        return not self._detours.ungrouped.issuperset(lacked) or self._policers.could_add(version)

    def is_on_detour(self, version: Version) -> bool:
        return self._detours.carries(version)

    def delay(self, version: Version) -> float:
        """Seconds that packets spend on a version's links."""
        return self._topology.route_delay(version.route) / 1e9 if version.route else 0.0

    def joint_could_place(self, request: Request) -> bool:
        with (
            suppress(Refusal),
            self._ledger.without(request.name, dict.fromkeys(self.barred(request), 0)),
        ):
            return bool(joint.place(self._ledger, self.demand(request)))
        return False

    def demand(self, request: Request) -> Demand:
        source, destination = map(self._endpoint, addresses(request))
        if refusal := obstacle(request, source.end, destination.end):
            raise refusal
        ports = [source.port, destination.port]
        for match in request.matches:
            for port in ports:
                classifier.check_size(match, port.switch.name, port.switch.masks_ports)
        return request.demand(ports[0].site, ports[1].site)

    def _endpoint(self, ip: Address) -> Endpoint:
        endpoint = self._endpoints.by_address.get(ip)
        if endpoint is None:
            advice = "check the address, and that the machine is up and plugged into a switch"
            for other in self._endpoints.by_address:
                if other.ip == ip.ip:
                    advice = (
                        f"it is on VLAN {other.vlan}: set vlan"
                        if other.vlan
                        else "it is on no VLAN"
                    )
            raise Refusal("unknown_endpoint", f"no endpoint answers for {ip}; {advice}")
        if not endpoint.port.switch.channel:
            switch = endpoint.port.switch.name
            raise Refusal("no_route", f"{ip} is on switch {switch}, which is not connected")
        if endpoint.port.site.uplink not in self._ledger.links or not endpoint.confirmed:
            raise Refusal("unknown_endpoint", f"{ip} has not answered on {endpoint.port}")
        return endpoint

    async def _decide_elsewhere(
        self, request: Request, algorithm: str, hide: Callable[[], AbstractContextManager[None]]
    ) -> Decision:
        """Run a slow algorithm on a copy of the network, and again if that gets out of date."""

        def job() -> Callable[[], Decision]:
            with hide():
                return partial(worker.decide, algorithm, self._ledger.copy(), self.demand(request))

        for _ in range(ATTEMPTS):
            decision = await self.elsewhere(algorithm, job)
            with suppress(Refusal):
                usage = self._ledger.price(self.demand(request), decision.placements[0])
                self._ledger.check(request.name, usage)
                return decision
        raise Refusal("busy", f"the network kept changing while {algorithm} decided; try again")

    def _keep(
        self, demand: Demand, old: Version | None, hosts: dict[int, Host], stay: bool
    ) -> Placement | None:
        """A placement with the kept functions where they are: on the old paths, or on new ones."""
        if old and old.route and len(hosts) == len(demand.functions):
            names = tuple(host.name for _, host in sorted(hosts.items()))
            same = old.route.placement._replace(hosts=names)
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
        hosts = [self._topology.hosts[name] for name in placement.hosts]
        starts = [source.number, *(_ports(host)[1].number for host in hosts)]
        ends = [*(_ports(host)[0] for host in hosts), destination]
        for leg, link_ids in enumerate(placement.legs):
            hops, in_port = [], starts[leg]
            for out in [*map(self._topology.port_of, link_ids), ends[leg]]:
                assert out
                hops.append(Hop(out.switch.name, in_port, out.number))
                in_port = out.peer.number if out.peer else 0
            yield () if placement.is_local(leg) and not hosts[leg].appliance else tuple(hops)


def _ports(host: ComputeHost) -> tuple[Port, Port]:
    """The ports by which forward traffic goes into a host that is ready, and returns."""
    assert host.port
    return host.port, host.port.switch.ports[
        host.appliance.ports[1]
    ] if host.appliance else host.port


def running_functions(request: Request, version: Version | None) -> _Running:
    if version is None or version.route is None:
        return {}
    hosts, instances = version.route.hosts, version.route.instances
    return {at: (hosts[was], instances[was]) for at, was in twins(version.request, request).items()}
