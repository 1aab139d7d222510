"""The one way in which a chain changes: create, update, repair, go down, come back, delete.

1. Build the new version in the idle lane, and wait for its switches and functions.
2. Switch the entry rules over, and wait.
3. Commit. Up to here any failure returns to the old version, which is still whole.
4. Let packets drain from the old lane, then remove it.

The chain holds resources for both versions throughout, so there is always room to go back.
"""

from __future__ import annotations

from collections.abc import Awaitable
from typing import Callable

from ncp_ryu.control.base.loop import Loop, settle
from ncp_ryu.control.base.rules import Placed
from ncp_ryu.control.chains.allocator import Allocator
from ncp_ryu.control.chains.matches import Matches
from ncp_ryu.control.compile.steering import (
    Steering,
    compile_common_guards,
    compile_instances,
    compile_rules,
)
from ncp_ryu.control.reconcile.counters import Counters
from ncp_ryu.control.reconcile.flows import Flows
from ncp_ryu.control.reconcile.forwarding import Forwarding
from ncp_ryu.control.reconcile.instances import Instances
from ncp_ryu.control.store.records import Version
from ncp_ryu.errors import Refusal
from ncp_ryu.model.ledger import NOTHING, Ledger

CACHE_LAG = 0.015
"""Open vSwitch answers a barrier some milliseconds before its cache follows the rules."""


class Rollout:
    def __init__(
        self,
        loop: Loop,
        ledger: Ledger,
        flows: Flows,
        instances: Instances,
        forwarding: Forwarding,
        matches: Matches,
        allocator: Allocator,
        counters: Counters,
    ) -> None:
        self._loop = loop
        self._ledger = ledger
        self._flows = flows
        self._instances = instances
        self._forwarding = forwarding
        self._matches = matches
        self._allocator = allocator
        self._counters = counters

    def restore(self, version: Version) -> None:
        """Want a stored chain again, exactly as it was."""
        name = version.request.name
        self._hold(name, version)
        self._flows.want(("chain", name), compile_rules(version).all)
        self._instances.want(name, compile_instances(version))

    async def change(
        self,
        name: str,
        old: Version | None,
        new: Version | None,
        commit: Callable[[], Awaitable[None]] | None,
        drain: float = 0.0,
        *,
        hurry: bool = False,
    ) -> None:
        """Go from `old` to `new`, or refuse and leave `old`. `new` is reserved at once.

        `hurry` is for a chain that is losing its packets already.
        """
        before, after = compile_rules(old), compile_rules(new)
        if new and new.route:
            self._ledger.check(name, new.route.usage)
        self._hold(name, *filter(None, (old, new)))
        switched = False
        try:
            if new and new.route:
                starts = self._instances.want(name, compile_instances(old, new))
                rules = self._loop.spawn(
                    self._install(new, self._want(name, before.all + after.paths), hurry)
                )
                refusal = await settle([rules, *starts])
                self._check_functions(new)
                if refusal:
                    raise refusal
            switched = True
            touched = self._want(name, _handover(before, after, keep_old_entries=True))
            if new and new.route:
                await self._install(new, touched, hurry=False)
            else:
                await self._flows.drain(touched)
            if commit:
                await commit()
        except Exception:
            if switched:
                await self._flows.drain(self._want(name, _handover(after, before, True)))
            await self._retire(name, after if switched else compile_rules(None), before, drain)
            raise
        if old:
            await self._retire(name, before, after, drain)

    async def _retire(self, name: str, before: Steering, after: Steering, drain: float) -> None:
        old, new = before.version, after.version
        if old and old.route:
            await self._flows.drain(self._want(name, _handover(before, after, False)))
            await self._loop.sleep(drain)
            if new:
                await self._counters.carry_over(old)
        stops = self._instances.want(name, compile_instances(new))
        await self._flows.drain(self._want(name, after.all))
        await settle(stops)
        await self._flows.drain(self._hold(name, *filter(None, [new])))

    def _want(self, name: str, items: list[Placed]) -> set[str]:
        return self._flows.want(("chain", name), items)

    async def _install(self, version: Version, touched: set[str], hurry: bool) -> None:
        assert version.route
        switches = version.route.switches
        refusal = await settle([self._flows[switch].confirm() for switch in switches])
        await self._flows.drain(touched.difference(switches))
        if refusal:
            raise refusal
        for owner in (("chain", version.request.name), "fixed"):
            if complaint := self._flows.complaint(owner, switches):
                raise Refusal("switch_error", complaint)
        if not hurry:
            await self._loop.sleep(CACHE_LAG)

    def _check_functions(self, version: Version) -> None:
        assert version.route
        for at, (host, number) in enumerate(zip(version.route.hosts, version.route.instances)):
            instance = self._instances.get(host, number)
            if instance is None or instance.state in ("starting", "failed"):
                cause = (instance and instance.message) or "its agent disconnected"
                raise Refusal(
                    "function_error",
                    f"function {at + 1} ({version.request.functions[at].type}) did not start on "
                    f"{host}: {cause}",
                    {"host": host},
                )

    def _hold(self, name: str, *versions: Version) -> set[str]:
        """Hold just what these versions need. Gives the switches where ordinary traffic changes."""
        held, usage = self._ledger.held(name), NOTHING
        for version in versions:
            if version.route:
                usage = (
                    version.route.usage if usage is NOTHING else usage.widest(version.route.usage)
                )
        self._ledger.restore(name, usage)
        touched = self._forwarding.share(
            (link, usage.bandwidth.get(link, 0) - held.bandwidth.get(link, 0))
            for link in {**held.bandwidth, **usage.bandwidth}
        )
        # The endpoints' ARP, and the replies of a one-way chain, go the ordinary way.
        pairs = [pair for version in versions for pair in (version.ends, version.ends[::-1])]
        touched |= self._forwarding.keep_ways(
            name, {(goal.mac, sender.switch) for goal, sender in pairs}
        )
        self._matches.hold(name, *versions)
        self._allocator.hold(name, *versions)
        return touched


def _handover(before: Steering, after: Steering, keep_old_entries: bool) -> list[Placed]:
    """Both lanes, with packets entering the new one."""
    entries, guards = after.entries, after.guards
    going_down = after.guards and not after.entries
    if keep_old_entries and not going_down:
        # Old entries go only once their guards have gone or new entries stand, so no gap opens.
        entries = before.entries + entries
    if before.version and before.entries and after.version and after.entries:
        guards = compile_common_guards(before.version, after.version)
    return [*before.paths, *after.paths, *entries, *guards]
