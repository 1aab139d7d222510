"""Means over time of what a network holds."""

from __future__ import annotations

from ncp_ryu.model.ledger import Ledger, Usage
from ncp_ryu.model.units import ONE

_UNITS = {"mean_cpu_used": ONE, "mean_bandwidth_used": ONE, "mean_objective": ONE**2}


class Levels:
    """Makes the ledger's reservations, and adds up each level from the time `since`."""

    def __init__(self, ledger: Ledger, since: int) -> None:
        self._ledger = ledger
        self._since = self._now = since
        self._levels, self._sums = [0, 0, ledger.objective], [0, 0, 0]

    def wait_until(self, time: int) -> None:
        if time > self._now:
            self._sums = [
                s + level * (time - self._now) for s, level in zip(self._sums, self._levels)
            ]
            self._now = time

    def reserve(self, name: str, usage: Usage) -> None:
        held = self._ledger.held(name)
        hosts = [self._ledger.hosts[host] for host in {*held.cpu, *usage.cpu}]
        before = sum(host.free**2 for host in hosts)
        self._ledger.reserve(name, usage)
        self._levels[0] += sum(usage.cpu.values()) - sum(held.cpu.values())
        self._levels[1] += sum(usage.bandwidth.values()) - sum(held.bandwidth.values())
        self._levels[2] += sum(host.free**2 for host in hosts) - before

    def means(self) -> dict[str, float | None]:
        """None if no time has passed."""
        span = self._now - self._since
        return {
            name: total / span / unit if span else None
            for (name, unit), total in zip(_UNITS.items(), self._sums)
        }
