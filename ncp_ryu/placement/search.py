"""Breadth-first search over the links that have room for a leg. Placement spends its time here."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

from ncp_ryu.model.network import Link, Network


class Search:
    """Grows from `start` only as far as it is asked to, and keeps what it has found.

    A path has the fewest links, and of equal paths it is the first by the names of its switches.
    """

    def __init__(
        self,
        network: Network,
        start: str | None,
        need: int,
        taken: Mapping[Link, int],
        symmetric: bool,
    ) -> None:
        self._outgoing = network.outgoing
        self._need, self._taken, self._symmetric = need, taken, symmetric
        self._came_by: dict[str, Link | None] = {} if start is None else {start: None}
        self._rings = [list(self._came_by)]
        self._paths: dict[str, list[Link]] = {}
        self._seen_back: set[str] = set()

    def left(self, link: Link) -> int:
        left = link.free - self._taken.get(link, 0)
        if self._symmetric:
            return min(left, link.reverse.free - self._taken.get(link.reverse, 0))
        return left

    def usable(self, link: Link) -> bool:
        return self.left(link) >= self._need

    def rings(self) -> Iterator[list[str]]:
        """The switches that are no, one, two... links away."""
        depth = 0
        while self._rings[depth]:
            yield self._rings[depth]
            depth += 1
            if depth == len(self._rings):
                self._grow()

    def path(self, goal: str) -> list[Link] | None:
        if goal not in self._came_by and goal not in self._paths and self.nearest([goal]) is None:
            return None
        return self._paths.get(goal) or self._way_to(goal)

    def nearest(self, goals: Sequence[str]) -> str | None:
        """The nearest goal, and of equals the first. None if there is no way to any.

        A second search comes back from the goals to meet this one. Together they see fewer
        switches than one would, and they end at once if either end is shut in by full links.
        """
        came_by = self._came_by
        if known := [goal for goal in goals if goal in came_by]:
            return min(known, key=lambda goal: len(self._way_to(goal)))
        back = [{goal: goal for goal in goals}]  # ring by ring, each switch and its goal
        seen = self._seen_back = set(goals)
        while self._rings[-1] and back[-1]:
            if len(self._rings[-1]) <= len(back[-1]):
                self._grow()
            else:
                back.append(self._grow_back(back[-1]))
            if not seen.isdisjoint(self._rings[-1]):
                return self._join(back)
        return None

    def barrier(self) -> Link:
        """After `nearest` found no way: the widest link on the border of the shut-in end."""
        if self._rings[-1]:
            inside = self._seen_back
            border = [
                x.reverse for s in inside for x in self._outgoing[s] if x.target not in inside
            ]
        else:
            border = [
                x for s in self._came_by for x in self._outgoing[s] if x.target not in self._came_by
            ]
        return min(border, key=lambda link: (-self.left(link), link.id))

    def _grow(self) -> None:
        came_by, outgoing, need = self._came_by, self._outgoing, self._need
        taken, symmetric = self._taken, self._symmetric
        ring = []
        for switch in self._rings[-1]:
            for link in outgoing[switch]:
                if link.target in came_by or link.free < need:
                    continue
                if (symmetric or link in taken) and not self.usable(link):
                    continue
                came_by[link.target] = link
                ring.append(link.target)
        self._rings.append(ring)

    def _grow_back(self, last: dict[str, str]) -> dict[str, str]:
        seen, outgoing, need = self._seen_back, self._outgoing, self._need
        taken, symmetric = self._taken, self._symmetric
        ring = {}
        for switch, goal in last.items():
            for link in outgoing[switch]:
                if link.target in seen or link.reverse.free < need:
                    continue
                if (symmetric or link.reverse in taken) and not self.usable(link.reverse):
                    continue
                seen.add(link.target)
                ring[link.target] = goal
        return ring

    def _join(self, back: list[dict[str, str]]) -> str:
        """Join the two searches where they met, and give the goal that was reached.

        Ties need no sorting: rings from the start are in the order of their paths, and rings from
        the goals in the order of the goals.
        """
        goal = next(goal for switch, goal in back[-1].items() if switch in self._came_by)
        switch = next(switch for switch in self._rings[-1] if back[-1].get(switch) == goal)
        path = self._paths[goal] = self._way_to(switch)
        for ring in reversed(back[:-1]):
            for link in self._outgoing[switch]:
                if ring.get(link.target) == goal and self.usable(link):
                    path.append(link)
                    switch = link.target
                    break
        return goal

    def _way_to(self, switch: str) -> list[Link]:
        path = []
        while link := self._came_by[switch]:
            path.append(link)
            switch = link.source
        return path[::-1]
