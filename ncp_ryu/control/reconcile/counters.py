"""A chain's traffic, added up from its rules, its meters and its functions.

Each of those counts from zero and is replaced now and then. So what each has counted is kept when
it goes or starts again, and a chain's figures never fall.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Callable, TypeVar

from ncp_ryu.control.base.loop import Future, Loop, settle
from ncp_ryu.control.base.rules import GUARD_TAG, Counted, Metered
from ncp_ryu.control.base.version import Version, twins
from ncp_ryu.control.network.topology import Topology
from ncp_ryu.control.reconcile.instances import Instances
from ncp_ryu.control.store.records import CountersRecord
from ncp_ryu.control.store.store import Store
from ncp_ryu.errors import Refusal
from ncp_ryu.model.request import Request

T = TypeVar("T")

LAST_READING = 0.25
"""Seconds to wait for the last counters of an instance or a meter before removing it."""
_FIGURES = ("packets", "bytes", "dropped")
_TIMES = {"cpu_us": "cpu_seconds", "throttled_us": "throttled_seconds"}


class _Total:
    def __init__(self, kept: Mapping[str, int] | None = None) -> None:
        self.kept = dict(kept or {})
        self._live: dict[Hashable, dict[str, int]] = {}

    def see(self, source: Hashable, **reading: int) -> bool:
        """Take a reading. If its first figure has fallen, the source has started again: True."""
        first, last = next(iter(reading)), self._live.get(source, {})
        if reading[first] < last.get(first, 0):
            self.close(source)
            self._live[source] = reading
            return True
        self._live[source] = {name: max(n, last.get(name, 0)) for name, n in reading.items()}
        return False

    def close(self, source: Hashable) -> None:
        self.kept = _sum([self.kept, self._live.pop(source, {})])

    def keep(self, **counts: int) -> None:
        self.kept = _sum([self.kept, counts])

    @property
    def value(self) -> Counter[str]:
        return Counter(_sum([self.kept, *self._live.values()]))


@dataclass
class _Tally:
    number: int
    request: Request
    chain: _Total
    functions: list[_Total]
    sources: dict[Hashable, _Total | None] = field(default_factory=dict)
    """Its meters, and its instances, each of those with the total of its function."""
    stored: CountersRecord | None = None

    @classmethod
    def new(cls, version: Version) -> _Tally:
        request = version.request
        return cls(version.number, request, _Total(), [_Total() for _ in request.functions])


class Counters:
    def __init__(self, loop: Loop, topology: Topology, instances: Instances, store: Store) -> None:
        self._loop = loop
        self._topology = topology
        self._instances = instances
        self._store = store
        self._recalled = store.take(CountersRecord)
        self._tallies: dict[int, _Tally] = {}
        self._on_appliances: dict[int, _Tally] = {}
        """By the number of each function that is on one."""

    def follow(self, version: Version) -> None:
        """Count for a chain's new version. A function goes on from the last one of its type."""
        request = version.request
        tally = self._tallies.get(version.number) or self._open(version)
        if tally.request is not request:
            left = dict(enumerate(tally.functions))
            heirs = {at: left.pop(was) for at, was in twins(tally.request, request).items()}
            for at, function in enumerate(request.functions):
                alike = [was for was in left if tally.request.functions[was].type == function.type]
                if at not in heirs:
                    heirs[at] = left.pop(alike[0]) if alike else _Total()
            tally.request, tally.functions = request, [heirs[at] for at in sorted(heirs)]
        if route := version.route:
            tally.sources.update(dict.fromkeys(_meters(version)))
            tally.sources.update(zip(route.instances, tally.functions))
            self._on_appliances.update((route.instances[at], tally) for at in route.appliances)
        self._save(tally)

    def retire(self, old: Version, new: Version) -> Future[None]:
        """Keep what was counted by those meters and instances of `old` that `new` does not have.

        They are asked at once, so the meters may be removed next.
        """
        tally = self._tallies[old.number]
        gone = (_sources(old) - _sources(new)) & tally.sources.keys()
        readings = self._read_meters(tally, old, gone)
        readings += self._read_instances(tally, old, gone).values()

        async def close() -> None:
            if readings:
                await self._loop.wait(self._loop.spawn(settle(readings)), LAST_READING)
            for source in gone:
                tally.chain.close(source)
                if function := tally.sources.pop(source, None):
                    function.close(source)
                if isinstance(source, int):
                    self._on_appliances.pop(source, None)
            self._save(tally)

        return self._loop.spawn(close())

    def forget(self, version: Version) -> None:
        tally = self._tallies.pop(version.number, None)
        for number in version.route.instances if version.route else ():
            self._on_appliances.pop(number, None)
        if tally and tally.stored:
            self._store.note(CountersRecord, version.request.name, None)

    def rule_removed(self, switch: str, counted: Counted) -> None:
        def keep() -> None:
            number = counted.rule.tag & ~GUARD_TAG
            if tally := self._tallies.get(number) or self._on_appliances.get(number):
                self._see_rules(tally, switch, [counted])
                total = tally.sources.get(number) or tally.chain
                total.close((switch, counted.rule.key, counted.rule.tag))
                self._save(tally)

        if counted.rule.tag:
            self._loop.soon(keep)  # after the readings that came before it

    async def read(self, version: Version) -> dict[str, Any]:
        tally = self._tallies.get(version.number) or _Tally.new(version)  # it is being created
        entries = {version.ends[way].switch for way in version.directions if version.route}
        needed: list[Future[Any]] = []
        wanted = self._read_meters(tally, version, tally.sources.keys())
        for switch in {end.switch for end in version.ends}:
            try:
                rules = self._topology.channel(switch).read_counters(version.number)
            except Refusal:
                if switch in entries:
                    raise
            else:
                _on_answer(rules, partial(self._see_rules, tally, switch))
                (needed if switch in entries else wanted).append(rules)
        totals, instances = (
            tally.functions,
            self._read_instances(tally, version, tally.sources.keys()),
        )
        await settle([*wanted, *instances.values()])
        if refusal := await settle(needed):
            raise refusal
        await self._loop.sleep(0)  # until the last reading is taken in

        functions = []
        for at, (function, total) in enumerate(zip(version.request.functions, totals)):
            host = version.route.hosts[at] if version.route else None
            silent = at in instances and not instances[at].result()
            counts = total.value
            figures: dict[str, Any] = {name: None if silent else counts[name] for name in _FIGURES}
            if not silent and counts["cpu_us"]:
                figures.update((shown, counts[name] / 1e6) for name, shown in _TIMES.items())
            functions.append({"type": function.type, "host": host, **figures})
        chain = tally.chain.value
        return {
            "name": version.request.name,
            "packets": chain["packets"],
            "bytes": chain["bytes"],
            "dropped": chain["policed"] + chain["guarded"] + chain["refused"],
            "policed": chain["policed"],
            "guarded": chain["guarded"],
            "functions": functions,
        }

    def _open(self, version: Version) -> _Tally:
        tally = _Tally.new(version)
        tally.stored = self._recalled.pop(version.request.name, None)
        if tally.stored and tally.stored.number == version.number:
            tally.chain.kept = tally.stored.chain
            for total, kept in zip(tally.functions, tally.stored.functions):
                total.kept = kept
        self._tallies[version.number] = tally
        return tally

    def _save(self, tally: _Tally) -> None:
        if (tally.chain.kept or tally.stored) and self._tallies.get(tally.number) is tally:
            record = CountersRecord(
                tally.number, tally.chain.kept, [f.kept for f in tally.functions]
            )
            if record != tally.stored:
                tally.stored = record
                self._store.note(CountersRecord, tally.request.name, record)

    def _see_rules(self, tally: _Tally, switch: str, rules: list[Counted]) -> None:
        for rule, packets, size in rules:
            number, total = rule.tag & ~GUARD_TAG, tally.chain
            marked = "guarded"
            if number != tally.number:  # of a function on an appliance
                marked, total = "returned", tally.sources.get(number) or _Total()
            reading = (
                {marked: packets} if rule.tag & GUARD_TAG else {"packets": packets, "bytes": size}
            )
            if total.see((switch, rule.key, rule.tag), **reading):
                self._save(tally)

    def _read_meters(
        self, tally: _Tally, version: Version, chosen: Iterable[Hashable]
    ) -> list[Future[Any]]:
        def see(meter: tuple[str, int], metered: Metered) -> None:
            if meter in tally.sources and tally.chain.see(meter, policed=metered.dropped_packets):
                self._save(tally)

        readings: list[Future[Any]] = []
        for switch, number in _meters(version).intersection(chosen):
            with suppress(Refusal):
                readings.append(self._topology.channel(switch).read_meter(number))
                _on_answer(readings[-1], partial(see, (switch, number)))
        return readings

    def _read_instances(
        self, tally: _Tally, version: Version, chosen: Collection[Hashable]
    ) -> dict[int, Future[bool]]:
        """By position, whether the agent has answered."""

        async def read(host: str, number: int) -> bool:
            counts = await self._instances.stats(host, number)
            if counts and (function := tally.sources.get(number)):
                figures = {name: counts.get(name, 0) for name in _FIGURES}
                figures.update((name, counts[name]) for name in _TIMES if name in counts)
                function.see(number, **figures)
                if tally.chain.see(number, seen=figures["packets"], refused=figures["dropped"]):
                    self._save(tally)
            return bool(counts)

        async def read_rules(switch: str, number: int) -> bool:
            """What went into an appliance and did not come out counts as dropped."""
            with suppress(Refusal):
                rules = self._topology.channel(switch).read_counters(number)
                _on_answer(rules, partial(self._see_rules, tally, switch))
                await rules
                if function := tally.sources.get(number):
                    counts = function.value
                    lost = counts["packets"] - counts["returned"] - counts["dropped"]
                    if lost > 0:
                        function.keep(dropped=lost)
                        tally.chain.keep(refused=lost)
                        self._save(tally)
                return True
            return False

        route, readings = version.route, {}
        for at, (host, number) in enumerate(zip(route.hosts, route.instances) if route else ()):
            if route and number in chosen:
                on_appliance, switch = at in route.appliances, route.legs[at][-1:]
                reading = (
                    read_rules(switch[0].switch, number) if on_appliance else read(host, number)
                )
                readings[at] = self._loop.spawn(reading)
        return readings


def _on_answer(reading: Future[T], see: Callable[[T], None]) -> None:
    """Take each reading as it arrives. Out of order, an old one would look like a reset."""
    reading.then(lambda: None if reading.error else see(reading.result()))


def _meters(version: Version) -> set[tuple[str, int]]:
    return {(p.switch, p.meter) for p in version.route.policers} if version.route else set()


def _sources(version: Version) -> set[Hashable]:
    return {*_meters(version), *(version.route.instances if version.route else ())}


def _sum(readings: Iterable[Mapping[str, int]]) -> dict[str, int]:
    total: Counter[str] = Counter()
    for reading in readings:
        total.update(reading)
    return dict(+total)
