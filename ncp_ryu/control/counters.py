"""A chain's traffic, read from the counters of its entry rules, its meters and its functions."""

from __future__ import annotations

from collections import Counter
from contextlib import suppress
from typing import Any

from ncp_ryu.control.instances import Instances
from ncp_ryu.control.loop import Future, Loop, settle
from ncp_ryu.control.records import Version
from ncp_ryu.control.rules import Channel, Counted
from ncp_ryu.control.topology import Topology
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
        readings = [self._channel(s).read_rules(version.number) for s in entries if version.route]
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
                readings.append(self._channel(policer.switch).read_meter_drops(policer.meter))
        await settle(readings)
        return sum(reading.result() for reading in readings if not reading.error)

    async def _functions(self, version: Version) -> list[dict[str, Any]]:
        functions: list[dict[str, Any]] = [
            {"type": function.type, "host": None, **dict.fromkeys(_FIGURES)}
            for function in version.request.functions
        ]
        if route := version.route:
            answers: list[Future[Any]] = [
                self._loop.spawn(self._instances.ask(host, "instance.stats", {"ids": [number]}))
                for host, number in zip(route.hosts, route.instances)
            ]
            await settle(answers)
            for function, host, answer in zip(functions, route.hosts, answers):
                function["host"] = host
                with suppress(Refusal, TypeError, LookupError, ValueError):
                    function.update({name: int(answer.result()[0][name]) for name in _FIGURES})
        return functions

    def _channel(self, name: str) -> Channel:
        switch = self._topology.switches.get(name)
        if not switch or not switch.channel:
            raise Refusal("switch_error", f"switch {name} is not connected, so it cannot be read")
        return switch.channel
