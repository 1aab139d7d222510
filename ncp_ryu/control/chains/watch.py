"""Finds the chains that a change in the network touches, and has those mended that need it.

A chain that is still not well afterwards *waits*. It is tried again whenever the network gains
something, and every few seconds besides.
"""

from __future__ import annotations

from functools import partial

from ncp_ryu.control.base.changes import Changed, Changes
from ncp_ryu.control.base.loop import Loop, Timer
from ncp_ryu.control.base.version import Address
from ncp_ryu.control.chains.diagnosis import Diagnosis, Fault, Severity
from ncp_ryu.control.chains.registry import Chain, Registry
from ncp_ryu.control.chains.repair import Repair
from ncp_ryu.control.chains.rollout import Rollout
from ncp_ryu.control.network.parts import ComputeHost, Port, Switch

REVIEWS_PER_SECOND, REVIEWS_AT_ONCE = 2000, 200
RETRY_INTERVAL = 5.0


class Watch:
    def __init__(
        self,
        loop: Loop,
        changes: Changes,
        diagnosis: Diagnosis,
        registry: Registry,
        rollout: Rollout,
        repair: Repair,
    ) -> None:
        self._loop = loop
        self._changes = changes
        self._diagnosis = diagnosis
        self._registry = registry
        self._rollout = rollout
        self._repair = repair
        self._doubted: dict[Chain, None] = {}
        """Chains that were not active when something touched them, and await their review."""
        self._reviewing = False
        self._queued: set[Chain] = set()
        self._waiting: dict[Chain, None] = {}
        self._retry = Timer()
        self._retry_at = float("inf")

    # Reactions

    def switch_changed(self, switch: Switch) -> None:
        self._touch(f"switch {switch.name}", lost=switch.avoided or not switch.ports)

    def port_changed(self, port: Port) -> None:
        self._touch(
            f"port {port}", lost=not (port.up and (port.peer or port.host or port.endpoints))
        )

    def host_changed(self, host: ComputeHost) -> None:
        self._touch(f"host {host.name}", lost=not host.port)

    def endpoint_changed(self, address: Address) -> None:
        self.address_overdue(address)
        for chain in self._registry.depending_on(f"endpoint {address}"):
            self._rollout.guard(chain)

    def address_overdue(self, address: Address) -> None:
        self._touch(f"endpoint {address}")

    def flows_changed(self, switch: str) -> None:
        self._touch(f"switch {switch}")

    def chain_changed(self, name: str) -> None:
        chain = self._registry.chains.get(name)
        if chain and chain.state == "active":
            self.look_at(chain)
        elif chain and chain.watched:
            self._doubt(chain)

    def retry_soon(self, _: object = None) -> None:
        """Something changed that may give a waiting chain what it lacks."""
        if self._waiting:
            self._retry_within(max(0.02, len(self._waiting) / REVIEWS_PER_SECOND))

    # Looking

    def recalled(self, chain: Chain) -> None:
        (self._doubt if self._diagnosis.must_wait(chain.version) else self.look_at)(chain)

    def look_at(self, chain: Chain) -> None:
        """Update a chain's state now, and mend it if need be."""
        self._doubted.pop(chain, None)
        if self._registry.holds(chain):
            faults = self._registry.review(chain)
            if _needs_mending(faults):
                self._queue(chain, urgent=True)
            else:
                self._wait_if_lacking(chain, faults)

    def catch_up(self, chain: Chain) -> Chain:
        """Have a chain's state reflect all that is known, so that it can be shown."""
        if chain in self._doubted:
            self.look_at(chain)
        return chain

    def _touch(self, key: str, *, lost: bool = False) -> None:
        """Mark chains for review. One that has lost something may need repair, so it goes first."""
        for chain in self._registry.depending_on(key):
            if lost and chain.watched:
                self._changes.mark(Changed.REVIEW, chain)
            elif chain not in self._doubted:
                self._changes.mark(Changed.CHAIN, chain.name)

    def _doubt(self, chain: Chain) -> None:
        self._doubted[chain] = None
        if not self._reviewing:
            self._reviewing = True
            self._loop.supervise("review", self._review_doubted)

    async def _review_doubted(self) -> None:
        """After a restart each switch that returns touches thousands of chains, so pace these."""
        while self._doubted:
            due = [chain for chain in self._doubted if not self._diagnosis.must_wait(chain.version)]
            for at in range(0, len(due), REVIEWS_AT_ONCE):
                for chain in due[at : at + REVIEWS_AT_ONCE]:
                    if chain in self._doubted:
                        self._changes.mark(Changed.REVIEW, chain)
                await self._loop.sleep(0)
            rest = len(due) / REVIEWS_PER_SECOND if due else 0.02 + len(self._doubted) / 20_000
            await self._loop.sleep(rest)
        self._reviewing = False

    def _wait_if_lacking(self, chain: Chain, faults: list[Fault]) -> None:
        route = chain.version.route
        lacking = not route or not route.policed or self._repair.could_improve(chain)
        if lacking or _needs_mending(faults):
            self._waiting[chain] = None
            self._retry_within(RETRY_INTERVAL)

    def _retry_within(self, delay: float) -> None:
        if self._loop.now + delay < self._retry_at:
            self._retry.cancel()
            self._retry_at = self._loop.now + delay
            self._retry = self._loop.later(delay, self._retry_all)

    def _retry_all(self) -> None:
        waiting, self._waiting, self._retry_at = self._waiting, {}, float("inf")
        for chain in filter(self._registry.holds, waiting):
            if chain.state != "active" or self._repair.could_improve(chain):
                self._queue(chain, urgent=False)
            else:
                self._wait_if_lacking(chain, [])

    def _queue(self, chain: Chain, urgent: bool) -> None:
        if urgent:
            self._rollout.hurry(chain.name)
        if chain not in self._queued:
            self._queued.add(chain)
            self._loop.supervise("repair", partial(self._attend, chain, urgent))

    async def _attend(self, chain: Chain, urgent: bool) -> None:
        async with self._rollout.turn(chain.name, urgent=urgent):
            self._queued.discard(chain)
            before = chain.version.route
            if self._registry.holds(chain) and chain.watched:
                await self._repair.mend(chain)
            if chain.version.route is not before:
                self.look_at(chain)
                self.retry_soon()
            elif self._registry.holds(chain):
                self._wait_if_lacking(chain, self._registry.review(chain))


def _needs_mending(faults: list[Fault]) -> bool:
    return bool(faults) and faults[0].severity > Severity.DOUBT
