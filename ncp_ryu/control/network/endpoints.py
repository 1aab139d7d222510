"""Which IP address is on which port.

Addresses are learned from ARP and neighbour discovery alone, never from forwarded packets. A claim
that contradicts what is known is believed only after the known holder has been asked and stayed
silent. An address that a chain uses is *pinned*: it may change its port or its MAC, but not both,
unless the config says that it floats.

Switches that no link joins are separate networks, so a holder in one stands in nobody's way in
another, unless it is pinned.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from ipaddress import ip_address, ip_network

from ncp_ryu.control.base.changes import Changed, Changes
from ncp_ryu.control.base.events import Events
from ncp_ryu.control.base.loop import Future, Loop, settle
from ncp_ryu.control.base.version import Address, End, Version, addresses
from ncp_ryu.control.network.asking import Asking, Neighbour
from ncp_ryu.control.network.parts import Port
from ncp_ryu.control.network.stations import Mac, Stations
from ncp_ryu.control.network.topology import Topology
from ncp_ryu.control.store.records import EndpointRecord, scoped, unscoped
from ncp_ryu.control.store.store import Store
from ncp_ryu.model import labels
from ncp_ryu.model.config import Config

MAX_ENDPOINTS = 50_000
SEARCH = (0.1, 0.3, 0.6, 1.0)
"""Seconds to wait after each question, when looking for an address."""
CHECK = (0.2, 0.3, 0.5)
"""The same when asking a known endpoint whether it is still there."""
RECHECK_INTERVAL = 300.0
MOVE_GRACE = 3.0
"""Seconds that a chain waits for a vanished endpoint before it goes down."""
PIN_HOLD = 30.0
"""Seconds after a pinned endpoint vanished until any machine may take its address."""


@dataclass(eq=False)
class Endpoint:
    address: Address
    mac: int
    port: Port
    confirmed: bool = True
    """False from a restart until it has answered."""

    @property
    def station(self) -> Mac:
        return Mac(self.mac, self.address.vlan)

    @property
    def end(self) -> End:
        switch = self.port.switch
        return End(switch.name, self.port.number, self.mac, switch.masks_ports)


@dataclass
class _Pin:
    end: End
    lost_at: float
    chains: dict[str, Neighbour] = field(default_factory=dict)
    """For each chain, its other endpoint."""


class Endpoints:
    def __init__(
        self,
        loop: Loop,
        config: Config,
        topology: Topology,
        stations: Stations,
        store: Store,
        events: Events,
        changes: Changes,
    ) -> None:
        self.by_address: dict[Address, Endpoint] = {}
        self.by_mac: dict[Mac, list[Endpoint]] = {}
        self.asking = Asking(loop, topology)
        self._loop = loop
        self._topology = topology
        self._stations = stations
        self._store = store
        self._events = events
        self._changes = changes
        self._per_port = config.endpoints_per_port
        self._floating = [ip_network(prefix) for prefix in config.floating]
        self._pins: dict[Address, _Pin] = {}
        self._missing: dict[Address, None] = {}
        self._searches: dict[Address, Future[None]] = {}
        self._checks: dict[Endpoint, tuple[Future[None], Future[None]]] = {}
        loop.supervise("endpoint search", self._look_for_missing)
        loop.supervise("endpoint check", self._recheck)

    def recall(self) -> None:
        for name, record in self._store.take(EndpointRecord).items():
            if port := self._topology.port(record.switch, record.port):
                endpoint = Endpoint(Address(*unscoped(name)), record.mac, port, False)
                self._stations.put(endpoint.station, port, record.senders)
                self._add(endpoint)
            else:
                self._store.note(EndpointRecord, name, None)

    # For chains

    def pin(self, address: Address, chain: str, end: End, other: Neighbour) -> None:
        if address not in self._pins:
            self._pins[address] = _Pin(end, self._loop.now)
            if address not in self.by_address:
                self._miss(address, end)
        self._pins[address].chains[chain] = other

    def unpin(self, address: Address, chain: str) -> None:
        del self._pins[address].chains[chain]
        if not self._pins[address].chains:
            del self._pins[address]
            self._missing.pop(address, None)

    def is_pinned(self, address: Address) -> bool:
        return address in self._pins

    def may_return(self, address: Address) -> bool:
        """Whether a vanished endpoint may just be on its way to another port."""
        return address in self._pins and self._loop.now < self._pins[address].lost_at + MOVE_GRACE

    def follow(self, version: Version) -> Version:
        """A version with its ends where the endpoints are now, as far as that is known."""
        source, destination = (
            known.end if (known := self.by_address.get(address)) else end
            for address, end in zip(addresses(version.request), version.ends)
        )
        return replace(version, ends=(source, destination))

    async def find(self, address: Address, waits: tuple[float, ...] = SEARCH) -> None:
        """Look for an address, unless it has spoken."""
        if address in self.by_address and not self.by_address[address].confirmed:
            await settle([self.check(address)])
        for attempt, wait in enumerate(waits):
            if address in self.by_address and self.by_address[address].confirmed:
                break
            if address not in self._searches:
                self.asking.everywhere(address, insist=attempt > 0 and address not in self._pins)
            await self._search(address, wait)

    async def find_together(self, a: Address, b: Address) -> None:
        """A router answers for all of its addresses on each leg. Prefer legs that links join."""
        for address, other in ((b, a), (a, b)):
            here, there = self.by_address.get(address), self.by_address.get(other)
            if (
                here
                and there
                and not self._topology.are_joined(here.port.switch, there.port.switch)
            ):
                self.asking.everywhere(address, insist=True, beside=there.port.switch)
                await self._search(address, SEARCH[1])

    # For what machines say

    def claim(self, address: Address, mac: int, port: Port) -> bool:
        """A machine says that it has an address. Returns whether that is known to be so."""
        known = self.by_address.get(address)
        if known and known.mac == mac and known.port is port:
            if known in self._checks:
                self._checks[known][0].resolve(None)
            if not known.confirmed:
                self._confirm(known)
            return True
        if known and self.is_elsewhere(address, port) and address not in self._pins:
            self._remove(known, f"it was heard on {port}")
        if self._rivals(address, mac, port) or not self._is_allowed(address, mac, port):
            return False
        endpoint = Endpoint(address, mac, port)
        self._stations.put(endpoint.station, port)
        self._add(endpoint)
        self._confirm(endpoint)
        return True

    async def contest(self, address: Address, mac: int, port: Port) -> bool:
        """Ask an address's known holders if they are still there, then try the claim again."""
        await settle([self.check(rival.address) for rival in self._rivals(address, mac, port)])
        if port.is_edge and self.claim(address, mac, port):
            return True
        self._events.counts["refused_claims"] += 1
        return False

    def is_elsewhere(self, address: Address, port: Port) -> bool:
        """Whether an address has a holder that no links join to a port."""
        known = self.by_address.get(address)
        return bool(known and not self._topology.are_joined(known.port.switch, port.switch))

    def check(self, address: Address) -> Future[None]:
        """Ask an endpoint whether it is still there, and forget it if it is not."""
        endpoint = self.by_address[address]
        if endpoint not in self._checks:
            answered: Future[None] = Future(self._loop)
            self._checks[endpoint] = answered, self._loop.spawn(self._check(endpoint, answered))
        return self._checks[endpoint][1]

    def port_changed(self, port: Port) -> None:
        for endpoint in [self.by_address[address] for address in port.endpoints]:
            if not port.is_edge:
                self._remove(
                    endpoint, f"{port} leads to a switch" if port.up else f"{port} is down"
                )
            elif port.switch.channel and not endpoint.confirmed:
                self.check(endpoint.address)

    def _rivals(self, address: Address, mac: int, port: Port) -> list[Endpoint]:
        rivals = [e for e in self.by_mac.get(Mac(mac, address.vlan), ()) if e.port is not port]
        if address in self.by_address:
            return [*rivals, self.by_address[address]]
        if len(port.endpoints) >= self._per_port and address not in self._pins:
            rivals.append(self.by_address[self._topology.next_to_check(port)])
        return rivals

    def _is_allowed(self, address: Address, mac: int, port: Port) -> bool:
        pin = self._pins.get(address)
        if pin is None:
            return len(self.by_address) < MAX_ENDPOINTS
        return (
            pin.end.place == port.place
            or pin.end.mac == mac
            or self._loop.now > pin.lost_at + PIN_HOLD
            or any(ip_address(address.ip) in prefix for prefix in self._floating)
        )

    async def _check(self, endpoint: Endpoint, answered: Future[None]) -> None:
        port = endpoint.port
        try:
            for attempt, wait in enumerate(CHECK):
                channel = port.switch.channel
                if not channel or port.muted:
                    return
                self.asking.on_port(port, endpoint.address, insist=attempt > 0)
                await channel.barrier()
                if await self._loop.wait(answered, wait):
                    return
            if port.switch.channel:
                await port.switch.channel.barrier()
                if not answered.done and not port.muted:
                    self._remove(endpoint, "it does not answer")
        finally:
            del self._checks[endpoint]

    def _search(self, address: Address, wait: float) -> Future[None]:
        """A future that is done when the address is next confirmed, or after `wait` seconds."""

        def end(search: Future[None]) -> None:
            if self._searches.get(address) is search:
                self._searches.pop(address).resolve(None)

        if address not in self._searches:
            self._searches[address] = Future(self._loop)
            self._loop.later(wait, partial(end, self._searches[address]))
        return self._searches[address]

    def _add(self, endpoint: Endpoint) -> None:
        address = endpoint.address
        self.by_address[address] = endpoint
        self.by_mac.setdefault(endpoint.station, []).append(endpoint)
        self._missing.pop(address, None)
        self._topology.add_endpoint(endpoint.port, address)
        record = EndpointRecord(*endpoint.port.place, endpoint.mac)
        self._store.note(EndpointRecord, scoped(*address), record)
        self._changes.mark(Changed.ENDPOINT, address)

    def _confirm(self, endpoint: Endpoint) -> None:
        address, port = endpoint.address, endpoint.port
        mac = labels.mac_text(endpoint.mac)
        self._events.emit(
            "endpoint.up", **address.as_json(), mac=mac, switch=port.switch.name, port=port.number
        )
        if not endpoint.confirmed:
            endpoint.confirmed = True
            self._changes.mark(Changed.ENDPOINT, address)
        if address in self._searches:
            self._searches.pop(address).resolve(None)

    def _remove(self, endpoint: Endpoint, why: str) -> None:
        address = endpoint.address
        if self.by_address.get(address) is not endpoint:
            return
        del self.by_address[address]
        self.by_mac[endpoint.station].remove(endpoint)
        if not self.by_mac[endpoint.station]:
            del self.by_mac[endpoint.station]
        if address in self._pins:
            self._miss(address, endpoint.end)
        self._store.note(EndpointRecord, scoped(*address), None)
        self._events.emit("endpoint.down", **address.as_json(), reason=why)
        self._topology.remove_endpoint(endpoint.port, address)
        self._changes.mark(Changed.ENDPOINT, address)

    def _miss(self, address: Address, last_seen: End) -> None:
        pin = self._pins[address]
        pin.end, pin.lost_at = last_seen, self._loop.now
        self._missing[address] = None
        self._loop.later(MOVE_GRACE + 0.01, partial(self._changes.mark, Changed.ADDRESS, address))

    async def _look_for_missing(self) -> None:
        """Keep asking for the endpoints that chains are waiting for, a few at a time."""
        while True:
            await self._loop.sleep(0.5)
            for address in list(self._missing)[: 1 + 200 // (1 + len(self._topology.switches))]:
                self._missing[address] = self._missing.pop(address)
                neighbour = next(iter(self._pins[address].chains.values()))
                self.asking.everywhere(address, neighbour=neighbour)

    async def _recheck(self) -> None:
        while True:
            await self._loop.sleep(RECHECK_INTERVAL)
            for address in list(self.by_address):
                if address in self.by_address:
                    self.check(address)
                    await self._loop.sleep(0.01)
