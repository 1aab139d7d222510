"""The switches, links and compute hosts that the controller knows, and how sure it is of each.

A thing is *ready* (confirmed over a live connection), *in doubt* (known, perhaps from before a
restart, but not confirmed now) or gone. Only what is ready is in the ledger and can take new
chains. What is in doubt keeps its chains, for it may still be forwarding, until its grace ends.
"""

from __future__ import annotations

from functools import partial
from typing import Callable

import networkx as nx

from ncp_ryu.control.base.changes import Changed, Changes
from ncp_ryu.control.base.events import Events
from ncp_ryu.control.base.loop import Loop
from ncp_ryu.control.base.rules import Channel
from ncp_ryu.control.base.version import Address, Hop, Route
from ncp_ryu.control.network.parts import ComputeHost, Muted, Port, Switch
from ncp_ryu.control.store.records import HostRecord, SwitchRecord
from ncp_ryu.control.store.store import Store
from ncp_ryu.errors import Refusal
from ncp_ryu.model.config import Appliance, Config
from ncp_ryu.model.ledger import Ledger
from ncp_ryu.model.units import ONE, amount

AVOID_AFTER = 1.0
"""Seconds until traffic is routed around a disconnected switch, where that is possible."""
GRACE = 5.0
"""Seconds until a disconnected switch or agent counts as failed."""
RESTART_GRACE = 12.0
"""The same after the controller starts, or loses its last switch: the fault is then likely on its
own side, while the network goes on forwarding. Open vSwitch retries every 8 s at the slowest."""
UNKNOWN_SPEED = 1000 * ONE
DOUBTFUL_SPEED = 10 * ONE
"""A port that reports no more than this does not know. Taps say 10 Mb/s, and some fast cards 0."""


class Topology:
    def __init__(
        self, loop: Loop, config: Config, store: Store, events: Events, changes: Changes
    ) -> None:
        self.ledger = Ledger()
        self.appliances = config.appliances
        self.switches: dict[str, Switch] = {}
        self.hosts: dict[str, ComputeHost] = {}
        self._loop = loop
        self._config = config
        self._store = store
        self._events = events
        self._changes = changes
        self._patient_until = self._returning_until = -1.0
        self._awaited: set[Switch | ComputeHost] = set()
        self._appliance_ports = {(box.switch, n) for box in config.appliances for n in box.ports}
        self._islands: dict[Switch, int] | None = None

    def port(self, switch: str, number: int) -> Port | None:
        return self.switches[switch].ports.get(number) if switch in self.switches else None

    def port_of(self, link_id: str) -> Port | None:
        """The port that one of the ledger's links leaves by or, from a device, leads to."""
        switch, _, number = link_id[:-1].partition(":")
        return self.port(switch, int(number))

    def channel(self, switch: str) -> Channel:
        channel = self.switches[switch].channel if switch in self.switches else None
        if channel is None:
            raise Refusal("switch_error", f"switch {switch} is not connected")
        return channel

    def bandwidth(self, port: Port) -> int:
        return self.known_bandwidth(port) or UNKNOWN_SPEED

    def known_bandwidth(self, port: Port) -> int | None:
        """Of the link on a port: as stated for it, else the default, else as its ports report."""
        config = self._config
        ends: tuple[Port, ...] = (port, port.peer) if port.peer else (port,)
        if port.host and port.host.appliance:
            ends = tuple(filter(None, map(port.switch.ports.get, port.host.appliance.ports)))
        edge = port.peer and config.edge(port.place, port.peer.place)
        if edge and edge.bandwidth:
            return amount(edge.bandwidth)
        stated = [amount(config.speeds[end.place]) for end in ends if end.place in config.speeds]
        if port.host and port.host.bandwidth:
            stated.append(port.host.bandwidth)
        if not stated and config.default_bandwidth:
            return amount(config.default_bandwidth)
        return min(
            stated or [end.speed for end in ends if end.speed > DOUBTFUL_SPEED], default=None
        )

    def are_joined(self, a: Switch, b: Switch) -> bool:
        """Whether links, even ones in doubt, lead from one switch to the other."""
        if self._islands is None:
            graph = nx.Graph((p.switch, p.peer.switch) for p in self.links() if p.peer)
            found = enumerate(nx.connected_components(graph))
            self._islands = {switch: number for number, island in found for switch in island}
        return self._islands.get(a, a) == self._islands.get(b, b)

    def links(self) -> list[Port]:
        """Each link by its first port, those in doubt too."""
        ports = (port for switch in self.switches.values() for port in switch.ports.values())
        return [port for port in ports if port.peer and port < port.peer]

    def delay(self, a: tuple[str, int], b: tuple[str, int]) -> int:
        edge = self._config.edge(a, b)
        return amount(edge.delay) if edge else 0

    def route_delay(self, route: Route) -> int:
        return sum(map(self.delay_along, route.legs))

    def delay_along(self, hops: tuple[Hop, ...]) -> int:
        pairs = zip(hops, hops[1:])
        return sum(self.delay((a.switch, a.out_port), (b.switch, b.in_port)) for a, b in pairs)

    @property
    def is_returning(self) -> bool:
        """Whether something from before a restart is still in doubt, and has time to come back."""
        return self._loop.now < self._returning_until and (
            any(not switch.channel for switch in self.switches.values())
            or any(host.port and not host.confirmed for host in self.hosts.values())
            or any(not port.confirmed for port in self.links())
        )

    def recall(self) -> None:
        """Take up what was known before a restart, all of it in doubt."""
        records = self._store.take(SwitchRecord)
        if records:
            self._returning_until = self._loop.now + RESTART_GRACE
        for name, record in records.items():
            switch = self.switch(int(name[1:]))
            switch.max_meters, switch.masks_ports = record.max_meters, record.masks_ports
            switch.has_groups = record.has_groups
            switch.ports = {n: self._new_port(switch, n, s) for n, s in record.speeds.items()}
            self._await_return(switch, partial(self._forget, switch))
        for name, record in records.items():
            for number, peer in record.peers.items():
                port = self.switches[name].ports[number]
                if self._appliance_ports & {port.place, peer}:  # it was declared since
                    continue
                port.trunk, port.peer = True, self.port(*peer)
                port.bridged = number in record.bridged
            for number in record.speeds.keys() & record.blocked:
                self.switches[name].ports[number].blocked = True
            for number in record.speeds.keys() & record.trunks:
                port = self.switches[name].ports[number]
                port.trunk = not port.appliance
        for name, known in self._store.take(HostRecord).items():
            host = self.hosts[name] = ComputeHost(name, known.capacity, known.bandwidth)
            host.port = self.port(known.switch, known.port)
            if host.port:
                host.port.host = host
            self._await_return(host, partial(self.remove_host, host))
        for box in self.appliances:
            self._declare(box)
        for switch in self.switches.values():
            self._announce(switch)

    # Switches and their ports

    def switch(self, dpid: int) -> Switch:
        name = f"s{dpid}"
        if name not in self.switches:
            self.switches[name] = Switch(dpid, name)
        return self.switches[name]

    def describe(self, switch: Switch, max_meters: int, speeds: dict[int, int]) -> None:
        """Take in what a switch says of itself."""
        self._returned(switch)
        switch.max_meters = max_meters
        for number in sorted({*switch.ports, *speeds}):
            self.set_port(switch, number, speeds.get(number))
        self._announce(switch)

    def switch_ready(
        self, switch: Switch, channel: Channel, masks_ports: bool, has_groups: bool
    ) -> None:
        switch.has_groups = has_groups
        switch.channel, switch.masks_ports, switch.avoided = channel, masks_ports, False
        self.ledger.add_switch(switch.name)
        self._events.emit("switch.up", name=switch.name)
        self._announce(switch)

    def switch_lost(self, switch: Switch, why: str) -> None:
        if switch.channel:
            switch.channel = None
            self._events.emit("switch.down", name=switch.name, reason=why)
            if not any(other.channel for other in self.switches.values()):
                self._patient_until = self._loop.now + RESTART_GRACE
        for port in switch.ports.values():
            self._doubt_link(port, f"{switch.name} disconnected")
            if port.host:
                self._doubt_host(port.host, f"{switch.name} disconnected")
        switch.timer.cancel()
        switch.timer = self._loop.later(AVOID_AFTER, lambda: self._avoid(switch))
        self._announce(switch)

    def set_port(self, switch: Switch, number: int, speed: int | None) -> None:
        """A port is up at some speed, or (None) down or gone."""
        port = switch.ports.get(number)
        if speed is not None and (port is None or port.speed != speed):
            port = switch.ports.setdefault(number, self._new_port(switch, number, speed))
            port.speed = speed
            self._refresh(port, *filter(None, [port.peer]))
        elif speed is None and port:
            del switch.ports[number]
            self.unlink(port, f"{port} is down")
            if port.host:
                self.detach(port.host, f"{port} is down")
            self._refresh(port)

    def mute(self, port: Port, muted: Muted) -> None:
        port.muted = muted
        self._changes.mark(Changed.PORT, port)

    def block(self, port: Port, blocked: bool) -> None:
        self.unlink(port, "its segment has another link")
        port.blocked, port.trunk = blocked, False
        self._refresh(port)

    def add_endpoint(self, port: Port, address: Address) -> None:
        port.endpoints[address] = None
        self._refresh(port)

    def remove_endpoint(self, port: Port, address: Address) -> None:
        del port.endpoints[address]
        self._refresh(port)

    def next_to_check(self, port: Port) -> Address:
        """Each of the addresses on a port in turn."""
        oldest = next(iter(port.endpoints))
        port.endpoints[oldest] = port.endpoints.pop(oldest)
        return oldest

    def _refresh(self, *ports: Port) -> None:
        """Bring ledger and store in line with some ports, and mark them as changed."""
        for port in ports:
            self._publish(port)
        for switch in dict.fromkeys(port.switch for port in ports):
            self._save(switch)
        for port in ports:
            self._changes.mark(Changed.PORT, port)

    # Links

    def mark_trunks(self, a: Port, b: Port) -> None:
        """Two ports lead to each other, but are not to be used as a link yet."""
        a.trunk = b.trunk = True
        self._refresh(a, b)

    def link(self, a: Port, b: Port, bridged: bool) -> None:
        a.peer, b.peer, self._islands = b, a, None
        a.bridged = b.bridged = bridged
        a.blocked = b.blocked = False
        a.trunk = b.trunk = a.confirmed = b.confirmed = True
        self._events.emit("link.up", **_ends(a, b))
        self._refresh(a, b)

    def set_link_mtu(self, port: Port, mtu: int) -> None:
        if port.peer:
            port.link_mtu = port.peer.link_mtu = mtu
            for end in (port, port.peer):
                self._changes.mark(Changed.MTU, end)

    def unlink(self, port: Port, why: str) -> None:
        if peer := port.peer:
            self._doubt_link(port, why)
            port.peer = peer.peer = port.link_mtu = peer.link_mtu = self._islands = None
            port.bridged = peer.bridged = False
            self._refresh(port, peer)
            far = peer.switch
            if not far.channel:
                # With no connection and no link left, there is nothing to wait for.
                self._loop.soon(lambda: self._forget_if_cut_off(far))

    # Compute hosts

    def agent_joined(
        self, name: str, capacity: int, bandwidth: int | None, types: frozenset[str], key: bytes
    ) -> None:
        host = self.hosts.setdefault(name, ComputeHost(name, capacity, bandwidth))
        self._returned(host)
        host.capacity, host.bandwidth, host.types, host.key = capacity, bandwidth, types, key
        self._refresh_host(host)

    def set_host_mtu(self, host: ComputeHost, mtu: int | None) -> None:
        host.mtu = mtu
        self._refresh_host(host)

    def agent_lost(self, host: ComputeHost) -> None:
        host.key = None
        self._doubt_host(host, "its agent disconnected")
        self._give_grace(host, GRACE, lambda: self.remove_host(host))
        self._refresh_host(host)

    def attach(self, host: ComputeHost, port: Port) -> None:
        """Probes have shown that a host is on a port."""
        if host.port is not port:
            self.detach(host, f"it moved to {port}")
            if port.host:
                self.detach(port.host, f"{host.name} took its port")
        host.port, port.host, host.confirmed = port, host, True
        port.trunk = False
        self._events.emit("host.up", name=host.name, switch=port.switch.name, port=port.number)
        self._refresh_host(host)

    def detach(self, host: ComputeHost, why: str) -> None:
        self._doubt_host(host, why)
        if port := host.port:
            host.port = port.host = None
            self._refresh(port)
        self._refresh_host(host)

    def remove_host(self, host: ComputeHost) -> None:
        host.timer.cancel()
        del self.hosts[host.name]
        self.detach(host, "its agent stopped")

    def _new_port(self, switch: Switch, number: int, speed: int) -> Port:
        taken = (switch.name, number) in self._appliance_ports
        return Port(switch, number, speed, appliance=taken)

    def _declare(self, box: Appliance) -> None:
        host = self.hosts.setdefault(box.name, ComputeHost(box.name, 0, None))
        host.timer.cancel()
        host.capacity, host.types, host.appliance = amount(box.capacity), frozenset([box.type]), box
        if host.port and host.port.place != (box.switch, box.ports[0]):
            self.detach(host, "its ports have changed")

    def _doubt_link(self, port: Port, why: str) -> None:
        if port.peer and port.confirmed:
            port.confirmed = port.peer.confirmed = False
            self.ledger.remove_link(port.out)
            self._events.emit("link.down", **_ends(port, port.peer), reason=why)

    def _doubt_host(self, host: ComputeHost, why: str) -> None:
        if host.confirmed:
            host.confirmed = False
            self.ledger.remove_host(host.name)
            self._events.emit("host.down", name=host.name, reason=why)

    def _refresh_host(self, host: ComputeHost) -> None:
        record = None
        if port := host.port:
            record = HostRecord(port.switch.name, port.number, host.capacity, host.bandwidth)
            self._refresh(port)
        self._store.note(HostRecord, host.name, record)
        self._changes.mark(Changed.HOST, host)

    def _publish(self, port: Port) -> None:
        name = port.switch.name
        self.ledger.remove_link(port.out)
        if not port.up or not port.switch.channel:
            return
        if port.peer and port.confirmed:
            delay = self.delay(port.place, port.peer.place)
            ids = (port.out, port.peer.out)
            self.ledger.add_link(ids, name, port.peer.switch.name, self.bandwidth(port), delay)
        elif port.host or port.endpoints:
            device = port.host.name if port.host else str(next(iter(port.endpoints)))
            site = self.ledger.add_access(
                (f"{port}<", port.out), device, name, self.bandwidth(port)
            )
            if port.host and port.host.confirmed:
                self.ledger.add_host(port.host.name, site, port.host.capacity, port.host.types)

    def _announce(self, switch: Switch) -> None:
        self._save(switch)
        self._changes.mark(Changed.SWITCH, switch)
        self._refresh(*switch.ports.values())

    def _save(self, switch: Switch) -> None:
        ports = switch.ports.values()
        record = SwitchRecord(
            switch.max_meters,
            switch.masks_ports,
            {port.number: port.speed for port in ports},
            {port.number: port.peer.place for port in ports if port.peer},
            [port.number for port in ports if port.bridged],
            [port.number for port in ports if port.blocked],
            switch.has_groups,
            [port.number for port in ports if port.trunk and not port.peer],
        )
        known = self.switches.get(switch.name) is switch
        self._store.note(SwitchRecord, switch.name, record if known else None)

    def _avoid(self, switch: Switch) -> None:
        switch.avoided = self._loop.now >= self._patient_until
        self._give_grace(switch, GRACE - AVOID_AFTER, lambda: self._forget(switch))
        self._changes.mark(Changed.SWITCH, switch)

    def _give_grace(
        self, lost: Switch | ComputeHost, seconds: float, give_up: Callable[[], None]
    ) -> None:
        def extend() -> None:  # only once, or a flapping switch could put it off for ever
            lost.timer = self._loop.later(max(0, self._patient_until - self._loop.now), give_up)

        lost.timer = self._loop.later(seconds, extend)

    def _await_return(self, lost: Switch | ComputeHost, give_up: Callable[[], None]) -> None:
        def check() -> None:
            if self._returning_until > self._loop.now:
                lost.timer = self._loop.later(self._returning_until - self._loop.now + 0.001, check)
            else:
                self._awaited.remove(lost)
                give_up()

        self._awaited.add(lost)
        check()

    def _returned(self, lost: Switch | ComputeHost) -> None:
        """Note that a switch or a host is back after a restart, and give the others more time.

        In a large network, those that are still missing may only be waiting to be served.
        """
        lost.timer.cancel()
        if lost in self._awaited:
            self._awaited.remove(lost)
            self._returning_until = max(self._returning_until, self._loop.now + GRACE)

    def _forget_if_cut_off(self, switch: Switch) -> None:
        waiting = switch.timer.callback and self.switches.get(switch.name) is switch
        if waiting and not any(port.peer for port in switch.ports.values()):
            self._forget(switch)

    def _forget(self, switch: Switch) -> None:
        switch.timer.cancel()
        del self.switches[switch.name]
        for number in list(switch.ports):
            self.set_port(switch, number, None)
        self.ledger.remove_switch(switch.name)
        self._announce(switch)


def _ends(*ports: Port) -> dict[str, object]:
    a, b = sorted(ports, key=lambda port: port.switch.dpid)
    return {
        "source": a.switch.name,
        "source_port": a.number,
        "target": b.switch.name,
        "target_port": b.number,
    }
