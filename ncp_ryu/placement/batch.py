"""What `ga` and `exact` share: the hosts that each function may take, and paths for a choice."""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from typing import NamedTuple

from ncp_ryu.errors import Refusal
from ncp_ryu.model.network import Host, Link, Network, Site
from ncp_ryu.model.placement import Demand, Placement
from ncp_ryu.model.units import plain
from ncp_ryu.placement.draft import Draft


def choices(network: Network, demands: Sequence[Demand]) -> list[list[Host]]:
    """For each function of each demand in turn, the hosts that could run it if it were alone."""
    hosts = [network.hosts[name] for name in sorted(network.hosts)]
    found = []
    for number, demand in enumerate(demands):
        for position, function in enumerate(demand.functions):
            found.append([h for h in hosts if h.free >= function.cpu and h.runs(function.type)])
            if not found[-1]:
                draft = Draft(network, demand)
                draft.hosts = hosts[:1] * position
                refusal = draft.refusal()
                which = {"request": number} if demands[1:] else {}
                raise Refusal(refusal.reason, refusal.message, which)
    need = sum(function.cpu for demand in demands for function in demand.functions)
    free = sum(host.free for host in set().union(*found))
    if need > free:
        raise Refusal(
            "no_capacity",
            f"the functions need {plain(need)} cpu in all; "
            f"the hosts that could run them have {plain(free)} free",
        )
    return found


def out_of_time(algorithm: str, seconds: float) -> Refusal:
    return Refusal(
        "busy",
        f"within its time limit of {seconds:g} s, {algorithm} found neither a placement nor that "
        "there is none; try joint, or fewer chains at once",
    )


class Routing(NamedTuple):
    """Paths for every leg, and what is wrong with them."""

    legs: list[tuple[Link, ...]]
    cut: int
    """The number of legs whose ends no path joins."""
    full: int
    """The number of legs that found no path with room."""
    late: int
    """The delay past `max_delay`, summed over the chains."""

    @property
    def works(self) -> bool:
        return not (self.cut or self.full or self.late)


class Router:
    """Routes legs in order, each over the fewest links with room; under `max_delay`, the quickest.

    `hosts` is always one host for each function of each demand in turn.
    """

    def __init__(self, network: Network, demands: Sequence[Demand]) -> None:
        self._network = network
        self._demands = demands
        self.steps = 0
        """The legs routed and the switches searched so far: a measure of work done."""
        self._trees: dict[tuple[str, bool], dict[str, Link | None]] = {}
        self._paths: dict[tuple[str, str, bool], tuple[Link, ...] | None] = {}

    def route(self, hosts: Sequence[Host]) -> Routing:
        legs: list[tuple[Link, ...]] = []
        taken: dict[Link, int] = {}
        cut = full = late = 0
        remaining = iter(hosts)
        for demand in self._demands:
            timed = demand.max_delay is not None
            start, before, delay = demand.source, None, 0
            for leg, need in enumerate(demand.bandwidths):
                host = next(remaining) if leg < len(demand.functions) else None
                end = host.site if host else demand.destination
                path: tuple[Link, ...] | None = ()
                if start and end and host is not before:
                    path = self.shortest(start.switch, end.switch, timed=timed)
                    if path is None:
                        cut += 1
                    elif not self._take(start, path, end, need, demand.symmetric, taken):
                        tree = self._search(start.switch, timed, need, demand.symmetric, taken)
                        path = path_to(end.switch, tree)
                        full += path is None or not self._take(
                            start, path, end, need, demand.symmetric, taken
                        )
                    if timed and path:
                        delay += sum(link.delay for link in path)
                legs.append(path or ())
                start, before = end, host
            if demand.max_delay is not None:
                late += max(0, delay - demand.max_delay)
        self.steps += len(legs)
        return Routing(legs, cut, full, late)

    def shortest(self, start: str, end: str, *, timed: bool = False) -> tuple[Link, ...] | None:
        """The best path if no link were full."""
        key = start, end, timed
        if key not in self._paths:
            if (start, timed) not in self._trees:
                self._trees[start, timed] = self._search(start, timed, None, False, {})
            self._paths[key] = path_to(end, self._trees[start, timed])
        return self._paths[key]

    def _take(
        self,
        start: Site,
        path: tuple[Link, ...],
        end: Site,
        need: int,
        symmetric: bool,
        taken: dict[Link, int],
    ) -> bool:
        """Add a leg to `taken` if all its links have room, those of the devices included."""
        if start.uplink:
            path += (self._network.links[start.uplink],)
        if end.uplink:
            path += (self._network.links[end.uplink].reverse,)
        if symmetric:
            path += tuple(link.reverse for link in path)
        after: dict[Link, int] = {}
        for link in path:
            after[link] = total = (after.get(link) or taken.get(link, 0)) + need
            if total > link.free:
                return False
        taken.update(after)
        return True

    def _search(
        self, start: str, timed: bool, need: int | None, symmetric: bool, taken: dict[Link, int]
    ) -> dict[str, Link | None]:
        """For each switch that links with room for `need` lead to, the last link on the way."""
        came_by: dict[str, Link | None] = {}
        queue: list[tuple[int, int, str, Link | None]] = [(0, 0, "", None)]
        while queue:
            delay, hops, _, last = heapq.heappop(queue)
            switch = last.target if last else start
            if switch in came_by:
                continue
            came_by[switch] = last
            for link in self._network.outgoing[switch]:
                if link.target in came_by:
                    continue
                both = (link, link.reverse) if symmetric else (link,)
                if need is None or all(x.free - taken.get(x, 0) >= need for x in both):
                    heapq.heappush(queue, (delay + timed * link.delay, hops + 1, link.id, link))
        self.steps += len(came_by)
        return came_by


def path_to(switch: str, came_by: dict[str, Link | None]) -> tuple[Link, ...] | None:
    if switch not in came_by:
        return None
    path = []
    while link := came_by[switch]:
        path.append(link)
        switch = link.source
    return tuple(reversed(path))


class Answer(NamedTuple):
    """The hosts and the legs of all demands in turn."""

    hosts: Sequence[Host]
    legs: Sequence[tuple[Link, ...]]

    @classmethod
    def of(cls, network: Network, placements: Sequence[Placement]) -> Answer:
        return cls(
            [network.hosts[name] for each in placements for name in each.hosts],
            [tuple(network.links[i] for i in leg) for each in placements for leg in each.legs],
        )

    def placements(self, demands: Sequence[Demand]) -> tuple[Placement, ...]:
        hosts, legs = iter(self.hosts), iter(self.legs)
        return tuple(
            Placement(
                tuple(next(hosts).name for _ in demand.functions),
                tuple(tuple(link.id for link in next(legs)) for _ in demand.bandwidths),
            )
            for demand in demands
        )


def pack(cpus: Sequence[int], hosts: Sequence[Host]) -> tuple[int, int]:
    """The cpu that does not fit on these hosts, and how far the objective falls."""
    loads: dict[Host, int] = {}
    for cpu, host in zip(cpus, hosts):
        loads[host] = loads.get(host, 0) + cpu
    excess = loss = 0
    for host, load in loads.items():
        if load > host.free:
            excess += load - host.free
        loss += load * (2 * host.free - load)
    return excess, loss
