"""A chain's traffic, read from the counters of its entry rules, its meters and its functions."""

from __future__ import annotations

from collections import Counter
from contextlib import suppress
from typing import Any

from ncp_ryu.control.base.loop import Loop, settle
from ncp_ryu.control.base.rules import Counted
from ncp_ryu.control.network.topology import Topology
from ncp_ryu.control.reconcile.instances import Instances
from ncp_ryu.control.store.records import Version
from ncp_ryu.errors import Refusal

_FIGURES = ("packets", "bytes", "dropped")


class Counters:
    def __init__(self, loop: Loop, topology: Topology, instances: Instances) -> None:
        self._loop = loop
        self._topology = topology
        self._instances = instances
        self._carried: dict[int, Counter[str]] = {}
        """By chain number, what rules and meters had counted when they were removed."""

    def open(self, number: int) -> None:
        self._carried[number] = Counter()

    def close(self, number: int) -> None:
        del self._carried[number]

    def rule_removed(self, counted: Counted) -> None:
        if counted.rule.tag in self._carried:
            self._carried[counted.rule.tag].update(packets=counted.packets, bytes=counted.bytes)

    async def carry_over(self, version: Version) -> None:
        """Keep the drops of a version's meters, which are about to go."""
        dropped = await self._policed(version)
        if version.number in self._carried:
            self._carried[version.number].update(policed=dropped)

    async def read(self, version: Version) -> dict[str, Any]:
        entries = {end.switch for end in version.ends[: len(version.request.matches)]}
        readings = [
            self._topology.channel(s).read_rules(version.number) for s in entries if version.route
        ]
        functions = self._loop.spawn(self._functions(version))
        total = Counter(policed=await self._policed(version))
        for reading in readings:
            for counted in await reading:
                total.update(packets=counted.packets, bytes=counted.bytes)
        total.update(self._carried.get(version.number))
        dropped = sum(function["dropped"] or 0 for function in await functions)
        return {
            "name": version.request.name,
            "packets": total["packets"],
            "bytes": total["bytes"],
            "dropped": total["policed"] + dropped,
            "policed": total["policed"],
            "functions": functions.result(),
        }

    async def _policed(self, version: Version) -> int:
        readings = []
        for policer in version.route.policers if version.route else ():
            with suppress(Refusal):
                readings.append(
                    self._topology.channel(policer.switch).read_meter_drops(policer.meter)
                )
        await settle(readings)
        return sum(reading.result() for reading in readings if not reading.error)

    async def _functions(self, version: Version) -> list[dict[str, Any]]:
        functions, route = version.request.functions, version.route
        hosts = route.hosts if route else [None] * len(functions)
        counts = await self._instances.stats(route) if route else [{}] * len(functions)
        return [
            {"type": function.type, "host": host, **{name: count.get(name) for name in _FIGURES}}
            for function, host, count in zip(functions, hosts, counts)
        ]
