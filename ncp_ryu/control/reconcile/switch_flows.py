"""One switch's rules and meters: sends what differs, and audits what the switch really holds."""

from __future__ import annotations

import logging
from collections.abc import Collection, Hashable, Iterable
from functools import partial
from operator import countOf
from typing import Any, Protocol

from ncp_ryu.control.base.loop import Future, Loop, Slots, settle
from ncp_ryu.control.base.rules import Change, Channel, ForeignRule, Item, Meter, Rule, Table
from ncp_ryu.errors import Refusal

log = logging.getLogger("ncp")

FAILED_AUDITS = 7
"""So many in a row take about 3 s. Then the switch is disconnected, and chains go round it."""


class Owner(Protocol):
    """What one switch's flows need to know of the whole network's, and tell it."""

    loop: Loop
    readers: Slots

    def changed(self, switch: str) -> None: ...

    def found(self, switch: str, ours: list[Rule], foreign: list[ForeignRule]) -> None: ...

    def may_remove(self, switch: str, unwanted: Item) -> bool: ...

    def count_interval(self) -> float: ...

    def audit_interval(self, switch: str) -> float: ...


class SwitchFlows:
    """What one switch should hold, and what we believe that it does hold."""

    def __init__(self, flows: Owner, name: str) -> None:
        self.name = name
        self.wanted: dict[Hashable, Item] = {}
        self._shared: dict[Hashable, list[Item]] = {}
        """The keys that several want: two chains may need the very same rule."""
        self.rejected: dict[Hashable, str] = {}
        """The switch's error for each key. It stays until the switch holds what is wanted."""
        self.in_sync = False
        self.came_empty = False
        """Whether it had none of our rules when it connected."""
        self._flows = flows
        self._loop = flows.loop
        self._channel: Channel | None = None
        self._present: dict[Hashable, Item] | None = None
        self._dirty: dict[Hashable, None] = {}
        self._sent_during_audit: set[Hashable] | None = None
        self._audit_again = False
        self._failed_audits = 0
        self._alarm: Future[None] = Future(self._loop)
        self._foreign: list[Hashable] = []
        """The keys of other apps' rules. One of ours under the same key would replace theirs."""
        self._batch: Future[None] = Future(self._loop)
        self._presumed: dict[Hashable, Item] | None = None
        self._urgent: Future[None] = Future(self._loop)
        self._audited: Future[None] = Future(self._loop)

    @property
    def idle(self) -> bool:
        return not self.wanted and not self._channel

    def swap(self, key: Hashable, old: Item | None, new: Item | None) -> None:
        """Replace one owner's item under a key.

        If several owners want the key, the highest tag wins, so that a restart chooses the same.
        Among equal tags the latest wins.
        """
        if new is not None and key not in self.wanted:
            self.wanted[key] = new
            self._mark(key)
            return
        wishes = self._shared.pop(key, None) or ([self.wanted[key]] if key in self.wanted else [])
        if old is not None:
            wishes.remove(old)
        if new is not None:
            wishes.append(new)
        if len(wishes) > 1:
            self._shared[key] = wishes
            new = max(reversed(wishes), key=lambda item: getattr(item, "tag", 0))
        else:
            new = wishes[0] if wishes else None
        if key in self.rejected and new != self.wanted.get(key):
            self._forgive([key])
        put(self.wanted, key, new)
        self._mark(key)

    def presume(self) -> None:
        """Assume that the switch still holds what is wanted now, until it has been read."""
        self._presumed = dict(self.wanted)

    async def connect(self, channel: Channel, fixed: Collection[Item]) -> None:
        """Read the switch, and send what differs. Refused if it disconnects meanwhile.

        After a restart it may have to wait long to be read, and repairs cannot. So one that has
        kept its rules takes changes meanwhile, on top of what it is presumed to hold.
        """
        self._channel, self._failed_audits = channel, 0
        self._audited = Future(self._loop)
        presumed, self._presumed = self._presumed, None
        if presumed and not self._flows.readers.free and await self._has_kept(channel, presumed):
            self._start_from({**presumed, **{item.key: item for item in fixed}})
            await self.confirm()
        else:
            self._urgent.resolve(None)
            await self._audit(channel)
        self._loop.supervise("audit", partial(self._keep_auditing, channel))

    def read_first(self) -> Future[None]:
        """Move it up among those that wait to be read. Done when it has been, or is gone."""
        self._urgent.resolve(None)
        return self._audited if self._channel else self.confirm()

    async def look_for_foreign_rules(self) -> None:
        """Now, and not at the next audit."""
        if self._channel:
            self._flows.found(self.name, *await self._channel.read_rules())

    def disconnect(self) -> None:
        self._channel = self._present = self._sent_during_audit = None
        self.in_sync = False
        self._audited.resolve(None)
        self.rejected.clear()
        self._dirty.clear()

    def rule_vanished(self, key: Hashable) -> None:
        """A switch has removed a rule. If we did not ask for that, read all its rules again."""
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
        if self._present == self.wanted:
            return
        for key, item in (self._present or {}).items():
            if key not in self.wanted and self._flows.may_remove(self.name, item):
                self._mark(key)

    def confirm(self) -> Future[None]:
        """Done when the switch has answered for all that is wanted of it now."""
        if self._present is None:
            gone: Future[None] = Future(self._loop)
            gone.fail(Refusal("switch_error", f"switch {self.name} is not connected"))
            return gone
        return self._batch

    def barrier(self) -> Future[None]:
        return self._channel.barrier() if self._channel else self.confirm()

    async def _has_kept(self, channel: Channel, items: dict[Hashable, Item]) -> bool:
        count = channel.count_rules()
        answered = not await settle([count]) and self._channel is channel
        return answered and count.result() >= _count_rules(items)

    def _start_from(self, present: dict[Hashable, Item]) -> None:
        self._present, self._batch = present, Future(self._loop)
        self._batch.resolve(None)
        if present:
            for key in () if present == self.wanted else {**present, **self.wanted}:
                if present.get(key) != self.wanted.get(key):
                    self._mark(key)
            self._audit_soon()

    def _audit_soon(self) -> None:
        if self._channel and self._sent_during_audit is None:
            self._alarm.resolve(None)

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
        changes, theirs = {}, set(self._foreign)
        for key in self._dirty:
            old, new = present.get(key), self.wanted.get(key)
            if old != new and key not in theirs:
                changes[key] = Change(old, new)
                put(present, key, new)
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
                put(present, key, changes[key].old)
                if key in self.wanted and self.wanted[key] == changes[key].new:
                    self.rejected[key] = complaint
        if complaints:
            first = next(iter(complaints.values()))
            log.warning("%s rejected %d rules or meters: %s", self.name, len(complaints), first)
            self._flows.changed(self.name)
            self._audit_soon()  # the switch may not hold what we think, such as a rule's meter

    def _forgive(self, held: Iterable[Hashable]) -> None:
        if self.rejected and (forgiven := self.rejected.keys() & held):
            for key in forgiven:
                del self.rejected[key]
            self._flows.changed(self.name)

    async def _keep_auditing(self, channel: Channel) -> None:
        """Read the switch now and then, and sooner if its count of rules is off.

        A meter that is deleted by hand takes its rules along, and the switch reports neither. Nor
        does it report a rule that another app adds.
        """
        last, counts = self._loop.now, True
        while True:
            if not self._alarm.done:
                self._alarm = Future(self._loop)
            alarmed = await self._loop.wait(self._alarm, self._flows.count_interval())
            if self._channel is not channel:
                return
            due = alarmed or self._loop.now >= last + self._flows.audit_interval(self.name)
            batch = self._batch
            if counts and not due and batch.done:
                count = channel.count_rules()
                counts = not await settle([count])  # or else it is not asked until after an audit
                if counts and batch is self._batch and self._present is not None:
                    due = count.result() != _count_rules(self._present) + len(self._foreign)
            if due:
                try:
                    await self._audit(channel)
                except Exception:
                    if self._channel is channel:
                        self._audit_failed(channel)
                        raise
                last, counts = self._loop.now, True

    def _audit_failed(self, channel: Channel) -> None:
        self._sent_during_audit = None
        self._set_in_sync(False)
        self._audit_soon()
        self._failed_audits += 1
        if self._failed_audits >= FAILED_AUDITS:
            channel.close("its rules cannot be read")

    async def _audit(self, channel: Channel) -> None:
        while self._channel is channel:
            self._sent_during_audit, self._alarm = set(), Future(self._loop)
            async with self._flows.readers.take(self._urgent):
                self._urgent = Future(self._loop)
                await self._read(channel)
            await self.confirm()
            if self._channel is channel and not self._audit_again:
                self._sent_during_audit, self._failed_audits = None, 0
                self._set_in_sync(True)
                self._audited.resolve(None)
                return
        raise Refusal("switch_error", f"switch {self.name} disconnected")

    async def _read(self, channel: Channel) -> None:
        if self._channel is channel:
            self._audit_again = False
            sent = self._sent_during_audit = set()
            rules, meters = channel.read_rules(), channel.read_meters()
            groups = channel.read_groups()
            ours, foreign = await rules
            found: list[Item] = [*ours, *await meters, *await groups]
            if self._channel is channel:
                self._foreign = [rule.key for rule in foreign]
                self._flows.found(self.name, ours, foreign)
                self._compare({item.key: item for item in found}, sent)

    def _compare(self, found: dict[Hashable, Item], sent_since: set[Hashable]) -> None:
        if self._present is None:
            self.came_empty = not any(isinstance(item, Rule) for item in found.values())
            self._start_from({})
        assert self._present is not None
        if not sent_since and found == self.wanted:
            self._present.clear()
            self._present.update(self.wanted)
        else:
            self._take_in(self._present, found, sent_since)
        self._forgive([key for key in self.rejected if found.get(key) == self.wanted[key]])

    def _take_in(
        self, present: dict[Hashable, Item], found: dict[Hashable, Item], sent_since: set[Hashable]
    ) -> None:
        for key in [*self.wanted, *({**found, **present}.keys() - self.wanted.keys())]:
            if key in sent_since:
                continue
            item, wanted = found.get(key), self.wanted.get(key)
            put(present, key, wanted if item == wanted else item)
            if item != wanted and (wanted or (item and self._flows.may_remove(self.name, item))):
                self._mark(key)

    def _set_in_sync(self, in_sync: bool) -> None:
        if self.in_sync != in_sync:
            self.in_sync = in_sync
            self._flows.changed(self.name)


def put(items: dict[Any, Item], key: Hashable, item: Item | None) -> None:
    if item is None:
        items.pop(key, None)
    else:
        items[key] = item


def _count_rules(items: dict[Hashable, Item]) -> int:
    return countOf(map(type, items.values()), Rule)


def _safe_order(change: Change) -> tuple[int, ...]:
    """The order in which changes are sent.

    Meters and groups go before the rules that use them. If a table or a switch was emptied, rules
    of higher priority go first and table 0 last, so that no packet meets half a pipeline.
    """
    item = change.new or change.old
    if not isinstance(item, Rule):
        return (0 if change.new else 4, isinstance(item, Meter))
    if change.new is None:
        return (3, -item.priority)
    return (2 if item.table == Table.ADMIT else 1, item.table, -item.priority)
