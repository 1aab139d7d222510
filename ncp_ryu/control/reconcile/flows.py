"""Keeps the switches' rules and meters equal to what is wanted, by sending only the difference.

Each part of the controller states, under an *owner* key, everything that it wants. Create, update,
repair, reconnect and restart all come down to that one call.
"""

from __future__ import annotations

import logging
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from ncp_ryu.control.base.changes import Changed, Changes
from ncp_ryu.control.base.loop import Future, Loop, Slots, settle
from ncp_ryu.control.base.rules import Change, Channel, Item, Meter, Placed, Rule, Table
from ncp_ryu.errors import Refusal

log = logging.getLogger("ncp")

COUNT_INTERVAL, COUNTS_PER_SECOND = 1.0, 100
READERS = 8
"""Switches that are read at once. All together would swamp us after a restart."""
AUDIT_INTERVAL = 5.0
AUDIT_RULES_PER_SECOND = 250
"""Audits of a large network are spaced out so that reading them back stays this light."""


class SwitchFlows:
    """What one switch should hold, and what we believe that it does hold."""

    def __init__(self, flows: Flows, name: str) -> None:
        self.name = name
        self.wanted: dict[Hashable, Item] = {}
        self._shared: dict[Hashable, list[Item]] = {}
        """The keys that several want: two chains may need the very same rule."""
        self.rejected: dict[Hashable, str] = {}
        """A complaint stands, through any retry, until the switch holds what is wanted."""
        self.in_sync = False
        self._flows = flows
        self._loop = flows.loop
        self._channel: Channel | None = None
        self._present: dict[Hashable, Item] | None = None
        self._dirty: dict[Hashable, None] = {}
        self._sent_during_audit: set[Hashable] | None = None
        self._audit_again = False
        self._batch: Future[None] = Future(self._loop)

    @property
    def idle(self) -> bool:
        return not self.wanted and not self._channel

    def swap(self, key: Hashable, old: Item | None, new: Item | None) -> None:
        """Someone who wanted `old` under a key now wants `new`. The latest wish counts."""
        wishes = self._shared.pop(key, None) or ([self.wanted[key]] if key in self.wanted else [])
        if old is not None:
            wishes.remove(old)
        if new is not None:
            wishes.append(new)
        if len(wishes) > 1:
            self._shared[key] = wishes
        latest = wishes[-1] if wishes else None
        if key in self.rejected and latest != self.wanted.get(key):
            del self.rejected[key]
        _put(self.wanted, key, latest)
        self._mark(key)

    async def connect(self, channel: Channel) -> None:
        """Read the switch, and send what differs. Refused if it disconnects meanwhile."""
        self._channel = channel
        await self._audit(channel)
        self._loop.spawn(self._keep_auditing(channel))

    def disconnect(self) -> None:
        self._channel = self._present = self._sent_during_audit = None
        self.in_sync = False
        self.rejected.clear()
        self._dirty.clear()

    def rule_vanished(self, key: Hashable) -> None:
        """A switch removed a rule. If that was not our doing, trust none of its rules."""
        if self._channel and self._present and key in self._present and key in self.wanted:
            self._set_in_sync(False)
            self._audit_again = True
            self._audit_soon()

    def refuses(self, ids: range) -> bool:
        """Whether the switch would not add a meter with one of these ids."""
        return any(
            isinstance(key, int) and key in ids and key not in (self._present or ())
            for key, complaint in self.rejected.items()
            if not complaint.endswith("METER_EXISTS")
        )

    def sweep(self) -> None:
        for key in (self._present or {}).keys() - self.wanted.keys():
            self._mark(key)

    def confirm(self) -> Future[None]:
        """Done when the switch has answered for all that is wanted of it now."""
        if self._present is None:
            gone: Future[None] = Future(self._loop)
            gone.fail(Refusal("switch_error", f"switch {self.name} is not connected"))
            return gone
        return self._batch

    def _audit_soon(self) -> None:
        if self._channel and self._sent_during_audit is None:
            self._sent_during_audit = set()
            self._loop.spawn(self._audit(self._channel))

    def _mark(self, key: Hashable) -> None:
        """Changes gather until the loop comes round, so a busy controller sends fewer batches."""
        if self._present is not None:
            if not self._dirty:
                before, self._batch = self._batch, Future(self._loop)
                self._loop.soon(partial(self._flush, self._present, before, self._batch))
            self._dirty[key] = None

    def _flush(
        self, present: dict[Hashable, Item], before: Future[None], done: Future[None]
    ) -> None:
        if not self._channel or present is not self._present:
            done.fail(Refusal("switch_error", f"switch {self.name} disconnected"))
            return
        changes = {}
        for key in self._dirty:
            old, new = present.get(key), self.wanted.get(key)
            if old != new:
                changes[key] = Change(old, new)
                _put(present, key, new)
        self._dirty.clear()
        if self._sent_during_audit is not None:
            self._sent_during_audit.update(changes)
        if changes:
            answer = self._channel.apply(sorted(changes.values(), key=_safe_order))
            answer.then(partial(self._note, present, changes, answer, done))
        else:
            before.then(lambda: done.fail(before.error) if before.error else done.resolve(None))

    def _note(
        self,
        present: dict[Hashable, Item],
        changes: dict[Hashable, Change],
        answer: Future[dict[Hashable, str]],
        done: Future[None],
    ) -> None:
        if answer.error:
            done.fail(answer.error)
            return
        done.resolve(None)
        if present is not self._present:
            return
        complaints = answer.result()
        self._forgive(key for key in changes if key not in complaints)
        for key, complaint in complaints.items():
            if present.get(key) == changes[key].new:
                _put(present, key, changes[key].old)
                if key in self.wanted and self.wanted[key] == changes[key].new:
                    self.rejected[key] = complaint
        if complaints:
            first = next(iter(complaints.values()))
            log.warning("%s rejected %d rules or meters: %s", self.name, len(complaints), first)
            self._flows.changes.mark(Changed.FLOWS, self.name)
            self._audit_soon()  # the switch may not hold what we think, such as a rule's meter

    def _forgive(self, held: Iterable[Hashable]) -> None:
        if self.rejected and (forgiven := self.rejected.keys() & held):
            for key in forgiven:
                del self.rejected[key]
            self._flows.changes.mark(Changed.FLOWS, self.name)

    async def _keep_auditing(self, channel: Channel) -> None:
        """Read the switch now and then, and sooner if its count of our rules is off.

        A meter that is deleted by hand takes its rules along, and the switch reports neither.
        """
        last, counts = self._loop.now, True
        while True:
            await self._loop.sleep(self._flows.count_interval())
            if self._channel is not channel:
                return
            due = self._loop.now >= last + self._flows.audit_interval(self.name)
            batch = self._batch
            if counts and not due and batch.done:
                count = channel.count_rules()
                counts = not await settle([count])  # a switch that cannot count is not asked again
                if counts and batch is self._batch and self._present is not None:
                    due = count.result() != sum(isinstance(k, tuple) for k in self._present)
            if due and self._sent_during_audit is None:
                await self._audit(channel)
                last = self._loop.now

    async def _audit(self, channel: Channel) -> None:
        while self._channel is channel:
            self._sent_during_audit = set()
            async with self._flows.readers.take():
                await self._read(channel)
            await self.confirm()
            if self._channel is channel and not self._audit_again:
                self._sent_during_audit = None
                self._set_in_sync(True)
                return
        raise Refusal("switch_error", f"switch {self.name} disconnected")

    async def _read(self, channel: Channel) -> None:
        if self._channel is channel:
            self._audit_again = False
            sent = self._sent_during_audit = set()
            rules, meters = channel.read_rules(), channel.read_meters()
            found: list[Item] = [*(counted.rule for counted in await rules), *await meters]
            if self._channel is channel:
                self._compare({item.key: item for item in found}, sent)

    def _compare(self, found: dict[Hashable, Item], sent_since: set[Hashable]) -> None:
        if self._present is None:
            self._present, self._batch = {}, Future(self._loop)
            self._batch.resolve(None)
        for key in [*self.wanted, *({**found, **self._present}.keys() - self.wanted.keys())]:
            if key in sent_since:
                continue
            item, wanted = found.get(key), self.wanted.get(key)
            _put(self._present, key, wanted if item == wanted else item)
            in_use = isinstance(item, Meter) or (item and item.table == Table.STEER)
            if item != wanted and (wanted or not in_use or self._flows.sweeping):
                self._mark(key)
        self._forgive([key for key in self.rejected if found.get(key) == self.wanted[key]])

    def _set_in_sync(self, in_sync: bool) -> None:
        if self.in_sync != in_sync:
            self.in_sync = in_sync
            self._flows.changes.mark(Changed.FLOWS, self.name)


class Flows:
    """The tables of all switches, connected or not."""

    def __init__(self, loop: Loop, changes: Changes) -> None:
        self.loop = loop
        self.changes = changes
        self.readers = Slots(loop, READERS)
        self.sweeping = False
        """Until `sweep`, steering rules that nobody wants stay: they may still carry packets."""
        self._switches: dict[str, SwitchFlows] = {}
        self._owned: dict[Hashable, dict[tuple[str, Hashable], Item]] = {}
        self._size = 0

    def __getitem__(self, switch: str) -> SwitchFlows:
        if switch not in self._switches:
            self._switches[switch] = SwitchFlows(self, switch)
        return self._switches[switch]

    def want(self, owner: Hashable, items: Iterable[Placed]) -> set[str]:
        """Replace all that `owner` wants. Gives the switches touched.

        Of items with the same switch and key, the last counts.
        """
        new = {(switch, item.key): item for switch, item in items}
        gone = self._owned.get(owner, {}).keys() - new.keys()
        return self.amend(owner, {**new, **dict.fromkeys(gone)})

    def amend(
        self, owner: Hashable, changes: Mapping[tuple[str, Hashable], Item | None]
    ) -> set[str]:
        """Change a part of what `owner` wants, by switch and key. None withdraws an item."""
        owned = self._owned.setdefault(owner, {})
        self._size -= len(owned)
        touched = set()
        for place, new in changes.items():
            old = owned.get(place)
            if old != new:
                self[place[0]].swap(place[1], old, new)
                _put(owned, place, new)
                touched.add(place[0])
        self._size += len(owned)
        if not owned:
            del self._owned[owner]
        for switch in touched:
            if self._switches[switch].idle:
                del self._switches[switch]
        return touched

    def complaint(self, owner: Hashable, switches: Iterable[str]) -> str | None:
        """What one of `switches` said when it rejected something that `owner` wants."""
        for name in switches:
            flows = self._switches.get(name)
            for key, complaint in flows.rejected.items() if flows else ():
                if (name, key) in self._owned.get(owner, ()):
                    return f"switch {name} rejected {complaint}"
        return None

    def in_sync(self, switch: str) -> bool:
        return switch in self._switches and self._switches[switch].in_sync

    async def drain(self, switches: Iterable[str]) -> None:
        """Wait for those of `switches` that are connected. The others catch up when they return."""
        for done in [self._switches[name].confirm() for name in switches if name in self._switches]:
            with suppress(Refusal):
                await done

    def sweep(self) -> None:
        self.sweeping = True
        for flows in self._switches.values():
            flows.sweep()

    def count_interval(self) -> float:
        return max(COUNT_INTERVAL, len(self._switches) / COUNTS_PER_SECOND)

    def audit_interval(self, switch: str) -> float:
        spread = 1 + int(switch[1:]) * 0.618 % 1 / 2  # so that switches do not all answer at once
        return max(AUDIT_INTERVAL, self._size / AUDIT_RULES_PER_SECOND) * spread


def _put(items: dict[Any, Item], key: Hashable, item: Item | None) -> None:
    if item is None:
        items.pop(key, None)
    else:
        items[key] = item


def _safe_order(change: Change) -> tuple[int, ...]:
    """Meters before the rules that use them. In an emptied table no rule comes before one that
    should take its packets, and in an emptied switch the way in opens last."""
    item = change.new or change.old
    if not isinstance(item, Rule):
        return (0 if change.new else 4,)
    if change.new is None:
        return (3, -item.priority)
    return (2 if item.table == Table.ADMIT else 1, item.table, -item.priority)
