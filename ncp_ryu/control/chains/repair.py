"""Mends one chain.

A broken chain keeps its instances if new paths will do. Otherwise the functions that lost their
host are placed again, and failing that, all of them. If nothing works the chain goes down.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

from ncp_ryu.control.base.loop import Future, Loop, settle
from ncp_ryu.control.base.version import Version
from ncp_ryu.control.chains.diagnosis import Fault, Severity
from ncp_ryu.control.chains.planner import Planner
from ncp_ryu.control.chains.quarantine import Attempts, Part
from ncp_ryu.control.chains.registry import Chain, Registry
from ncp_ryu.control.chains.rollout import Rollout
from ncp_ryu.control.network.endpoints import Endpoints
from ncp_ryu.errors import Refusal

DRAIN = 0.05
HOLD_OFF = 0.05
"""Seconds for switches to move their cached flows to a detour, before new rules keep them busy."""
SHUN = 10.0
"""Seconds that a chain keeps off a host where its function has failed twice or would not start."""

_NO_ROOM = ("no_capacity", "no_bandwidth")
_FIRST_FAULT = "; the first fault: "


class Repair:
    def __init__(
        self,
        loop: Loop,
        endpoints: Endpoints,
        registry: Registry,
        planner: Planner,
        rollout: Rollout,
    ) -> None:
        self._loop = loop
        self._endpoints = endpoints
        self._registry = registry
        self._planner = planner
        self._rollout = rollout
        self._changing: dict[Future[None], None] = {}
        self._troubles: WeakKeyDictionary[Chain, dict[str, float]] = WeakKeyDictionary()
        """By chain and host, when a function last failed there, or until when it is shunned."""

    def could_improve(self, chain: Chain) -> bool:
        """Whether a chain with no faults could be better off: it has lacked something till now."""
        return self._planner.could_improve(chain.version)

    async def mend(self, chain: Chain) -> None:
        """Give a chain a working route, leave it to wait, or take it down. Call in its turn."""
        if self._planner.is_on_detour(chain.version):
            await self._loop.sleep(HOLD_OFF)
        attempts = self._planner.attempts()
        try:
            await self._try_places(chain, attempts)
        except Refusal as refusal:
            faults = self._registry.review(chain)
            if not chain.version.route or (_is_broken(faults) and not _is_in_doubt(faults)):
                await self._take_down(chain, (attempts.failures or [refusal])[-1], faults)

    async def _try_places(self, chain: Chain, attempts: Attempts) -> None:
        waited = False
        while True:
            faults, old = self._registry.review(chain), chain.version
            harmless = all(fault.severity == Severity.DOUBT for fault in faults)
            if old.route and harmless and (faults or not self.could_improve(chain)):
                return
            if self._changing and faults and all(fault.shared for fault in faults):
                await settle(self._changing)  # if another chain gives way, this one need not
                continue
            suspects = {*attempts.suspects, *self._shun(chain, faults, attempts)}
            # While anything is in doubt the chain may be working, so its instances must stay.
            stay = _is_in_doubt(faults) or bool(old.route and not faults)
            try:
                new = await self._planner.plan(old.request, old.algorithm, old, suspects, stay=stay)
            except Refusal as no_place:
                if not (faults and self._changing and no_place.reason in _NO_ROOM) or waited:
                    raise
                await settle(self._changing)  # those chains hold two places for now
                waited = True
                continue
            try:
                why = faults[0].text if faults else None if old.route else "being placed again"
                await self._change(chain, new, why, faults)
            except Refusal as failure:
                if "host" in failure.data:
                    self._trouble(chain)[failure.data["host"]] = self._loop.now + SHUN
                attempts.failed(failure)
            else:
                attempts.succeeded(new)
                self._registry.events.counts["repairs"] += 1
                return

    async def _take_down(self, chain: Chain, refusal: Refusal, faults: list[Fault]) -> None:
        old = chain.version
        if old.route:
            first = faults[0].text
            reason = refusal.message + (_FIRST_FAULT + first if first != refusal.message else "")
        elif self._shunned(chain) and "host" not in refusal.data:
            reason = old.reason or ""  # there is no room only because its function failed there
        else:
            reason = refusal.message + "".join((old.reason or "").partition(_FIRST_FAULT)[1:])
        down = replace(self._endpoints.follow(old), route=None, reason=reason)
        if old.route or down.ends != old.ends or reason != old.reason:
            await self._change(chain, down, reason if old.route else None)

    def _shun(self, chain: Chain, faults: list[Fault], attempts: Attempts) -> list[Part]:
        """The hosts to avoid. One where a function has failed twice also becomes a suspect."""
        route, now = chain.version.route, self._loop.now
        hosts = dict(zip(route.instances, route.hosts)) if route else {}
        failed = {hosts[f.instance]: f.text for f in faults if f.instance and not attempts.failures}
        for host, text in failed.items():
            trouble = self._trouble(chain)
            if trouble.get(host, -SHUN) > now - SHUN:
                trouble[host], attempts.suspects[Part("host", host)] = now + SHUN, text
            else:
                trouble[host] = now
        return [Part("host", host) for host in self._shunned(chain)]

    def _shunned(self, chain: Chain) -> list[str]:
        trouble = self._troubles.get(chain, {})
        return [host for host, until in trouble.items() if until > self._loop.now]

    def _trouble(self, chain: Chain) -> dict[str, float]:
        return self._troubles.setdefault(chain, {})

    async def _change(
        self, chain: Chain, new: Version, why: str | None, faults: Sequence[Fault] = ()
    ) -> None:
        """Roll a repair out. A chain on a detour loses no packets, so its old lane may drain."""
        hurry = any(f.severity == Severity.BROKEN and f.detour_delay is None for f in faults)
        drain = DRAIN
        if not hurry and (delays := [f.detour_delay for f in faults if f.detour_delay is not None]):
            drain += self._planner.delay(chain.version) + sum(delays) / 1e9
        done: Future[None] = Future(self._loop)
        self._changing[done] = None
        self._registry.occupy(chain, why)
        if hurry:  # should we crash halfway, the broken version is not worth returning to
            self._registry.note(new)
        try:
            await self._rollout.change(chain, new, drain, repair=True, hurry=hurry)
        except Refusal:
            if hurry:
                self._registry.note(chain.version)
            raise
        finally:
            self._registry.occupy(chain, None)
            del self._changing[done]
            done.resolve(None)


def _is_broken(faults: list[Fault]) -> bool:
    return any(fault.severity == Severity.BROKEN for fault in faults)


def _is_in_doubt(faults: list[Fault]) -> bool:
    return any(fault.severity <= Severity.AVOID for fault in faults)
