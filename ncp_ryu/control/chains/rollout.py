"""The one way in which a chain changes: create, update, repair, go down, come back, delete.

1. Build the new version in the idle lane, and wait for its switches and functions.
2. Switch the entry rules over, and wait.
3. Commit. Up to here any failure returns to the old version, which is still whole.
4. Let packets drain from the old lane, then remove it.

The chain holds resources for both versions throughout, so there is always room to go back.

A chain has one idle lane, so its rollouts take turns. But repair never waits: when it asks for its
turn, a request's rollout goes back to the old version at once, and is made again afterwards.
"""

from __future__ import annotations

from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager, suppress
from typing import Any

from ncp_ryu.control.base.loop import Future, Loop, Turns, settle
from ncp_ryu.control.base.rules import Placed
from ncp_ryu.control.base.version import Version
from ncp_ryu.control.chains.holdings import Holdings
from ncp_ryu.control.chains.registry import Chain, Registry
from ncp_ryu.control.compile.foreign import overruled
from ncp_ryu.control.compile.guards import compile_common_guards, compile_stray_guards
from ncp_ryu.control.compile.steering import Steering, compile_rules
from ncp_ryu.control.network.endpoints import Endpoints
from ncp_ryu.control.reconcile.counters import Counters
from ncp_ryu.control.reconcile.flows import Flows
from ncp_ryu.errors import Refusal

DRAIN = 0.25
"""Seconds, beyond the delay of its links, that packets have to leave the old version of a chain."""


class GaveWay(Exception):
    """A rollout was undone so that a repair can run. Its new instances run on until `discard`."""


class Rollout:
    def __init__(
        self,
        loop: Loop,
        endpoints: Endpoints,
        flows: Flows,
        counters: Counters,
        holdings: Holdings,
        registry: Registry,
        cache_lag: float,
    ) -> None:
        """Open vSwitch answers a barrier up to `cache_lag` seconds before its cache follows."""
        self._loop = loop
        self._endpoints = endpoints
        self._flows = flows
        self._counters = counters
        self._holdings = holdings
        self._registry = registry
        self._cache_lag = cache_lag
        self._turns = Turns(loop)
        self._urgent: dict[str, Future[None]] = {}
        """For each chain that is being changed, a future that is done once a repair is waiting."""
        self._cleaning: dict[str, dict[Future[None], None]] = {}

    @asynccontextmanager
    async def turn(self, name: str, *, urgent: bool = False) -> AsyncIterator[None]:
        """Take the chain's lock. If it is free, this does not yield to other coroutines."""
        if urgent:
            self.hurry(name)
        async with self._turns.take(name):
            self._urgent[name] = Future(self._loop)
            try:
                yield
            finally:
                del self._urgent[name]

    def hurry(self, name: str) -> None:
        """Tell the rollout that holds a chain's lock that a repair is waiting."""
        if name in self._urgent:
            self._urgent[name].resolve(None)

    def is_free(self, name: str) -> bool:
        return self._turns.is_free(name)

    def restore(self, version: Version) -> None:
        """Want a stored chain again, exactly as it was."""
        name = version.request.name
        self._holdings.restore(version)
        self._holdings.wire(name, version, watching=None)
        self._counters.follow(version)
        self._want(name, compile_rules(version).all)

    async def change(
        self, chain: Chain, new: Version, drain: float, *, repair: bool = False, hurry: bool = False
    ) -> None:
        """Put `new` in force, or refuse and leave the chain as it is. `new` is reserved at once.

        A repair does not wait for the store. `hurry` is for one whose packets are being lost.
        """
        name, old = chain.name, None if chain.version is new else chain.version
        before, after = compile_rules(old), compile_rules(new)
        if found := overruled(new, self._flows.rivals):
            if not repair:  # the user may just have removed it, and the next attempt should know
                await self._flows[found[0]].look_for_foreign_rules()
            raise Refusal("switch_error", found[1], {"switch": found[0]})
        self._holdings.reserve(new)
        yields, switched = bool(old) and not repair, False
        try:
            if new.route:
                reads = self._flows.read_first(new.route.switches)
                if reads and not repair:
                    await self._wait(name, settle(reads), yields)
                await self._build(before, after, yields, hurry)
            switched = True
            touched = self._want(name, _handover(before, after, keep_old_entries=True))
            await self._wait(name, self._confirm_entries(new, touched), yields)
            if not repair:
                await self._registry.write(name, new)
        except Exception as error:
            if switched:
                await self._flows.drain(self._want(name, _handover(after, before, True)))
                await self._empty_lane(name, after, before, drain)
            self._settle_on(name, before, None if isinstance(error, GaveWay) else new)
            raise
        self._registry.commit(chain, new, stored=not repair)
        self._counters.follow(new)
        self.guard(chain)
        if old:
            await self._empty_lane(name, before, after, drain)
            freed = self._settle_on(name, after, old, self._counters.retire(old, new))
            if old.route:
                freed.then(self._registry.freed)
            with suppress(GaveWay):
                await self._wait(name, settle([freed]))

    async def amend(self, chain: Chain, new: Version) -> None:
        """Put a version in force that has the same route as the old one, or like it has none."""
        old = chain.version
        await self._registry.write(chain.name, new)
        self._registry.commit(chain, new, stored=True)
        self._holdings.restore(new)
        self._counters.follow(new)
        self.guard(chain)
        self._settle_on(chain.name, compile_rules(new), old)

    async def remove(self, chain: Chain, drain: float) -> None:
        name, before, after = chain.name, compile_rules(chain.version), compile_rules(None)
        await self._flows.drain(self._want(name, _handover(before, after, keep_old_entries=True)))
        await self._empty_lane(name, before, after, drain)
        self._counters.forget(chain.version)
        self._settle_on(name, after, chain.version).then(self._registry.freed)

    def discard(self, version: Version) -> None:
        """Free what a version holds that is not in force."""
        self._clean_up(version.request.name, self._free(version, None, set()))

    async def settled(self, name: str) -> None:
        """Wait until nothing is left of a chain's earlier versions."""
        await settle(self._cleaning.get(name, ()))

    def guard(self, chain: Chain) -> None:
        """Drop a chain's packets at the switches where its endpoints are, once one has moved.

        Ordinary forwarding learns the new port before the chain is repaired. Without these guards,
        the chain's packets could reach the endpoint that way, past its functions.
        """
        guards = []
        if self._registry.holds(chain):
            moved = self._endpoints.follow(chain.version)
            if moved.ends != chain.version.ends:
                guards = compile_stray_guards(moved)
        self._flows.want(("guards", chain.name), guards)

    async def _build(self, before: Steering, after: Steering, yields: bool, hurry: bool) -> None:
        new = after.version
        assert new
        name, old = new.request.name, [before.version] if before.version else []
        touched = self._want(name, before.all + after.paths)
        rules = self._loop.spawn(self._confirm(new, touched, 0 if hurry else self._cache_lag))
        if yields:  # the idle lane of shared instances stays fit for a repair while new ones start
            await self._wait(name, settle(self._holdings.wire(name, *old, watching=new)))
            self._holdings.check_running(new)
        starts = self._holdings.wire(name, *old, new, watching=new)
        await self._wait(name, settle([rules, *starts]), yields)
        self._holdings.check_running(new)
        rules.result()

    async def _confirm(self, version: Version, touched: set[str], lag: float) -> None:
        """Wait for the switches. Refused unless those on the version's route hold its rules."""
        switches = version.route.switches if version.route else []
        refusal = await settle([self._flows[switch].confirm() for switch in switches])
        await self._flows.drain(touched.difference(switches))
        if refusal:
            raise refusal
        if complaint := self._flows.complaint([("chain", version.request.name), "fixed"], switches):
            raise Refusal("switch_error", complaint[1], {"switch": complaint[0]})
        if lag and switches:
            await self._loop.sleep(lag)

    async def _confirm_entries(self, version: Version, touched: set[str]) -> None:
        """A switch that stood still while we waited for its cache is then waited for again."""
        await self._confirm(version, touched, self._cache_lag)
        await self._flows.barrier(touched)

    async def _empty_lane(self, name: str, before: Steering, after: Steering, drain: float) -> None:
        async def let_drain(touched: set[str]) -> None:
            await self._flows.drain(touched)
            await self._loop.sleep(max(drain, self._cache_lag))

        if before.version and before.version.route:
            with suppress(GaveWay):
                await self._wait(name, let_drain(self._want(name, _handover(before, after, False))))

    def _settle_on(
        self, name: str, kept: Steering, gone: Version | None, counted: Future[None] | None = None
    ) -> Future[None]:
        """Keep only the version `kept`, and in the background free what `gone` holds."""
        touched = self._want(name, kept.all)
        answers = self._holdings.wire(name, *filter(None, [kept.version]), watching=kept.version)

        async def finish() -> None:
            if gone:
                await self._free(gone, counted, touched)
            await settle(answers)

        return self._clean_up(name, finish())

    async def _free(
        self, version: Version, counted: Future[None] | None, touched: set[str]
    ) -> None:
        if counted:
            await counted
        stops = self._holdings.stop(version)
        await self._flows.drain(touched)
        await settle(stops)
        await self._flows.drain(self._holdings.release(version))

    def _clean_up(self, name: str, work: Coroutine[Any, Any, None]) -> Future[None]:
        def done() -> None:
            del self._cleaning[name][task]
            if not self._cleaning[name]:
                del self._cleaning[name]

        task = self._loop.spawn(work)
        self._cleaning.setdefault(name, {})[task] = None
        task.then(done)
        return task

    async def _wait(
        self, name: str, work: Coroutine[Any, Any, object], yields: bool = True
    ) -> None:
        """With `yields`, stop waiting when a repair wants its turn, and raise GaveWay."""
        if not yields:
            await work
            return
        task = self._loop.spawn(work)
        await self._loop.either(task, self._urgent[name])
        if not task.done:
            raise GaveWay
        task.result()

    def _want(self, name: str, items: list[Placed]) -> set[str]:
        return self._flows.want(("chain", name), items)


def _handover(before: Steering, after: Steering, keep_old_entries: bool) -> list[Placed]:
    """Both lanes, with packets entering the new one."""
    old, new, entries, guards = before.version, after.version, after.entries, after.guards
    if keep_old_entries and not (new and not new.route):
        # Old entries go only once their guards have gone or new entries stand, so no gap opens.
        entries = before.entries + entries
    if old and old.route and new and new.route:
        guards = compile_common_guards(old, new)
    return [*before.paths, *after.paths, *entries, *guards]
