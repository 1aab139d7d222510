"""The hosts and switches that chains keep off: those that let others down, and drained hosts.

A function may fail everywhere because of its request's params. So a part is only a *suspect* at
first, for the one chain. It goes into quarantine when that chain has worked elsewhere. Even then it
is used if nothing else will do.
"""

from __future__ import annotations

from typing import NamedTuple

from ncp_ryu.control.base.events import Events
from ncp_ryu.control.base.loop import Loop
from ncp_ryu.control.base.version import Version
from ncp_ryu.control.network.topology import Topology
from ncp_ryu.control.store.records import DrainedRecord
from ncp_ryu.control.store.store import Store
from ncp_ryu.errors import Refusal

SHORTEST, LONGEST = 30.0, 480.0
"""Seconds in quarantine. They double each time that a part fails again within LONGEST."""
MOST_ATTEMPTS, TIME_FOR_ATTEMPTS = 8, 30.0
"""No further attempt is begun after so many, or after so many seconds."""


class Part(NamedTuple):
    kind: str
    """`host` or `switch`"""
    name: str


class Stay(NamedTuple):
    reason: str
    since: float
    until: float
    connection: object


class Quarantine:
    def __init__(self, loop: Loop, topology: Topology, events: Events, store: Store) -> None:
        self.loop = loop
        self.drained = set(store.take(DrainedRecord))
        """The hosts that take no new function, until the user says otherwise."""
        self._store = store
        self._topology = topology
        self._events = events
        self._stays: dict[Part, Stay] = {}

    def parts(self) -> dict[Part, Stay]:
        """The parts in quarantine. A switch or an agent that reconnects is let out."""
        now = self.loop.now
        for part, stay in list(self._stays.items()):
            if now > stay.until + LONGEST or self._connection(part) is not stay.connection:
                del self._stays[part]
        return {part: stay for part, stay in self._stays.items() if now < stay.until}

    def add(self, part: Part, reason: str) -> None:
        if part not in self.parts() and (connection := self._connection(part)):
            last, now = self._stays.get(part), self.loop.now
            seconds = min(2 * (last.until - last.since), LONGEST) if last else SHORTEST
            self._stays[part] = Stay(reason, now, now + seconds, connection)
            self._events.emit(f"{part.kind}.avoided", name=part.name, reason=reason)

    async def set_drained(self, host: str, drained: bool) -> None:
        if drained != (host in self.drained):
            await self._store.write(DrainedRecord, host, DrainedRecord() if drained else None)
            (self.drained.add if drained else self.drained.discard)(host)
            self._events.emit("host.drained" if drained else "host.resumed", name=host)

    def _connection(self, part: Part) -> object:
        if part.kind == "host":
            host = self._topology.hosts.get(part.name)
            return host and host.key
        switch = self._topology.switches.get(part.name)
        return switch and switch.channel


class Attempts:
    """The attempts to place one chain. Each avoids the hosts and switches that failed before."""

    def __init__(self, quarantine: Quarantine) -> None:
        self.suspects: dict[Part, str] = {}
        self.failures: list[Refusal] = []
        self._quarantine = quarantine
        self._deadline = quarantine.loop.now + TIME_FOR_ATTEMPTS

    def failed(self, failure: Refusal) -> None:
        """Note a rollout that was refused. Raises its refusal if another attempt cannot help."""
        self.failures.append(failure)
        blamed = [
            Part(kind, failure.data[kind]) for kind in ("host", "switch") if kind in failure.data
        ]
        if failure.reason == "busy" or any(part in self.suspects for part in blamed):
            raise failure
        self.suspects.update(dict.fromkeys(blamed, failure.message))
        if len(self.failures) >= MOST_ATTEMPTS or self._quarantine.loop.now > self._deadline:
            for part, reason in self.suspects.items():  # so that the next request gets further
                self._quarantine.add(part, reason)
            raise failure

    def succeeded(self, version: Version) -> None:
        assert version.route
        for part, reason in self.suspects.items():
            if part.name not in (
                version.route.hosts if part.kind == "host" else version.route.switches
            ):
                self._quarantine.add(part, reason)
