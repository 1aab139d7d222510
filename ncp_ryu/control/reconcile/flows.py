"""Keeps the switches' rules and meters equal to what is wanted, by sending only the difference.

Each part of the controller states, under an *owner* key, everything that it wants. Create, update,
repair, reconnect and restart all come down to that one call.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Callable

from ncp_ryu.control.base.changes import Changed, Changes
from ncp_ryu.control.base.loop import Future, Loop, Slots, settle
from ncp_ryu.control.base.rules import (
    ForeignRule,
    Item,
    Placed,
    Rule,
)
from ncp_ryu.control.compile.foreign import is_rival
from ncp_ryu.control.compile.guards import guarded_packets
from ncp_ryu.control.compile.pipeline import is_steering
from ncp_ryu.control.reconcile.switch_flows import SwitchFlows, put
from ncp_ryu.errors import Refusal

COUNT_INTERVAL, COUNTS_PER_SECOND = 1.0, 100
READERS = 8
"""Switches that are read at once. All together would swamp us after a restart."""
AUDIT_INTERVAL = 5.0
AUDIT_RULES_PER_SECOND = 250
"""Audits of a large network are spaced out so that reading them back stays this light."""


class Flows:
    """The tables of all switches, connected or not."""

    def __init__(self, loop: Loop, changes: Changes) -> None:
        self.loop = loop
        self.rivals: dict[str, list[ForeignRule]] = {}
        """By switch, the rules of other apps that could win against a chain's."""
        self._changes = changes
        self.readers = Slots(loop, READERS)
        self.unread: set[str] = set()
        """The switches from before a restart that have not been read and set right since."""
        self.sweeping = False
        """Until `sweep`, steering rules that nobody wants stay: they may still carry packets."""
        self._switches: dict[str, SwitchFlows] = {}
        self._owned: dict[Hashable, dict[tuple[str, Hashable], Item]] = {}
        self._rejecting: set[str] = set()
        self._size = 0
        self._spared: dict[str, set[Hashable]] | None = None

    def __getitem__(self, switch: str) -> SwitchFlows:
        if switch not in self._switches:
            self._switches[switch] = SwitchFlows(self, switch)
        return self._switches[switch]

    def want(self, owner: Hashable, items: Iterable[Placed]) -> set[str]:
        """Replace all that `owner` wants. Gives the switches touched.

        Of items with the same switch and key, the last counts.
        """
        new: dict[tuple[str, Hashable], Item | None]
        new = {(switch, item.key): item for switch, item in items}
        for place in self._owned.get(owner, ()):
            new.setdefault(place, None)
        return self.amend(owner, new)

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
                put(owned, place, new)
                touched.add(place[0])
        self._size += len(owned)
        if not owned:
            del self._owned[owner]
        for switch in touched:
            if self._switches[switch].idle:
                del self._switches[switch]
        return touched

    def complaint(
        self,
        owners: Sequence[Hashable],
        switches: Iterable[str],
        only: Callable[[str, Hashable], bool] = lambda *_: True,
    ) -> tuple[str, str] | None:
        """A switch that rejected something that one of `owners` wants, and what it said."""
        for name in filter(self._rejecting.__contains__, switches if self._rejecting else ()):
            flows = self._switches.get(name)
            for key, complaint in flows.rejected.items() if flows else ():
                if any((name, key) in self._owned.get(owner, ()) for owner in owners) and only(
                    name, key
                ):
                    return name, f"switch {name} rejected {complaint}"
        return None

    def rejects(self, switch: str, table: int, priority: int) -> bool:
        rejected = self._switches[switch].rejected if switch in self._switches else ()
        return any(isinstance(key, tuple) and key[:2] == (table, priority) for key in rejected)

    def in_sync(self, switch: str) -> bool:
        return switch in self._switches and self._switches[switch].in_sync

    async def drain(self, switches: Iterable[str]) -> None:
        """Wait for those of `switches` that are connected. The others catch up when they return."""
        for done in [self._switches[name].confirm() for name in switches if name in self._switches]:
            with suppress(Refusal):
                await done

    async def barrier(self, switches: Iterable[str]) -> None:
        """Wait for a fresh answer from those of `switches` that are connected."""
        await settle([self._switches[n].barrier() for n in switches if n in self._switches])

    def presume(self) -> None:
        """After a restart, assume that the switches still hold what is wanted now.

        Call it once the store is loaded, and before anything changes.
        """
        for name in self.unread:
            self[name].presume()

    def read_first(self, switches: Iterable[str]) -> list[Future[None]]:
        """Move these switches to the front of the queue of those waiting to be read."""
        return [self[name].read_first() for name in switches if name in self.unread]

    def sweep(self) -> None:
        self.sweeping = True
        for flows in self._switches.values():
            flows.sweep()

    def spare_unknown_guards(self, spare: bool) -> None:
        """Leave the guards that switches have and nobody wants, for the sake of stored chains that
        cannot be read. Their traffic then stays dropped."""
        self._spared = {} if spare else None
        for flows in self._switches.values():
            flows.sweep()

    # For each switch's flows

    def changed(self, switch: str) -> None:
        flows = self._switches.get(switch)
        if flows and flows.in_sync:
            self.unread.discard(switch)
        (self._rejecting.add if flows and flows.rejected else self._rejecting.discard)(switch)
        self._changes.mark(Changed.FLOWS, switch)

    def found(self, switch: str, ours: list[Rule], foreign: list[ForeignRule]) -> None:
        before = self.rivals.pop(switch, [])
        if rivals := sorted(filter(is_rival, foreign), key=lambda rule: rule.text):
            self.rivals[switch] = rivals
        if rivals != before:
            self.changed(switch)
            self._changes.mark(Changed.ROOM, None)
        if self._spared is not None and switch not in self._spared:
            known = {None, *map(guarded_packets, self[switch].wanted.values())}
            self._spared[switch] = {r.key for r in ours if guarded_packets(r) not in known}

    def may_remove(self, switch: str, unwanted: Item) -> bool:
        if not isinstance(unwanted, Rule) or is_steering(unwanted):
            return self.sweeping
        return not self._spared or unwanted.key not in self._spared.get(switch, ())

    def count_interval(self) -> float:
        return max(COUNT_INTERVAL, len(self._switches) / COUNTS_PER_SECOND)

    def audit_interval(self, switch: str) -> float:
        spread = 1 + int(switch[1:]) * 0.618 % 1 / 2  # so that switches do not all answer at once
        return max(AUDIT_INTERVAL, self._size / AUDIT_RULES_PER_SECOND) * spread
