"""Which address is on which port.

Addresses are learned from ARP and neighbour discovery alone, never from forwarded packets. A claim
that contradicts what is known is believed only after the known holder has been asked and stayed
silent. An address that a chain uses is *pinned*: it may change its port or its MAC, but not both.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from ipaddress import ip_address

from ncp_ryu.control.base import frames
from ncp_ryu.control.base.changes import Changed, Changes
from ncp_ryu.control.base.events import Events
from ncp_ryu.control.base.loop import Future, Loop, settle
from ncp_ryu.control.base.version import End, Version
from ncp_ryu.control.network.topology import Port, Topology
from ncp_ryu.control.store.records import EndpointRecord
from ncp_ryu.control.store.sqlite import Store
from ncp_ryu.model import labels

MAX_ENDPOINTS = 50_000
SEARCH = (0.3, 0.7, 1.0)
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
    ip: str
    mac: int
    port: Port
    confirmed: bool = True
    """False from a restart until it has answered."""
    senders: set[str] = field(default_factory=set)
    last_asked: tuple[int, float] = (0, 0.0)

    @property
    def end(self) -> End:
        switch = self.port.switch
        return End(switch.name, self.port.number, self.mac, switch.masks_ports)


@dataclass
class _Pin:
    end: End
    lost_at: float
    chains: set[str] = field(default_factory=set)


class Endpoints:
    def __init__(
        self,
        loop: Loop,
        topology: Topology,
        store: Store,
        events: Events,
        changes: Changes,
        per_port: int,
    ) -> None:
        self.by_ip: dict[str, Endpoint] = {}
        self.by_mac: dict[int, list[Endpoint]] = {}
        self._loop = loop
        self._topology = topology
        self._store = store
        self._events = events
        self._changes = changes
        self._per_port = per_port
        self._pins: dict[str, _Pin] = {}
        self._missing: dict[str, None] = {}
        self._searches: dict[str, Future[None]] = {}
        self._checks: dict[Endpoint, tuple[Future[None], Future[None]]] = {}
        loop.supervise("endpoint search", self._look_for_missing)
        loop.supervise("endpoint check", self._recheck)

    def recall(self) -> None:
        for ip, record in self._store.take(EndpointRecord).items():
            if port := self._topology.port(record.switch, record.port):
                self._add(Endpoint(ip, record.mac, port, False, set(record.senders)))
            else:
                self._store.note(EndpointRecord, ip, None)

    def save(self, endpoint: Endpoint) -> None:
        port = endpoint.port
        record = EndpointRecord(
            port.switch.name, port.number, endpoint.mac, sorted(endpoint.senders)
        )
        self._store.note(EndpointRecord, endpoint.ip, record)

    def pin(self, ip: str, chain: str, end: End) -> None:
        if ip not in self._pins:
            self._pins[ip] = _Pin(end, self._loop.now)
            if ip not in self.by_ip:
                self._miss(ip, end)
        self._pins[ip].chains.add(chain)

    def unpin(self, ip: str, chain: str) -> None:
        self._pins[ip].chains.remove(chain)
        if not self._pins[ip].chains:
            del self._pins[ip]
            self._missing.pop(ip, None)

    def is_pinned(self, ip: str) -> bool:
        return ip in self._pins

    def may_return(self, ip: str) -> bool:
        """Whether a vanished endpoint may just be on its way to another port."""
        return ip in self._pins and self._loop.now < self._pins[ip].lost_at + MOVE_GRACE

    def follow(self, version: Version) -> Version:
        """A version with its ends where the endpoints are now, as far as that is known."""
        source, destination = (
            known.end if (known := self.by_ip.get(ip)) else end
            for ip, end in zip((version.request.source, version.request.destination), version.ends)
        )
        return replace(version, ends=(source, destination))

    def claim(self, ip: str, mac: int, port: Port) -> bool:
        """An endpoint says that it has an address. Returns whether that is known to be so."""
        known = self.by_ip.get(ip)
        if known and known.mac == mac and known.port is port:
            if known in self._checks:
                self._checks[known][0].resolve(None)
            if not known.confirmed:
                self._confirm(known)
            return True
        if self._rivals(ip, mac, port) or not self._is_allowed(ip, mac, port):
            return False
        endpoint = Endpoint(ip, mac, port)
        self._add(endpoint)
        self._confirm(endpoint)
        return True

    async def contest(self, ip: str, mac: int, port: Port) -> bool:
        """Ask those who stand in a claim's way whether they are still there, then try it again."""
        await settle([self.check(rival.ip) for rival in self._rivals(ip, mac, port)])
        if port.up and not port.trunk and self.claim(ip, mac, port):
            return True
        self._events.counts["refused_claims"] += 1
        return False

    async def find(self, ip: str, waits: tuple[float, ...] = SEARCH) -> Endpoint | None:
        """The endpoint with an address, looked for if it has not spoken."""
        if ip in self.by_ip and not self.by_ip[ip].confirmed:
            await settle([self.check(ip)])
        for wait in waits:
            if ip in self.by_ip and self.by_ip[ip].confirmed:
                break
            search = self._searches.get(ip)
            if search is None:
                search = self._searches[ip] = Future(self._loop)
                self._loop.later(wait, partial(self._end_search, ip, search))
                self.broadcast(frames.question(labels.CONTROLLER, ip_address(ip)))
            await search
        return self.by_ip.get(ip)

    def check(self, ip: str) -> Future[None]:
        """Ask an endpoint whether it is still there, and forget it if it is not."""
        endpoint = self.by_ip[ip]
        if endpoint not in self._checks:
            answered: Future[None] = Future(self._loop)
            self._checks[endpoint] = answered, self._loop.spawn(self._check(endpoint, answered))
        return self._checks[endpoint][1]

    def broadcast(self, frame: bytes, skip: Port | None = None) -> None:
        """Put a frame straight onto every port that leads to no switch. It cannot loop."""
        for switch in self._topology.switches.values():
            ports = [p.number for p in switch.ports.values() if not p.trunk and p is not skip]
            if switch.channel and ports:
                switch.channel.send_frame(frame, ports)

    def _rivals(self, ip: str, mac: int, port: Port) -> list[Endpoint]:
        rivals = [other for other in self.by_mac.get(mac, ()) if other.port is not port]
        if ip in self.by_ip:
            return [*rivals, self.by_ip[ip]]
        if len(port.endpoints) >= self._per_port and ip not in self._pins:
            rivals.append(self.by_ip[self._topology.next_to_check(port)])
        return rivals

    def _is_allowed(self, ip: str, mac: int, port: Port) -> bool:
        pin = self._pins.get(ip)
        if pin is None:
            return len(self.by_ip) < MAX_ENDPOINTS
        same_port = pin.end.place == (port.switch.name, port.number)
        return same_port or pin.end.mac == mac or self._loop.now > pin.lost_at + PIN_HOLD

    async def _check(self, endpoint: Endpoint, answered: Future[None]) -> None:
        port = endpoint.port
        try:
            for wait in CHECK:
                channel = port.switch.channel
                if not channel or port.muted:
                    return
                question = frames.question(labels.CONTROLLER, ip_address(endpoint.ip))
                channel.send_frame(question, [port.number])
                await channel.barrier()
                if await self._loop.wait(answered, wait):
                    return
            if port.switch.channel:
                await port.switch.channel.barrier()
                if not answered.done and not port.muted:
                    self._remove(endpoint, "it does not answer")
        finally:
            del self._checks[endpoint]

    def _end_search(self, ip: str, search: Future[None]) -> None:
        if self._searches.get(ip) is search:
            self._searches.pop(ip).resolve(None)

    def _add(self, endpoint: Endpoint) -> None:
        self.by_ip[endpoint.ip] = endpoint
        self.by_mac.setdefault(endpoint.mac, []).append(endpoint)
        self._missing.pop(endpoint.ip, None)
        self._topology.add_endpoint(endpoint.port, endpoint.ip)
        self.save(endpoint)
        self._changes.mark(Changed.ENDPOINT, endpoint)

    def _confirm(self, endpoint: Endpoint) -> None:
        port = endpoint.port
        self._events.emit(
            "endpoint.up",
            ip=endpoint.ip,
            mac=labels.mac_text(endpoint.mac),
            switch=port.switch.name,
            port=port.number,
        )
        if not endpoint.confirmed:
            endpoint.confirmed = True
            self._changes.mark(Changed.ENDPOINT, endpoint)
        if endpoint.ip in self._searches:
            self._searches.pop(endpoint.ip).resolve(None)

    def _remove(self, endpoint: Endpoint, why: str) -> None:
        if self.by_ip.get(endpoint.ip) is not endpoint:
            return
        del self.by_ip[endpoint.ip]
        self.by_mac[endpoint.mac].remove(endpoint)
        if not self.by_mac[endpoint.mac]:
            del self.by_mac[endpoint.mac]
        if endpoint.ip in self._pins:
            self._miss(endpoint.ip, endpoint.end)
        self._store.note(EndpointRecord, endpoint.ip, None)
        self._events.emit("endpoint.down", ip=endpoint.ip, reason=why)
        self._topology.remove_endpoint(endpoint.port, endpoint.ip)
        self._changes.mark(Changed.ENDPOINT, endpoint)

    def _miss(self, ip: str, last_seen: End) -> None:
        pin = self._pins[ip]
        pin.end, pin.lost_at = last_seen, self._loop.now
        self._missing[ip] = None
        self._loop.later(MOVE_GRACE + 0.01, partial(self._changes.mark, Changed.ADDRESS, ip))

    def port_changed(self, port: Port) -> None:
        for ip in list(port.endpoints):
            if ip not in self.by_ip:
                continue
            if not port.up:
                self._remove(self.by_ip[ip], f"{port} is down")
            elif port.switch.channel and not self.by_ip[ip].confirmed:
                self.check(ip)

    async def _look_for_missing(self) -> None:
        """Keep asking for the endpoints that chains are waiting for, a few at a time."""
        while True:
            await self._loop.sleep(0.5)
            for ip in list(self._missing)[: 1 + 200 // (1 + len(self._topology.switches))]:
                self._missing[ip] = self._missing.pop(ip)
                self.broadcast(frames.question(labels.CONTROLLER, ip_address(ip)))

    async def _recheck(self) -> None:
        while True:
            await self._loop.sleep(RECHECK_INTERVAL)
            for ip in list(self.by_ip):
                if ip in self.by_ip:
                    self.check(ip)
                    await self._loop.sleep(0.01)
