"""What users can ask for: plan, create, update and delete a chain.

Admission (check, place, reserve) runs without a pause, so concurrent requests cannot overbook.
Waiting for switches and agents happens afterwards, and holds up only requests for the same name.
"""

from __future__ import annotations

import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from weakref import WeakSet

from ncp_ryu.control.base.loop import Loop, Turns
from ncp_ryu.control.base.version import Version
from ncp_ryu.control.chains.mover import Moved
from ncp_ryu.control.chains.packing import Packing, Room
from ncp_ryu.control.chains.planner import Planner
from ncp_ryu.control.chains.quarantine import MOST_ATTEMPTS, Attempts
from ncp_ryu.control.chains.registry import Chain, Registry
from ncp_ryu.control.chains.rollout import DRAIN, GaveWay, Rollout
from ncp_ryu.control.chains.watch import Watch
from ncp_ryu.control.network.topology import Topology
from ncp_ryu.control.reconcile.flows import Flows
from ncp_ryu.errors import Refusal, nearest
from ncp_ryu.model.config import Config
from ncp_ryu.model.request import Request
from ncp_ryu.placement import algorithms
from ncp_ryu.placement.room import LACKS

MAX_CHAINS = 100_000
MOST_INTERRUPTIONS = 8
MOST_ROOMS = 3
"""How often room is made for one request, if others keep taking it."""
DELETE_DRAIN = 0.03

_MAY_RETURN = ("unknown_endpoint", "no_route", "no_capacity", "no_bandwidth", "too_slow")


class Unreadable(NamedTuple):
    """A stored chain of which only the name is known."""

    name: str
    state: str
    reason: str | None


class Answer(NamedTuple):
    chain: Chain
    moves: list[Moved] | None = None
    """Of other chains, if room was made."""


class Chains:
    def __init__(
        self,
        loop: Loop,
        topology: Topology,
        flows: Flows,
        registry: Registry,
        planner: Planner,
        rollout: Rollout,
        watch: Watch,
        packing: Packing,
        config: Config,
    ) -> None:
        self.recalled: WeakSet[Chain] = WeakSet()
        self._loop = loop
        self._topology = topology
        self._flows = flows
        self._registry = registry
        self._planner = planner
        self._rollout = rollout
        self._watch = watch
        self._packing = packing
        self._config = config
        self._returning = True
        self._turns = Turns(loop)

    def recall(self) -> None:
        self._flows.spare_unknown_guards(bool(self._registry.unreadable))
        for chain in self._registry.recall():
            self.recalled.add(chain)
            self._rollout.restore(chain.version)
            self._rollout.guard(chain)
            self._watch.recalled(chain)

    def all(self) -> list[Chain | Unreadable]:
        return [
            self.find(name) for name in sorted({*self._registry.chains, *self._registry.unreadable})
        ]

    def find(self, name: str) -> Chain | Unreadable:
        chains = self._registry.chains
        if name in chains:
            return self._watch.catch_up(chains[name])
        if cause := self._registry.unreadable.get(name):
            reason = f"its stored record cannot be read ({cause}); update the chain or delete it"
            return Unreadable(name, "down", reason)
        hint = nearest(name, chains) if len(chains) < 1000 else ""
        raise Refusal("not_found", f"there is no chain {name!r}{hint}")

    def get(self, name: str) -> Chain:
        chain = self.find(name)
        if isinstance(chain, Unreadable):
            raise Refusal("not_found", f"chain {name!r} is down: {chain.reason}")
        return chain

    async def plan(self, request: Request) -> Answer:
        async with self._turns.take(request.name):
            if twin := self._twin(request):
                return Answer(twin)
            return await self._once_the_network_is_back(partial(self._try_out, request))

    async def create(self, request: Request) -> Answer:
        async with self._turns.take(request.name):
            twin = self._twin(request)
            return Answer(twin) if twin else await self._establish(request, None)

    async def update(self, request: Request) -> Answer:
        async with self._turns.take(request.name):
            chain = self.find(request.name)
            if isinstance(chain, Unreadable):
                answer = await self._establish(request, None)
                self._forget_unreadable(request.name)
            elif chain.version.request == request:
                return Answer(chain)
            elif _differ_only_in_policy(chain.version.request, request):
                answer = await self._set_policy(chain, request)
            else:
                answer = await self._establish(request, chain)
            self._registry.events.emit("chain.updated", name=request.name)
            return answer

    async def delete(self, name: str) -> Chain | Unreadable:
        async with self._turns.take(name), self._rollout.turn(name):
            chain = self.find(name)
            await self._registry.write(name, None)
            if isinstance(chain, Unreadable):
                self._forget_unreadable(name)
                self._registry.events.emit("chain.deleted", name=name)
                return Unreadable(name, "deleted", None)
            self._registry.occupy(chain, "being deleted", at_once=True)
            await self._rollout.remove(chain, DELETE_DRAIN)
            await self._rollout.settled(name)
            self._forget(chain)
            self._registry.show(chain, "deleted", None)
            return chain

    def _twin(self, request: Request) -> Chain | None:
        """The existing chain, if this request repeats the one that made it."""
        if (
            request.name not in self._registry.chains
            and request.name not in self._registry.unreadable
        ):
            return None
        chain = self.find(request.name)
        if isinstance(chain, Unreadable) or chain.version.request != request:
            raise Refusal(
                "exists",
                f"a different chain is named {request.name!r}; update it, or choose another name",
            )
        return chain

    async def _try_out(self, request: Request) -> Answer:
        algorithm, attempts = await self._look_into(request, None), self._planner.attempts()
        try:
            return Answer(Chain(await self._plan(request, algorithm, None, attempts), "planned"))
        except Refusal as refusal:
            room = self._find_room(refusal, request, algorithm, None, set())
        moves = self._packing.mover.show(room.moves, room.residents)
        return Answer(Chain(room.version, "planned"), moves)

    async def _establish(self, request: Request, chain: Chain | None) -> Answer:
        """Place a request and roll it out, as a new chain or as a chain's next version."""
        try:
            answer = await self._once_the_network_is_back(
                partial(self._keep_trying, request, chain)
            )
        except Exception:  # not `finally`, for a coroutine that is being closed may not wait
            await self._rollout.settled(request.name)
            raise
        await self._rollout.settled(request.name)
        return answer

    async def _once_the_network_is_back(self, place: Callable[[], Awaitable[Answer]]) -> Answer:
        """Just after a restart, wait for a missing switch or host to reconnect before refusing."""
        while self._returning and self._topology.is_returning:
            try:
                return await place()
            except Refusal as refusal:
                unknown_type = str(refusal.data.get("field")).endswith(".type")
                if refusal.reason not in _MAY_RETURN and not unknown_type:
                    raise
            await self._loop.sleep(0.1)
        self._returning = False
        return await place()

    async def _keep_trying(self, request: Request, chain: Chain | None) -> Answer:
        algorithm = await self._look_into(request, chain)
        name, attempts = request.name, self._planner.attempts()
        begun: Version | None = None
        moves: list[Moved] | None = None
        try:
            for _ in range(MOST_INTERRUPTIONS + MOST_ATTEMPTS):
                while not self._rollout.is_free(name):
                    async with self._rollout.turn(name):
                        pass
                old = chain.version if chain else None
                try:
                    new = await self._plan(request, algorithm, old, attempts, begun)
                except Refusal as refusal:
                    moves = moves or []
                    new = await self._make_room(refusal, request, algorithm, old, moves)
                if not self._rollout.is_free(name) or (chain and chain.version is not old):
                    continue  # a repair came while a slow algorithm was thinking
                try:
                    async with self._rollout.turn(name):
                        chain = await (self._replace(chain, new) if chain else self._add(new))
                except GaveWay:
                    if begun:
                        self._rollout.discard(begun)
                    begun = new
                except Refusal as failure:
                    attempts.failed(failure)
                else:
                    attempts.succeeded(new)
                    return Answer(chain, moves)
            raise Refusal("busy", f"chain {name!r} keeps needing repair; try again")
        finally:
            if begun:
                self._rollout.discard(begun)

    async def _make_room(
        self,
        refusal: Refusal,
        request: Request,
        algorithm: str,
        old: Version | None,
        moves: list[Moved],
    ) -> Version:
        """Move other chains, and add those to `moves`. If that cannot help, the refusal stands."""
        sick: set[str] = set()
        for _ in range(MOST_ROOMS):
            room = self._find_room(refusal, request, algorithm, old, sick)
            why = f"room for {request.name}"
            moves += await self._packing.mover.carry_out(room.moves, room.residents, why, sick)
            assert room.version.route
            with suppress(Refusal):
                return self._planner.follow(request, algorithm, old, room.version.route.placement)
        raise refusal

    def _find_room(
        self,
        refusal: Refusal,
        request: Request,
        algorithm: str,
        old: Version | None,
        sick: set[str],
    ) -> Room:
        wanted = self._config.make_room if request.make_room is None else request.make_room
        if not wanted or refusal.reason not in LACKS:
            raise refusal
        if room := self._packing.find_room(request, algorithm, old, sick):
            return room
        message = f"{refusal.message}; no moves of other chains were found that make room"
        raise Refusal(refusal.reason, message, refusal.data)

    async def _look_into(self, request: Request, chain: Chain | None) -> str:
        """Check a request's algorithm, types and endpoints. Gives the algorithm's name."""
        algorithm = request.algorithm or (
            chain.version.algorithm if chain else self._config.algorithm
        )
        algorithms.check(algorithm)
        await self._planner.look_into(request)
        return algorithm

    async def _plan(
        self,
        request: Request,
        algorithm: str,
        old: Version | None,
        attempts: Attempts,
        begun: Version | None = None,
    ) -> Version:
        began = time.perf_counter()  # only to measure; no decision depends on it
        try:
            return await self._planner.plan(request, algorithm, old, attempts.suspects, begun=begun)
        except Refusal as refusal:
            if attempts.failures:  # it had a place, so what happened there is the cause
                raise attempts.failures[-1] from None
            placing = refusal.reason != "overlap" and algorithm == "mini"
            if placing and self._planner.joint_could_place(request):
                hint = '. The algorithm joint can place this chain: set "algorithm" to "joint"'
                raise Refusal(refusal.reason, refusal.message + hint, {"try": "joint"}) from None
            raise
        finally:
            self._registry.events.decided((algorithm, time.perf_counter() - began))

    async def _add(self, version: Version) -> Chain:
        if len(self._registry.chains) >= MAX_CHAINS:
            raise Refusal("busy", f"there are {MAX_CHAINS} chains already; delete some")
        chain = self._registry.add(version, busy="being created")  # no event: it may be refused
        try:
            await self._rollout.change(chain, version, DRAIN)
        except Exception:
            self._forget(chain)
            raise
        self._registry.occupy(chain, None)
        self._watch.look_at(chain)
        return chain

    async def _replace(self, chain: Chain, new: Version) -> Chain:
        await self._rollout.change(chain, new, DRAIN + self._planner.delay(chain.version))
        self._watch.look_at(chain)
        return chain

    async def _set_policy(self, chain: Chain, request: Request) -> Answer:
        """This needs no placement, so it works while the chain has none."""
        async with self._rollout.turn(chain.name):
            await self._rollout.amend(chain, replace(chain.version, request=request))
        await self._rollout.settled(chain.name)
        return Answer(chain)

    def _forget(self, chain: Chain) -> None:
        self._registry.remove(chain)
        self._rollout.guard(chain)

    def _forget_unreadable(self, name: str) -> None:
        del self._registry.unreadable[name]
        if not self._registry.unreadable:
            self._flows.spare_unknown_guards(False)


def _differ_only_in_policy(old: Request, new: Request) -> bool:
    policy = {name: getattr(new, name) for name in ("on_failure", "movable", "make_room")}
    return old.model_copy(update=policy) == new
