"""What users can ask for: plan, create, update and delete a chain.

Admission (check, place, reserve) runs without a pause, so concurrent requests cannot overbook.
Waiting for switches and agents happens afterwards, and holds up only requests for the same name.
"""

from __future__ import annotations

import time

from ncp_ryu.control.base.events import Events
from ncp_ryu.control.base.loop import Loop, Turns, settle
from ncp_ryu.control.chains.diagnosis import Diagnosis
from ncp_ryu.control.chains.matches import Matches
from ncp_ryu.control.chains.planner import Planner
from ncp_ryu.control.chains.registry import Chain, Registry
from ncp_ryu.control.chains.repair import Repair
from ncp_ryu.control.chains.rollout import Rollout
from ncp_ryu.control.network.endpoints import Endpoints
from ncp_ryu.control.reconcile.counters import Counters
from ncp_ryu.control.store.records import Version
from ncp_ryu.control.store.sqlite import Store
from ncp_ryu.errors import Refusal, nearest
from ncp_ryu.model.request import Request
from ncp_ryu.placement import algorithms

MAX_CHAINS = 100_000
DRAIN = 0.25
"""Seconds, beyond the delay of its links, that packets have to leave the old version of a chain."""
DELETE_DRAIN = 0.03
NAT_SEARCH = (0.2,)
"""How long a machine that has not spoken has to defend an address that a NAT asks for."""


class Chains:
    def __init__(
        self,
        loop: Loop,
        events: Events,
        store: Store,
        endpoints: Endpoints,
        matches: Matches,
        counters: Counters,
        diagnosis: Diagnosis,
        registry: Registry,
        planner: Planner,
        rollout: Rollout,
        repair: Repair,
        turns: Turns,
        algorithm: str,
    ) -> None:
        self._loop = loop
        self._events = events
        self._store = store
        self._endpoints = endpoints
        self._matches = matches
        self._counters = counters
        self._diagnosis = diagnosis
        self._registry = registry
        self._planner = planner
        self._rollout = rollout
        self._repair = repair
        self._turns = turns
        self._algorithm = algorithm

    def recall(self) -> None:
        for version in self._store.take(Version).values():
            self._counters.open(version.number)
            self._rollout.restore(version)
            chain = self._registry.add(version)
            self._repair.guard(chain)
            self._repair.look_at(chain)

    def all(self) -> list[Chain]:
        return [self._repair.catch_up(chain) for _, chain in sorted(self._registry.chains.items())]

    def get(self, name: str) -> Chain:
        chains = self._registry.chains
        if name not in chains:
            hint = nearest(name, chains) if len(chains) < 1000 else ""
            raise Refusal("not_found", f"there is no chain {name!r}{hint}")
        return self._repair.catch_up(chains[name])

    async def plan(self, request: Request) -> Chain:
        async with self._turns.take(request.name):
            twin = self._twin(request)
            return twin or Chain(await self._admit(request, None), "planned")

    async def create(self, request: Request) -> Chain:
        async with self._turns.take(request.name):
            if twin := self._twin(request):
                return twin
            new = await self._admit(request, None)
            if len(self._registry.chains) >= MAX_CHAINS:
                raise Refusal("busy", f"there are {MAX_CHAINS} chains already; delete some")
            chain = self._registry.add(new, busy="being created")
            self._counters.open(new.number)
            try:
                await self._change(chain, None, new)
            except Exception:
                self._forget(chain)
                raise
            return chain

    async def update(self, request: Request) -> Chain:
        async with self._turns.take(request.name):
            chain = self.get(request.name)
            if chain.version.request != request:
                await self._change(chain, chain.version, await self._admit(request, chain.version))
                self._events.emit("chain.updated", name=chain.name)
                self._repair.retry_soon()
            return chain

    async def delete(self, name: str) -> Chain:
        async with self._turns.take(name):
            chain = self.get(name)
            await self._store.write(Version, name, None)
            self._registry.doom(chain)
            await self._rollout.change(name, chain.version, None, None, DELETE_DRAIN)
            self._forget(chain)
            self._registry.show(chain, "deleted", None)
            return chain

    def _twin(self, request: Request) -> Chain | None:
        """The chain that this very request made before."""
        if request.name not in self._registry.chains:
            return None
        chain = self.get(request.name)
        if chain.version.request != request:
            raise Refusal(
                "exists",
                f"a different chain is named {request.name!r}; update it, or choose another name",
            )
        return chain

    async def _admit(self, request: Request, old: Version | None) -> Version:
        algorithm = request.algorithm or (old and old.algorithm) or self._algorithm
        algorithms.check(algorithm)
        self._planner.check_types(request)
        searches = [self._endpoints.find(ip) for ip in (request.source, request.destination)]
        searches += [
            self._endpoints.find(address, NAT_SEARCH)
            for address in set(request.nat_addresses)
            if not self._matches.nat_number(address)
        ]
        await settle([self._loop.spawn(search) for search in searches])
        self._matches.check(request)
        began = time.perf_counter()  # only to measure; no decision depends on it
        try:
            new = await self._planner.plan(request, algorithm, old)
        except Refusal as refusal:
            if algorithm == "mini" and self._planner.joint_could_place(request):
                hint = '. The algorithm joint can place this chain: set "algorithm" to "joint"'
                raise Refusal(refusal.reason, refusal.message + hint, {"try": "joint"}) from None
            raise
        finally:
            self._events.decided((algorithm, time.perf_counter() - began))
        if algorithm not in algorithms.QUICK:
            self._matches.check(request)  # others were admitted while it was thinking
        return new

    async def _change(self, chain: Chain, old: Version | None, new: Version) -> None:
        async def commit() -> None:
            await self._store.write(Version, chain.name, new)
            self._registry.replace(chain, new)
            self._repair.guard(chain)
            self._repair.look_at(chain)

        drain = DRAIN + (self._diagnosis.delay(old.route) / 1e9 if old and old.route else 0)
        await self._rollout.change(chain.name, old, new, commit, drain)
        self._registry.occupy(chain, None)
        self._repair.look_at(chain)

    def _forget(self, chain: Chain) -> None:
        self._registry.remove(chain)
        self._repair.guard(chain)
        self._counters.close(chain.version.number)
        self._repair.retry_soon()
