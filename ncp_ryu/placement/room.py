"""Makes room for a chain by moving a few others. See docs/moving.md.

The chain is placed as if what is full had room, at a high price. Then the chains on what it has
overbooked are placed again, one by one, until nothing is. If that fails, it tries another way.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from contextlib import suppress

from ncp_ryu.errors import Refusal
from ncp_ryu.model.ledger import Usage
from ncp_ryu.model.network import Host, Link
from ncp_ryu.model.placement import Demand, Placement
from ncp_ryu.placement import joint
from ncp_ryu.placement.moves import Plan
from ncp_ryu.placement.search import Search

LACKS = ("no_capacity", "no_bandwidth", "too_slow")
"""The refusals that moves may cure."""
MOST_MOVES, MOST_WAYS, MOST_SEARCHES = 2, 2, 4
"""For one chain. More gain little, and a refusal would take much longer."""


def make_room(
    plan: Plan,
    name: str,
    demand: Demand,
    kept: Mapping[int, Host] | None = None,
    barred: Collection[str] = (),
) -> Placement | None:
    """A placement that fits after the moves that this adds to the plan, if one is found."""
    return _Room(plan, name).make(demand, kept or {}, barred)


class _Room:
    def __init__(self, plan: Plan, name: str) -> None:
        self._plan, self._ledger, self._name = plan, plan.ledger, name
        self._searches = 0
        self._stuck: set[Host | Link] = set()
        """What could not be cleared."""

    def make(
        self, demand: Demand, kept: Mapping[int, Host], barred: Collection[str]
    ) -> Placement | None:
        plan, ledger, held = self._plan, self._ledger, self._ledger.held(self._name)
        self._stuck.update(ledger.hosts[host] for host in barred if host in ledger.hosts)
        for _ in range(MOST_WAYS):
            with plan.searching(self._name, demand, kept, barred):
                placement = joint.search(ledger, demand, kept, lambda x: x not in self._stuck)
            if not placement or self._searches >= MOST_SEARCHES:
                break
            with suppress(Refusal), plan.all_or_none():
                usage = ledger.price(demand, placement)
                plan.book(self._name, held.widest(usage))
                self._clear(usage, len(plan.moves) + MOST_MOVES)
                plan.book(self._name, held)
                return placement
        return None

    def _clear(self, usage: Usage, most_moves: int) -> None:
        ledger, plan = self._ledger, self._plan
        parts: list[Host | Link] = [ledger.hosts[name] for name in usage.cpu]
        parts += [ledger.links[link] for link in usage.bandwidth]
        able = {part: self._could_leave(part) for part in parts if part.free < 0}
        stuck = [p for p in able if sum(sorted(able[p].values())[-MOST_MOVES:]) < -p.free]
        for part in () if stuck else able:
            for name in _best_first(able[part], -part.free):
                if part.free < 0 and len(plan.moves) < most_moves:
                    self._move(name)
            if part.free < 0:
                stuck = [part]
                break
        if stuck:
            self._stuck.update(stuck)
            raise Refusal("no_capacity", "no room can be made")

    def _could_leave(self, part: Host | Link) -> dict[str, int]:
        """A few chains that might give a part up, with what each holds of it."""
        able, holders = {}, self._ledger.holders(part)
        for name in _best_first(holders, -part.free):
            amount = holders[name]
            if name == self._name or not (resident := self._plan.resident(name)):
                continue
            demand, placement, pinned, _ = resident
            if isinstance(part, Host):
                staying = (at for at in pinned if placement.hosts[at] == part.name)
                amount -= sum(demand.functions[at].cpu for at in staying)
            elif not self._has_a_way(name, demand):
                continue
            if amount:
                able[name] = amount
            if len(able) > MOST_MOVES or sum(each >= -part.free for each in able.values()) > 1:
                break
        return able

    def _move(self, name: str) -> None:
        plan, resident = self._plan, self._plan.resident(name)
        if resident and self._searches < MOST_SEARCHES and name not in dict(plan.moves):
            self._searches += 1
            kept = plan.hosts(resident, resident.pinned)
            with plan.searching(name, resident.demand, kept, resident.barred):
                placement = joint.search(self._ledger, resident.demand, kept)
            if placement:
                plan.move(name, placement)

    def _has_a_way(self, name: str, demand: Demand) -> bool:
        """Most chains that cannot move have no way left between their ends, which is soon seen."""
        if not demand.source or not demand.destination:
            return True
        need = min(demand.bandwidths)
        with self._ledger.without(name):
            search = Search(self._ledger, demand.source.switch, need, {}, demand.symmetric)
            return search.nearest([demand.destination.switch]) is not None


def _best_first(holders: Mapping[str, int], lacking: int) -> list[str]:
    """First the smallest that would be enough, then the largest of the others."""
    return sorted(holders, key=lambda n: (holders[n] < lacking, abs(holders[n] - lacking), n))
