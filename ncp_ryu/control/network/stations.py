"""Which MAC is on which port, as a learning switch knows it. A *station* is a MAC on a VLAN.

A station is on one port only, and switches take its frames from no other. So a frame that comes
back by a loop that we have not found yet goes no further.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from ncp_ryu.control.base.changes import Changed, Changes
from ncp_ryu.control.base.loop import Loop
from ncp_ryu.control.network.parts import Port
from ncp_ryu.control.network.topology import Topology
from ncp_ryu.control.store.records import StationRecord, scoped, unscoped
from ncp_ryu.control.store.store import Store

MAX_STATIONS = 50_000
SHORTEST_STAY = 10.0
"""Seconds before a station may be forgotten to make room for another."""


class Mac(NamedTuple):
    mac: int
    vlan: int


@dataclass(eq=False)
class Station:
    mac: Mac
    port: Port
    since: float
    senders: set[str] = field(default_factory=set)
    """In a large network, the switches that have sent to it."""


class Stations:
    def __init__(
        self, loop: Loop, topology: Topology, store: Store, changes: Changes, per_port: int
    ) -> None:
        self.by_mac: dict[Mac, Station] = {}
        self._loop = loop
        self._topology = topology
        self._store = store
        self._changes = changes
        self._per_port = per_port
        self._by_port: dict[Port, dict[Mac, Station]] = {}

    def recall(self) -> None:
        for name, record in self._store.take(StationRecord).items():
            if port := self._topology.port(record.switch, record.port):
                mac, vlan = unscoped(name)
                self.put(Mac(int(mac, 16), vlan), port, record.senders)
            else:
                self._store.note(StationRecord, name, None)

    def learn(self, mac: Mac, port: Port, is_needed: Callable[[Mac], bool]) -> bool:
        """Put a station on a port, if there is room or one that is not needed can make some."""
        here = self._by_port.get(port, {})
        if mac not in here and (len(here) >= self._per_port or len(self.by_mac) >= MAX_STATIONS):
            settled = self._loop.now - SHORTEST_STAY
            spare = (s for s in here.values() if s.since <= settled and not is_needed(s.mac))
            if (oldest := next(spare, None)) is None:
                return False
            self._remove(oldest)
        self.put(mac, port)
        return True

    def put(self, mac: Mac, port: Port, senders: Iterable[str] = ()) -> None:
        known = self.by_mac.get(mac)
        if known and known.port is not port:
            self._remove(known)
        if mac not in self.by_mac:
            station = self.by_mac[mac] = Station(mac, port, self._loop.now, set(senders))
            self._by_port.setdefault(port, {})[mac] = station
            self.save(station)
            self._changes.mark(Changed.STATION, mac)

    def save(self, station: Station) -> None:
        record = StationRecord(*station.port.place, sorted(station.senders))
        self._store.note(StationRecord, _name(station.mac), record)

    def port_changed(self, port: Port) -> None:
        if not port.is_edge:
            for station in list(self._by_port.get(port, {}).values()):
                self._remove(station)

    def _remove(self, station: Station) -> None:
        del self.by_mac[station.mac], self._by_port[station.port][station.mac]
        if not self._by_port[station.port]:
            del self._by_port[station.port]
        self._store.note(StationRecord, _name(station.mac), None)
        self._changes.mark(Changed.STATION, station.mac)


def _name(mac: Mac) -> str:
    return scoped(f"{mac.mac:012x}", mac.vlan)
