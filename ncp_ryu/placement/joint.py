"""`joint`: chooses hosts and paths together, by one cheapest-path search. See docs/placement.md.

The search runs over (switch, number of functions placed). A step either crosses a link, or puts the
next few functions on a host at the switch. A link costs more the fuller it would be, and a host
costs more if it would be left with a sliver that few functions fit. The search is A*, guided by the
price of the cheapest way on to the destination.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Mapping
from itertools import accumulate, count
from math import exp, inf
from typing import Callable, NamedTuple

from ncp_ryu.model.network import Host, Link, Network, Site
from ncp_ryu.model.placement import Demand, Placement
from ncp_ryu.placement import mini

HOP = 0.04
"""The price of a link however ample. The unit is the price of all of an empty link."""
STEEPNESS = 1.5
"""Bandwidth on a full link costs e to this power times as much as on an empty one."""
SLIVER = 0.8
"""The price of leaving a host almost full. It fades with each typical function that still fits."""
OVERBOOKING = 20
"""The price of a link or host that is too full, where that is allowed. It doubles if all that the
chain needs of it is lacking."""
MAX_STEPS = 200_000


class _Step(NamedTuple):
    """The last step of a partial placement. `before` leads back through the others."""

    switch: str
    placed: int
    delay: int
    before: _Step | None
    takes: tuple[tuple[Link, int], ...] = ()
    host: Host | None = None


def place(network: Network, demand: Demand) -> Placement:
    # The search keeps only the best way into each state, so on a full network it can miss one.
    # MINI then either finds it, or says what is lacking.
    return search(network, demand, {}) or mini.place(network, demand)


def search(
    network: Network,
    demand: Demand,
    kept: Mapping[int, Host],
    may_overbook: Callable[[Host | Link], bool] | None = None,
) -> Placement | None:
    """The functions at the positions in `kept` have their hosts already."""
    return _Search(network, demand, kept, may_overbook).run()


class _Search:
    def __init__(
        self,
        network: Network,
        demand: Demand,
        kept: Mapping[int, Host],
        may_overbook: Callable[[Host | Link], bool] | None,
    ) -> None:
        self._kept, self._may_overbook = kept, may_overbook
        self._network = network
        self._demand = demand
        self._cpu_before = [0, *accumulate(function.cpu for function in demand.functions)]
        self._typical_cpu = max(1, self._cpu_before[-1] / len(demand.functions))
        self._plenty = 2 * sum(demand.bandwidths)
        self._queue: list[tuple[float, int, int, float, _Step]] = []
        self._order = count()

        least = min(demand.bandwidths)
        self._price_on = self._to_destination(lambda link: self._price(link, least, None))
        self._delay_on: dict[str, float] = {}
        if demand.max_delay is not None:
            self._delay_on = self._to_destination(
                lambda x: x.delay if self._price(x, least, None) < inf else inf
            )

    def run(self) -> Placement | None:
        demand, outgoing = self._demand, self._network.outgoing
        timed, bold = demand.max_delay is not None, bool(self._may_overbook)
        for switch in [demand.source.switch] if demand.source else sorted(outgoing):
            takes = self._access(demand.source, 0, leaving=True)
            if self._has_room(takes, None):
                self._offer(0, _Step(switch, 0, 0, None, takes))
        quickest: dict[tuple[str, int], int] = {}
        for _ in range(MAX_STEPS):
            if not self._queue:
                break
            *_, cost, step = heapq.heappop(self._queue)
            switch, placed, delay = step[:3]
            # Cheaper ways here came first. Under a delay limit a quicker one is still of use.
            if (switch, placed) in quickest and (not timed or delay >= quickest[switch, placed]):
                continue
            if placed == len(demand.functions) and self._arrives(step):
                return self._placement(step)
            quickest[switch, placed] = delay
            for price, after in self._placings(step):
                self._offer(cost + price, after)
            need = demand.bandwidths[placed]
            for link in outgoing[switch] if placed or demand.source else ():
                if (link.free >= need or bold) and (timed or (link.target, placed) not in quickest):
                    after = _Step(link.target, placed, delay + link.delay, step, ((link, need),))
                    self._offer(cost + self._price(link, need, step), after)
        return None

    def _offer(self, cost: float, step: _Step) -> None:
        estimate = cost + self._price_on.get(step.switch, inf)
        limit = self._demand.max_delay
        if estimate < inf and (limit is None or step.delay + self._delay_on[step.switch] <= limit):
            heapq.heappush(self._queue, (estimate, -step.placed, next(self._order), cost, step))

    def _arrives(self, step: _Step) -> bool:
        end = self._demand.destination
        if end is None:
            return True
        last_link = self._access(end, step.placed, leaving=False)
        return step.switch == end.switch and self._has_room(last_link, step)

    def _placings(self, step: _Step) -> Iterator[tuple[float, _Step]]:
        """Each way to put the next functions, one or several, on a host at this switch."""
        functions, first = self._demand.functions, step.placed
        for host in self._network.hosts_at.get(step.switch, ()):
            if host is step.host or first == len(functions):
                continue
            lent = (
                host.capacity - host.free if self._may_overbook and self._may_overbook(host) else 0
            )
            if host.free + lent < functions[first].cpu:
                continue
            free = host.free - sum(self._cpu_taken(step, host))
            way_in = self._access(host.site, first, leaving=False)
            for placed in range(first + 1, len(functions) + 1):
                function = functions[placed - 1]
                free -= function.cpu
                fits = free + lent >= 0 and host.runs(function.type)
                if not fits or self._kept.get(placed - 1, host) is not host:
                    break
                takes = way_in + self._access(host.site, placed, leaving=True)
                if self._has_room(takes, step):
                    price = SLIVER * exp(-free / self._typical_cpu) if free > 0 else 0
                    if free < 0:
                        price = OVERBOOKING * (1 - free / self._typical_cpu)
                    yield price, _Step(step.switch, placed, step.delay, step, takes, host)

    def _access(
        self, site: Site | None, leg: int, *, leaving: bool
    ) -> tuple[tuple[Link, int], ...]:
        """The link of a host or an endpoint at one end of a leg, if there is one."""
        demand = self._demand
        missing = (leg == 0 and not demand.source) or (
            leg == len(demand.functions) and not demand.destination
        )
        if missing or not site or not site.uplink:
            return ()
        link = self._network.links[site.uplink]
        return ((link if leaving else link.reverse, demand.bandwidths[leg]),)

    def _has_room(self, takes: tuple[tuple[Link, int], ...], step: _Step | None) -> bool:
        """Access links have no price, so that ample ones change nothing from the simulator."""
        for link, need in takes:
            if self._left(link, step) < need:
                return False
            step = _Step("", 0, 0, step, ((link, need),))
        return True

    def _price(self, link: Link, need: int, step: _Step | None) -> float:
        """Of a link for one leg, after the steps so far; infinite if it has no room."""
        left, may = link.free, self._may_overbook
        if self._demand.symmetric or (step and left < self._plenty):
            left = self._left(link, step)
        if left < need:
            allowed = may and may(link) and need <= link.bandwidth
            if may and allowed and self._demand.symmetric:
                allowed = may(link.reverse)
            return OVERBOOKING * (2 - left / need) if allowed else inf
        bandwidth = link.bandwidth or 1
        return HOP + need / bandwidth * exp(STEEPNESS * (1 - (left - need) / bandwidth))

    def _left(self, link: Link, step: _Step | None) -> int:
        symmetric = self._demand.symmetric
        left = min(link.free, link.reverse.free) if symmetric else link.free
        while step and left < self._plenty:
            for used, amount in step.takes:
                if used is link or (symmetric and used is link.reverse):
                    left -= amount
            step = step.before
        return left

    def _cpu_taken(self, step: _Step, host: Host) -> Iterator[int]:
        while step.before:
            if step.host is host:
                yield self._cpu_before[step.placed] - self._cpu_before[step.before.placed]
            step = step.before

    def _to_destination(self, weight: Callable[[Link], float]) -> dict[str, float]:
        """For each switch, the least weight of a path from it to the destination."""
        outgoing = self._network.outgoing
        if self._demand.destination is None:
            return dict.fromkeys(outgoing, 0)
        done: dict[str, float] = {}
        queue = [(0.0, self._demand.destination.switch)]
        while queue:
            distance, switch = heapq.heappop(queue)
            if switch not in done:
                done[switch] = distance
                for link in outgoing[switch]:
                    if link.target not in done and (more := weight(link.reverse)) < inf:
                        heapq.heappush(queue, (distance + more, link.target))
        return done

    def _placement(self, step: _Step) -> Placement:
        hosts: list[str] = []
        legs: list[list[str]] = [[] for _ in self._demand.bandwidths]
        while step.before:
            if step.host:
                hosts[:0] = [step.host.name] * (step.placed - step.before.placed)
            else:
                legs[step.placed].insert(0, step.takes[0][0].id)
            step = step.before
        return Placement(tuple(hosts), tuple(map(tuple, legs)))
