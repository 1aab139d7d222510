"""Mends the chains that a change in the network touches, and only those.

A broken chain keeps its instances if new paths will do. Otherwise the functions that lost their
host are placed again, and failing that, all of them. If nothing works the chain goes down, and is
tried again whenever the network gains something, and every few seconds besides.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

from ncp_ryu.control.base.changes import Changed, Changes
from ncp_ryu.control.base.events import Events
from ncp_ryu.control.base.loop import Future, Loop, Timer, Turns, settle
from ncp_ryu.control.chains.diagnosis import Fault, Severity
from ncp_ryu.control.chains.planner import Planner
from ncp_ryu.control.chains.registry import Chain, Registry
from ncp_ryu.control.chains.rollout import Rollout
from ncp_ryu.control.compile.steering import compile_rules
from ncp_ryu.control.network.endpoints import Endpoint, Endpoints
from ncp_ryu.control.network.topology import ComputeHost, Port, Switch
from ncp_ryu.control.reconcile.flows import Flows
from ncp_ryu.control.store.records import Version
from ncp_ryu.control.store.sqlite import Store
from ncp_ryu.errors import Refusal

DRAIN = 0.05
ATTEMPTS = 3
REVIEWS_PER_SECOND = 2000
RETRY_INTERVAL = 5.0
SHUN = 10.0
"""Seconds that a chain keeps off a host where its function has failed twice or would not start."""

_NO_ROOM = ("no_capacity", "no_bandwidth")
_FIRST_FAULT = "; the first fault: "


class Repair:
    def __init__(
        self,
        loop: Loop,
        events: Events,
        store: Store,
        changes: Changes,
        endpoints: Endpoints,
        flows: Flows,
        registry: Registry,
        planner: Planner,
        rollout: Rollout,
        turns: Turns,
    ) -> None:
        self._loop = loop
        self._events = events
        self._changes = changes
        self._store = store
        self._endpoints = endpoints
        self._flows = flows
        self._registry = registry
        self._planner = planner
        self._rollout = rollout
        self._turns = turns
        self._troubles: WeakKeyDictionary[Chain, dict[str, float]] = WeakKeyDictionary()
        self._doubted: dict[Chain, None] = {}
        self._rest_until = 0.0
        self._queued: set[Chain] = set()
        self._changing: dict[Future[None], None] = {}
        self._retry = Timer()
        self._retry_at = float("inf")

    def switch_changed(self, switch: Switch) -> None:
        self._changed(f"switch {switch.name}")

    def port_changed(self, port: Port) -> None:
        self._changed(f"port {port}")

    def host_changed(self, host: ComputeHost) -> None:
        self._changed(f"host {host.name}")

    def endpoint_changed(self, endpoint: Endpoint) -> None:
        self._changed(f"endpoint {endpoint.ip}")
        for chain in self._registry.depending_on(f"endpoint {endpoint.ip}"):
            self.guard(chain)

    def address_overdue(self, ip: str) -> None:
        self._changed(f"endpoint {ip}", retry=False)

    def flows_changed(self, switch: str) -> None:
        self._changed(f"switch {switch}", retry=False)

    def chain_changed(self, name: str) -> None:
        chain = self._registry.chains.get(name)
        if chain and chain.state == "active":
            self.look_at(chain)
        elif chain:
            if not self._doubted:
                self._loop.later(max(0, self._rest_until - self._loop.now), self._look_at_doubted)
            self._doubted[chain] = None

    def look_at(self, chain: Chain) -> None:
        """Update a chain's state now, and mend it if need be."""
        if self._registry.holds(chain):
            faults = self._registry.review(chain)
            if faults and faults[0].severity > Severity.DOUBT:
                self._queue(chain)
            elif chain.state == "down":
                self._retry_within(RETRY_INTERVAL)

    def guard(self, chain: Chain) -> None:
        """Guard an endpoint's new switch before any ordinary rule leads there, and until the chain
        has followed. That can take a while, for its other end may be moving too."""
        guards = []
        if self._registry.holds(chain):
            moved = self._at_present_ends(chain.version)
            if moved.ends != chain.version.ends:
                guards = compile_rules(moved).guards
        self._flows.want(("guards", chain.name), guards)

    def catch_up(self, chain: Chain) -> Chain:
        """Have a chain's state reflect all that is known, so that it can be shown."""
        if chain in self._doubted:
            self.look_at(chain)
        return chain

    def retry_soon(self) -> None:
        """Something changed that may give a chain that is down a place."""
        if self._registry.down:
            self._retry_within(max(0.02, len(self._registry.down) / 2000))

    def _changed(self, key: str, *, retry: bool = True) -> None:
        for chain in self._registry.depending_on(key):
            self._changes.mark(Changed.CHAIN, chain.name)
        if retry:
            self.retry_soon()

    def _look_at_doubted(self) -> None:
        """After a restart each switch that returns touches thousands of chains, so pace these."""
        doubted, self._doubted = self._doubted, {}
        self._rest_until = self._loop.now + len(doubted) / REVIEWS_PER_SECOND
        for chain in doubted:
            self.look_at(chain)

    def _retry_within(self, delay: float) -> None:
        if self._loop.now + delay < self._retry_at:
            self._retry.cancel()
            self._retry_at = self._loop.now + delay
            self._retry = self._loop.later(delay, self._retry_all)

    def _retry_all(self) -> None:
        self._retry_at = float("inf")
        for chain in self._registry.down:
            self._queue(chain)

    def _queue(self, chain: Chain) -> None:
        if chain not in self._queued:
            self._queued.add(chain)
            self._loop.spawn(self._attend(chain))

    async def _attend(self, chain: Chain) -> None:
        async with self._turns.take(chain.name):
            self._queued.discard(chain)
            if not self._registry.holds(chain):
                return
            before = chain.version.route
            try:
                await self._mend(chain)
            except Refusal as refusal:
                await self._take_down(chain, refusal)
            if chain.version.route is not before:
                self.look_at(chain)
                self.retry_soon()
            else:
                self._registry.review(chain)
                if chain.state == "down":
                    self._retry_within(RETRY_INTERVAL)

    async def _mend(self, chain: Chain) -> None:
        """Give a chain a working route, or leave it to wait. Refused if it must be down."""
        failures: list[Refusal] = []
        waited = False
        while len(failures) < ATTEMPTS:
            faults = self._registry.review(chain)
            if chain.version.route and all(f.severity == Severity.DOUBT for f in faults):
                return
            if self._changing and faults and all(fault.shared for fault in faults):
                await settle(self._changing)  # if another chain gives way, this one need not
                continue
            # While anything is in doubt the chain may be working, so its instances must stay.
            patient = any(fault.severity < Severity.BROKEN for fault in faults)
            try:
                new = await self._plan(chain, faults, patient)
            except Refusal as no_place:
                if faults and self._changing and not waited and no_place.reason in _NO_ROOM:
                    await settle(self._changing)  # those chains hold two places for now
                    waited = True
                    continue
                if patient:
                    return
                raise (failures or [no_place])[-1] from None
            try:
                why = faults[0].text if faults else "being placed again"
                broken = any(fault.severity == Severity.BROKEN for fault in faults)
                await self._change(chain, new, why, hurry=broken)
            except Refusal as failure:
                failures.append(failure)
                if "host" in failure.data:
                    self._trouble(chain)[failure.data["host"]] = self._loop.now + SHUN
            else:
                self._events.counts["repairs"] += 1
                return
        raise failures[-1]

    async def _take_down(self, chain: Chain, refusal: Refusal) -> None:
        old = chain.version
        if old.route:
            faults = self._registry.review(chain)
            reason = refusal.message + (_FIRST_FAULT + faults[0].text if faults else "")
        elif self._shunned(chain) and "host" not in refusal.data:
            reason = old.reason or ""  # there is no room only because its function failed there
        else:
            reason = refusal.message + "".join((old.reason or "").partition(_FIRST_FAULT)[1:])
        down = replace(self._at_present_ends(old), route=None, reason=reason)
        if old.route or down.ends != old.ends:
            await self._change(chain, down, reason if old.route else None)
        elif reason != old.reason:
            await self._commit(chain, down)

    async def _plan(self, chain: Chain, faults: list[Fault], patient: bool) -> Version:
        old, now = chain.version, self._loop.now
        failed = {fault.instance for fault in faults if fault.instance}
        instances = zip(old.route.hosts, old.route.instances) if old.route else ()
        for host in {host for host, number in instances if number in failed}:
            again = self._trouble(chain).get(host, -SHUN) > now - SHUN
            self._trouble(chain)[host] = now + SHUN if again else now
        shunned = self._shunned(chain)
        return await self._planner.plan(
            old.request, old.algorithm, old, failed=failed, shunned=shunned, stay=patient
        )

    def _trouble(self, chain: Chain) -> dict[str, float]:
        """When one of a chain's functions last failed, by host."""
        return self._troubles.setdefault(chain, {})

    def _shunned(self, chain: Chain) -> list[str]:
        return [host for host, until in self._trouble(chain).items() if until > self._loop.now]

    def _at_present_ends(self, version: Version) -> Version:
        source, destination = (
            known.end if (known := self._endpoints.by_ip.get(ip)) else end
            for ip, end in zip((version.request.source, version.request.destination), version.ends)
        )
        return replace(version, ends=(source, destination))

    async def _change(
        self, chain: Chain, new: Version, why: str | None, *, hurry: bool = False
    ) -> None:
        done: Future[None] = Future(self._loop)
        self._changing[done] = None
        self._registry.occupy(chain, why)
        if hurry:  # should we crash halfway, the broken version is not worth returning to
            self._store.note(Version, chain.name, new, delay=0)
        try:
            commit = partial(self._commit, chain, new)
            await self._rollout.change(chain.name, chain.version, new, commit, DRAIN, hurry=hurry)
        except Refusal:
            self._store.note(Version, chain.name, chain.version, delay=0)
            raise
        finally:
            self._registry.occupy(chain, None)
            del self._changing[done]
            done.resolve(None)

    async def _commit(self, chain: Chain, new: Version) -> None:
        self._registry.replace(chain, new)
        self._store.note(Version, chain.name, new, delay=0)
        self.guard(chain)
