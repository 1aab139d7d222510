"""`tight`: gives each chain the hosts that leave the best objective. See docs/placement.md.

The objective depends only on which functions share a host, and on how much each of those hosts had
free. So it first ranks such *packings*, with no regard to where hosts are. Among the hosts that
would do equally well it then looks for those that take the fewest links.
"""

from __future__ import annotations

import heapq
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from itertools import count, groupby
from typing import NamedTuple

from ncp_ryu.errors import Refusal
from ncp_ryu.model.network import Host, Network, Site
from ncp_ryu.model.placement import Demand, Placement
from ncp_ryu.placement import joint, mini

MOST_BLOCKS = 6
"""Every way to pack so many functions is tried. In a longer chain, small neighbours go together."""
MOST_ROUTINGS = 16
BEST_FIRST = 80
"""After so many steps, the search for the fewest links finishes the nearest choice that it has."""


class _Share(NamedTuple):
    """Functions that go on one host."""

    cpu: int
    positions: tuple[int, ...]
    types: frozenset[str]


_Packing = list[tuple[_Share, int]]
"""Each share, with the capacity that its host has free."""


def place(network: Network, demand: Demand) -> Placement:
    found = [pack(network, demand, {})]
    if not found[0] or len(demand.functions) > MOST_BLOCKS:
        with suppress(Refusal):
            found.append(mini.place(network, demand))
    if placements := list(filter(None, found)):
        return min(placements, key=lambda placement: loss(network, demand, placement))
    return joint.place(network, demand)


def loss(network: Network, demand: Demand, placement: Placement) -> int:
    """By how much a placement would lower the objective."""
    taken: Counter[str] = Counter()
    for name, function in zip(placement.hosts, demand.functions):
        taken[name] += function.cpu
    return sum(cpu * (2 * network.hosts[name].free - cpu) for name, cpu in taken.items())


def pack(
    network: Network, demand: Demand, kept: Mapping[int, Host], below: int | None = None
) -> Placement | None:
    """The best placement found around the `kept` hosts, if its `loss` is `below` so much."""
    return _Search(network, demand, kept).run(below)


class _Search:
    def __init__(self, network: Network, demand: Demand, kept: Mapping[int, Host]) -> None:
        self._network, self._demand, self._kept = network, demand, kept
        self._routings = 0
        taken: Counter[Host] = Counter()
        for at, host in kept.items():
            taken[host] += demand.functions[at].cpu
        self._kept_loss = sum(cpu * (2 * host.free - cpu) for host, cpu in taken.items())
        usable = _between(network, demand)
        self._with_free: dict[int, list[Host]] = {}
        for free, name in network.hosts_by_free:
            host = network.hosts[name]
            if free > 0 and (usable is None or host.site.switch in usable):
                self._with_free.setdefault(free - taken.get(host, 0), []).append(host)
        self._levels = sorted(self._with_free)
        self._able = cache(self._hosts_for)

    def run(self, below: int | None) -> Placement | None:
        for cost, equals in groupby(sorted(self._packings(), key=_first), _first):
            if self._routings >= MOST_ROUTINGS or (below is not None and cost >= below):
                break
            if placement := self._shortest([packing for _, packing in equals]):
                return placement
        return None

    def _packings(self) -> Iterator[tuple[int, _Packing]]:
        """For each way to share hosts, its loss: the largest share takes the fullest host."""
        blocks, levels = self._blocks(), self._levels
        shares = [_Share(0, (), frozenset())]
        for block in blocks:  # a set of blocks has its share at the index with their bits
            shares += [_joined(share, block) for share in shares]
        for sets in _partitions(len(blocks)):
            cost, packing, used = self._kept_loss, [], list[int]()
            for share in sorted([shares[each] for each in sets], reverse=True):
                for at in range(bisect_left(levels, share.cpu), len(levels)):
                    if len(self._able(levels[at], share.types)) > used.count(at):
                        break
                else:
                    break
                used.append(at)
                packing.append((share, levels[at]))
                cost += share.cpu * (2 * levels[at] - share.cpu)
            else:
                yield cost, packing

    def _blocks(self) -> list[_Share]:
        blocks = [
            _Share(function.cpu, (at,), frozenset([function.type]))
            for at, function in enumerate(self._demand.functions)
            if at not in self._kept
        ]
        while len(blocks) > MOST_BLOCKS:
            at = min(range(1, len(blocks)), key=lambda at: blocks[at - 1].cpu + blocks[at].cpu)
            blocks[at - 1 : at + 1] = [_joined(blocks[at - 1], blocks[at])]
        return blocks

    def _hosts_for(self, free: int, types: frozenset[str]) -> list[Host]:
        return [host for host in self._with_free[free] if host.types is None or types <= host.types]

    def _shortest(self, packings: list[_Packing]) -> Placement | None:
        best, fewest = None, float("inf")
        for links, hosts in self._by_length(packings):
            if links >= fewest or self._routings >= MOST_ROUTINGS:
                break
            self._routings += 1
            with suppress(Refusal):
                found = mini.place_around(self._network, self._demand, dict(enumerate(hosts)))
                if (routed := sum(map(len, found.legs))) < fewest:
                    best, fewest = found, routed
        return best

    def _by_length(self, packings: list[_Packing]) -> Iterator[tuple[int, tuple[Host, ...]]]:
        """Hosts for all functions, by the links that they would take if no link were full."""
        demand, order = self._demand, count()
        to_end = self._distances(demand.destination)
        queue: list[tuple[int, int, int, int, tuple[Host, ...], _Packing]]
        queue = [(0, 0, next(order), 0, (), packing) for packing in packings]
        for step in count():
            if not queue:
                return
            if step < BEST_FIRST:
                *_, links, hosts, packing = heapq.heappop(queue)
            else:
                queue.sort(key=lambda choice: choice[1::-1])
                *_, links, hosts, packing = queue.pop(0)
                del queue[MOST_ROUTINGS:]
            if len(hosts) == len(demand.functions):
                yield links + to_end.get(hosts[-1].site.switch, 0), hosts
                continue
            from_here = self._distances(hosts[-1].site if hosts else demand.source)
            for host in self._next_hosts(hosts, packing):
                switch = host.site.switch
                if switch in from_here or not from_here:
                    so_far = links + from_here.get(switch, 0)
                    rank = so_far + to_end.get(switch, 0), -len(hosts) - 1, next(order)
                    heapq.heappush(queue, (*rank, so_far, (*hosts, host), packing))

    def _next_hosts(self, hosts: tuple[Host, ...], packing: _Packing) -> list[Host]:
        at = len(hosts)
        if at in self._kept:
            return [self._kept[at]]
        share, free = next(each for each in packing if at in each[0].positions)
        if share.positions[0] < at:
            return [hosts[share.positions[0]]]
        taken = [host for was, host in enumerate(hosts) if was not in self._kept]
        return [host for host in self._able(free, share.types) if host not in taken]

    def _distances(self, site: Site | None) -> Mapping[str, int]:
        return self._network.distances(site.switch) if site else {}


def _between(network: Network, demand: Demand) -> set[str] | None:
    """The switches that full links cut off from neither endpoint. None if the chain has none."""
    if not demand.source or not demand.destination:
        return None
    need, outgoing = min(demand.bandwidths), network.outgoing
    reached, queue = {demand.source.switch}, [demand.source.switch]
    for switch in queue:
        for link in outgoing[switch]:
            if link.target not in reached and link.free >= need:
                reached.add(link.target)
                queue.append(link.target)
    queue = [demand.destination.switch] * (demand.destination.switch in reached)
    reached.difference_update(queue)
    for switch in queue:
        for link in outgoing[switch]:
            if link.target in reached and link.reverse.free >= need:
                reached.remove(link.target)
                queue.append(link.target)
    return set(queue)


@cache
def _partitions(size: int) -> list[tuple[int, ...]]:
    """Every way to split so many things into sets, each set as the bits of a number."""
    if not size:
        return [()]
    last, ways = 1 << size - 1, []
    for sets in _partitions(size - 1):
        ways += [(*sets[:at], sets[at] | last, *sets[at + 1 :]) for at in range(len(sets))]
        ways.append((*sets, last))
    return ways


def _joined(a: _Share, b: _Share) -> _Share:
    return _Share(a.cpu + b.cpu, a.positions + b.positions, a.types | b.types)


def _first(pair: tuple[int, _Packing]) -> int:
    return pair[0]
