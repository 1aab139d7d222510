"""Carries out a plan that moves running chains. Each move is a rollout like any update.

A plan is made for the network of one moment. So a move is checked again when its turn comes, and is
left out if its chain has changed or its room has gone. The chain then simply stays where it is.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from ncp_ryu.control.base.loop import Future, Loop, settle
from ncp_ryu.control.base.version import Version
from ncp_ryu.control.chains.planner import Planner
from ncp_ryu.control.chains.registry import Registry
from ncp_ryu.control.chains.rollout import DRAIN, GaveWay, Rollout
from ncp_ryu.control.chains.watch import Watch
from ncp_ryu.errors import Refusal
from ncp_ryu.model.ledger import Ledger
from ncp_ryu.model.placement import Placement
from ncp_ryu.model.request import Request
from ncp_ryu.placement.moves import Move, Resident

AT_ONCE = 32


class Moved(NamedTuple):
    """A move as users see it."""

    request: Request
    placement: Placement
    paths: list[list[str] | None]


class Residents(Mapping[str, Resident]):
    """The chains that may be moved now. It remembers the version that it gave of each.

    No function goes to the `avoided` hosts, and those on `forced` move whatever they lose.
    """

    def __init__(self, mover: Mover, avoided: Collection[str], forced: str | None = None) -> None:
        self.versions: dict[str, Version] = {}
        self._mover, self._avoided, self._forced = mover, avoided, forced
        self._known: dict[str, Resident] = {}

    def __getitem__(self, name: str) -> Resident:
        if name not in self._known:
            planner, version = self._mover.planner, self._mover.at_rest(name)
            if not version or not version.route:
                raise KeyError(name)
            request, placement = version.request, version.route.placement
            try:
                demand = planner.demand(request)
            except Refusal:
                raise KeyError(name) from None
            pinned = frozenset(at for at in request.pinned if placement.hosts[at] != self._forced)
            barred = frozenset([*self._avoided, *planner.barred(request)])
            self._known[name] = Resident(demand, placement, pinned, barred)
            self.versions[name] = version
        return self._known[name]

    def __iter__(self) -> Iterator[str]:
        return (name for name in list(self._mover.registry.chains) if name in self)

    def __len__(self) -> int:
        return sum(1 for _ in self)


class Mover:
    def __init__(
        self,
        loop: Loop,
        ledger: Ledger,
        registry: Registry,
        planner: Planner,
        rollout: Rollout,
        watch: Watch,
    ) -> None:
        self.ledger, self.registry, self.planner = ledger, registry, planner
        self._loop = loop
        self._rollout = rollout
        self._watch = watch

    def at_rest(self, name: str) -> Version | None:
        """The version of a chain that is active, and to which nothing is being done."""
        chain = self.registry.chains.get(name)
        if chain and self._rollout.is_free(name) and self._watch.catch_up(chain).state == "active":
            route = chain.version.route
            if route and self.ledger.held(name) == route.usage:
                return chain.version
        return None

    async def come_to_rest(self, names: Iterable[str]) -> None:
        for name in list(names):
            async with self._rollout.turn(name):
                pass
            await self._rollout.settled(name)

    def show(self, moves: Iterable[Move], residents: Residents) -> list[Moved]:
        """Those of the moves whose hosts and links are still there."""
        shown = []
        for name, placement in moves:
            with suppress(KeyError):
                paths = placement.paths(self.ledger, residents[name].demand)
                shown.append(Moved(residents.versions[name].request, placement, paths))
        return shown

    async def carry_out(
        self, moves: Iterable[Move], residents: Residents, why: str, sick: set[str]
    ) -> list[Moved]:
        """Make the moves in order, as many at once as fit. Gives those that were made.

        A host on which a function would not start is added to `sick`.
        """
        outcomes: list[tuple[Moved, Future[bool]]] = []
        running: list[Future[bool]] = []
        for move in self.show(moves, residents):
            while True:
                if len(running := [each for each in running if not each.done]) < AT_ONCE:
                    began: Future[bool] = Future(self._loop)
                    made = self._loop.spawn(self._make(move, residents.versions, why, sick, began))
                    await self._loop.either(began, made)
                    if began.done:
                        outcomes.append((move, made))
                        running.append(made)
                        break
                    if not running:
                        break
                await self._loop.either(*running)
        await settle(running)
        return [move for move, made in outcomes if made.result()]

    async def _make(
        self,
        move: Moved,
        versions: dict[str, Version],
        why: str,
        sick: set[str],
        began: Future[bool],
    ) -> bool:
        name = move.request.name
        old = versions[name]
        if self.at_rest(name) is not old or not sick.isdisjoint(move.placement.hosts):
            return False
        new = self.planner.follow(old.request, old.algorithm, old, move.placement)
        chain = self.registry.chains[name]
        began.resolve(True)
        try:
            async with self._rollout.turn(name):
                await self._rollout.change(chain, new, DRAIN + self.planner.delay(old))
        except GaveWay:
            self._rollout.discard(new)
        except Refusal as failure:
            sick.update(filter(None, [failure.data.get("host")]))
        else:
            versions[name] = new
            self.registry.events.emit("chain.moved", name=name, reason=why)
            self._watch.look_at(chain)
        await self._rollout.settled(name)
        return versions[name] is new
