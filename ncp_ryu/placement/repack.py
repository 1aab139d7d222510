"""Raises the objective of a running network by few moves. See docs/moving.md.

Single chains are placed again as `tight` would, the greatest gain first. When that gains no more,
two hosts exchange a few functions, so that the fuller one is left with less free.
"""

from __future__ import annotations

import heapq
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import combinations
from math import comb

from ncp_ryu.errors import Refusal
from ncp_ryu.model.ledger import Ledger
from ncp_ryu.model.network import Host
from ncp_ryu.model.placement import Placement
from ncp_ryu.placement import mini, tight
from ncp_ryu.placement.moves import Move, Plan, Resident

MOST_SEARCHES = 6000
"""Planning ends on counted work, so that the same network always gives the same plan."""
WORTH_A_MOVE = 100_000
"""A move must raise the objective by at least one part in so many."""
MOST_SETS, MOST_EXCHANGES = 100, 30

_Function = tuple[str, int]
"""A chain's name, and a position in it."""
_Targets = Mapping[_Function, Host]


def repack(
    ledger: Ledger, residents: Mapping[str, Resident], max_moves: int | None = None
) -> tuple[list[Move], int]:
    """The moves, and the objective after them. The ledger is left as it was."""
    with Plan(ledger, residents) as plan:
        _Repacking(plan, sorted(residents), max_moves).run()
        objective = ledger.objective
    return _directly(ledger, residents, plan.moves), objective


class _Repacking:
    def __init__(self, plan: Plan, names: list[str], max_moves: int | None) -> None:
        self._plan, self._ledger, self._names = plan, plan.ledger, names
        self._most = float("inf") if max_moves is None else max_moves
        self._least = plan.ledger.objective // WORTH_A_MOVE
        self._searches = 0

    def run(self) -> None:
        while self._may_go_on and (self._move_singly() or self._exchange()):
            pass

    @property
    def _may_go_on(self) -> bool:
        return self._searches < MOST_SEARCHES and len(self._plan.moves) < self._most

    def _resident(self, name: str) -> Resident:
        resident = self._plan.resident(name)
        assert resident
        return resident

    def _move_singly(self) -> bool:
        """A move changes what others would gain, so each is worked out again in its turn."""
        made, hosts = len(self._plan.moves), self._ledger.hosts
        # Should the work run out, those on the emptiest hosts have had their turn.
        names = sorted(
            self._names, key=lambda n: -max(hosts[h].free for h in self._ledger.held(n).cpu)
        )
        queue = [
            (-self._best(name)[0], name) for name in names[: (MOST_SEARCHES - self._searches) // 3]
        ]
        queue = sorted(each for each in queue if each[0])
        while queue and self._may_go_on:
            name = heapq.heappop(queue)[1]
            gain, placement = self._best(name)
            if placement and queue and 2 * gain < -queue[0][0]:
                heapq.heappush(queue, (-gain, name))
            elif placement:
                self._plan.move(name, placement)
        return len(self._plan.moves) > made

    def _best(self, name: str) -> tuple[int, Placement | None]:
        ledger, resident = self._ledger, self._resident(name)
        demand = resident.demand
        if len(resident.pinned) == len(demand.functions):
            return 0, None
        self._searches += 1
        kept = self._plan.hosts(resident, resident.pinned)
        with ledger.without(name):
            now = tight.loss(ledger, demand, resident.placement)
            with self._plan.searching(name, demand, kept, resident.barred):
                better = tight.pack(ledger, demand, kept, now - self._least)
            gain = now - tight.loss(ledger, demand, better) if better else 0
        return (gain, better) if gain > self._least else (0, None)

    def _exchange(self) -> bool:
        for _, targets in heapq.nlargest(MOST_EXCHANGES, self._exchanges(), key=lambda x: x[0]):
            with suppress(Refusal), self._plan.all_or_none():
                self._carry_out(targets)
                return True
        return False

    def _exchanges(self) -> Iterator[tuple[float, _Targets]]:
        """The exchanges of functions between two hosts, each with its gain per move."""
        on_hosts: dict[Host, dict[_Function, int]] = {h: {} for h in self._ledger.hosts.values()}
        for name in self._names:
            demand, placement, pinned, _ = self._resident(name)
            for at, host in enumerate(placement.hosts):
                if at not in pinned:
                    on_hosts[self._ledger.hosts[host]][name, at] = demand.functions[at].cpu
        sets = {host: _sets(functions) for host, functions in on_hosts.items()}
        sizes = {host: sorted(sets[host]) for host in sets}
        for taker in (host for host in sets if host.free > 0):
            for giver in (host for host in sets if host is not taker and on_hosts[host]):
                if self._searches >= MOST_SEARCHES:
                    return
                self._searches += len(sets[giver]) > MOST_SETS // 10
                for given, functions in sets[giver].items():
                    at = bisect_left(sizes[taker], given - taker.free)
                    if at < len(sizes[taker]) and (net := given - sizes[taker][at]) > 0:
                        back = sets[taker][sizes[taker][at]]
                        gain = 2 * net * (net + giver.free - taker.free)
                        if (
                            gain := gain // len({name for name, _ in functions + back})
                        ) > self._least:
                            yield (
                                gain,
                                {**dict.fromkeys(functions, taker), **dict.fromkeys(back, giver)},
                            )

    def _carry_out(self, targets: _Targets) -> None:
        """If neither host has room until the other has given, some functions wait on a third."""
        names = list(dict.fromkeys(name for name, _ in targets))
        waited = set()
        while names:
            if done := next((name for name in names if self._put(name, targets)), None):
                names.remove(done)
                continue
            spare = max(
                (h for h in self._ledger.hosts.values() if h not in targets.values()),
                key=lambda h: h.free,
                default=None,
            )
            for name in reversed(names):
                if spare and name not in waited and self._put(name, dict.fromkeys(targets, spare)):
                    waited.add(name)
                    break
            else:
                raise Refusal("no_capacity", "the moves fit in no order")

    def _put(self, name: str, targets: _Targets) -> bool:
        resident = self._resident(name)
        hosts = self._plan.hosts(resident, range(len(resident.placement.hosts)))
        new = {at: host for (chain, at), host in targets.items() if chain == name}
        if self._may_go_on and resident.barred.isdisjoint(host.name for host in new.values()):
            self._searches += 1
            with suppress(Refusal):
                with self._ledger.without(name):
                    placement = mini.place_around(self._ledger, resident.demand, {**hosts, **new})
                self._plan.move(name, placement)
                return True
        return False


def _sets(functions: Mapping[_Function, int]) -> dict[int, tuple[_Function, ...]]:
    """By their cpu together, a few of a host's functions."""
    found: dict[int, tuple[_Function, ...]] = {0: ()}
    for size in range(1, len(functions) + 1):
        if size > 1 and comb(len(functions), size) > MOST_SETS:
            break
        for chosen in combinations(functions, size):
            found.setdefault(sum(map(functions.__getitem__, chosen)), chosen)
    return found


def _directly(ledger: Ledger, residents: Mapping[str, Resident], moves: list[Move]) -> list[Move]:
    """Take each chain straight to where it ends up, if that fits in some order."""
    waiting = [
        Move(*each)
        for each in dict(moves).items()
        if each[1].hosts != residents[each[0]].placement.hosts
    ]
    with Plan(ledger, residents) as plan:
        while waiting:
            made = len(plan.moves)
            for move in waiting:
                with suppress(Refusal):
                    plan.move(*move)
            if len(plan.moves) == made:
                return moves
            done = dict(plan.moves[made:])
            waiting = [move for move in waiting if move.name not in done]
    return plan.moves
