"""What the controller does with the frames that switches send it.

Each port has an allowance. An endpoint that spends it is muted for a while by a rule in its switch,
so it costs nobody else anything. Its traffic that rules already forward is not affected.
"""

from __future__ import annotations

import logging
from functools import partial
from math import inf

from ncp_ryu.control.base import frames
from ncp_ryu.control.base.events import Events
from ncp_ryu.control.base.frames import Ethernet, Neighbour
from ncp_ryu.control.base.loop import Loop
from ncp_ryu.control.base.rules import TABLE, Rule, Table, fields
from ncp_ryu.control.chains.matches import Matches
from ncp_ryu.control.compile import pipeline
from ncp_ryu.control.network.discovery import Discovery
from ncp_ryu.control.network.endpoints import Endpoints
from ncp_ryu.control.network.topology import Port, Topology
from ncp_ryu.control.reconcile.flows import Flows
from ncp_ryu.control.reconcile.forwarding import Forwarding
from ncp_ryu.model import labels, lldp

log = logging.getLogger("ncp")

PORT_RATE, PORT_BURST = 250, 1000
"""Frames a second from one port, and at once, before it is muted."""
WORK_RATE, WORK_BURST = 100, 400
"""Those of them that we act on. It is less, so that answering one port never mutes another."""
BROADCAST_RATE, BROADCAST_BURST = 2000, 10_000
"""Packet-outs a second, and at once, that one port's broadcasts may cause."""
MUTE = 2.0
ECHO_WITHIN = 0.9
"""Seconds for which a broadcast is remembered, so that it cannot circle."""
UNREACHABLE = 1.0
"""Seconds that a switch drops frames for a MAC that we know no way to."""


class _Bucket:
    def __init__(self, rate: float, burst: float) -> None:
        self._rate, self._burst = rate, burst
        self._left, self._at = burst, 0.0

    def spend(self, now: float, cost: float) -> bool:
        self._left, self._at = min(self._burst, self._left + (now - self._at) * self._rate), now
        if self._left < cost:
            return False
        self._left -= cost
        return True


class _Allowance:
    def __init__(self) -> None:
        self.frames = _Bucket(PORT_RATE, PORT_BURST)
        self.work = _Bucket(WORK_RATE, WORK_BURST)
        self.broadcasts = _Bucket(BROADCAST_RATE, BROADCAST_BURST)


class PacketIns:
    def __init__(
        self,
        loop: Loop,
        events: Events,
        topology: Topology,
        flows: Flows,
        discovery: Discovery,
        endpoints: Endpoints,
        forwarding: Forwarding,
        matches: Matches,
        default_forwarding: bool,
    ) -> None:
        self._loop = loop
        self._counts = events.counts
        self._topology = topology
        self._flows = flows
        self._discovery = discovery
        self._endpoints = endpoints
        self._forwarding = forwarding
        self._matches = matches
        self._default_forwarding = default_forwarding
        self._allowances: dict[Port, _Allowance] = {}
        self._broadcasts: dict[bytes, Port] = {}
        self._unreachable: set[tuple[str, int]] = set()

    def receive(self, port: Port, frame: bytes) -> None:
        try:
            header = frames.ethernet(frame)
            if header.type == lldp.ETHERTYPE:
                if port.peer or self._afford_frame(port):
                    self._discovery.receive(port, frame)
            elif self._afford_frame(port) and header.source != labels.CONTROLLER:
                said = frames.neighbour(frame)
                if self._is_answer(port, header, said) or self._spend(self._allowance(port).work):
                    self._when_settled(port, frame, header, said)
        except ValueError:
            self._counts["malformed_frames"] += 1

    def _is_answer(self, port: Port, header: Ethernet, said: Neighbour | None) -> bool:
        """Whether a known endpoint is only answering a question, which anyone may have asked."""
        answers = said and not said.wanted and not frames.is_group(header.destination)
        return bool(said and answers and str(said.claimed) in port.endpoints)

    def _when_settled(
        self, port: Port, frame: bytes, header: Ethernet, neighbour: Neighbour | None
    ) -> None:
        if not port.up or not port.switch.channel:
            return
        if port.trunk:
            if not frames.is_group(header.destination):
                self._loop.spawn(self._forward(port, frame, header))
        elif wait := self._discovery.unsettled_for(port):
            self._loop.later(wait, partial(self._when_settled, port, frame, header, neighbour))
        elif (origin := self._broadcasts.get(frame.rstrip(b"\0"), port)) is not port and origin.up:
            self._discovery.probe(port)  # our own copy came back, over a link not yet discovered
        elif neighbour:
            self._learn(port, frame, header, neighbour)
        elif not frames.is_group(header.destination):
            self._loop.spawn(self._forward(port, frame, header))
        elif str(frames.ip_destination(frame)) in self._endpoints.by_ip:
            pass  # as a broadcast, it would pass around that endpoint's chains
        elif self._default_forwarding:
            self._broadcast(port, frame)

    def _learn(self, port: Port, frame: bytes, header: Ethernet, neighbour: Neighbour) -> None:
        ip, mac = str(neighbour.claimed), header.source
        ours = mac & labels.PREFIX_MASK in (labels.LABELS, labels.OURS)
        if ours or not mac or frames.is_group(mac) or self._matches.nat_number(ip):
            self._counts["refused_claims"] += 1
        elif neighbour.claimed is None or self._endpoints.claim(ip, mac, port):
            self._relay(port, frame, header, neighbour)
        else:
            self._loop.spawn(self._contest(port, frame, header, neighbour))

    async def _contest(self, port: Port, frame: bytes, header: Ethernet, said: Neighbour) -> None:
        if await self._endpoints.contest(str(said.claimed), header.source, port):
            self._relay(port, frame, header, said)

    def _relay(self, port: Port, frame: bytes, header: Ethernet, said: Neighbour) -> None:
        """Pass on an ARP or neighbour discovery message whose sender is who it says."""
        if said.wanted and (number := self._matches.nat_number(str(said.wanted))):
            _send(
                port,
                frames.answer(labels.nat_mac(number), said.wanted, header.source, said.claimed),
            )
        elif not frames.is_group(header.destination):
            if known := self._endpoints.by_mac.get(header.destination):
                self._forwarding.reach(known[0], port.switch)
                if known[0].port is not port:
                    _send(known[0].port, frame)
        elif said.wanted != said.claimed and (
            target := self._endpoints.by_ip.get(str(said.wanted))
        ):
            # Ask just the known holder. If the question comes again, the holder may have moved.
            asker, when = target.last_asked
            target.last_asked = (header.source, self._loop.now)
            if asker == header.source and self._loop.now - when < 1.5:
                self._broadcast(port, frame)
            elif target.port is not port:
                _send(target.port, frame)
        else:
            self._broadcast(port, frame)

    async def _forward(self, port: Port, frame: bytes, header: Ethernet) -> None:
        """A frame for which its switch had no rule. Make the rules, then give it back."""
        mac, switch = header.destination, port.switch
        if mac & labels.PREFIX_MASK == labels.OURS:
            return
        if mac not in self._endpoints.by_mac:
            self._drop_for_a_while(switch.name, mac)
            wanted = frames.ip_destination(frame)
            if wanted and not port.trunk and self._afford_broadcast(port):
                await self._endpoints.find(str(wanted), (UNREACHABLE,))
        known = self._endpoints.by_mac.get(mac)
        way = self._forwarding.reach(known[0], switch) if known else None
        if way:
            await self._flows.drain(way)
        if not way or self._flows.complaint([("route", mac)], way):
            self._drop_for_a_while(switch.name, mac)
        elif switch.channel:
            switch.channel.send_frame(frame, [TABLE], in_port=port.number)

    def _drop_for_a_while(self, switch: str, mac: int) -> None:
        def lift() -> None:
            self._unreachable.remove((switch, mac))
            self._flows.want(("unreachable", switch, mac), [])

        if (switch, mac) not in self._unreachable:
            self._unreachable.add((switch, mac))
            rule = Rule(Table.FORWARD, pipeline.UNREACHABLE, fields(eth_dst=mac))
            self._flows.want(("unreachable", switch, mac), [(switch, rule)])
            self._loop.later(UNREACHABLE, lift)

    def _broadcast(self, port: Port, frame: bytes) -> None:
        if self._afford_broadcast(port):
            unpadded = frame.rstrip(b"\0")
            self._broadcasts[unpadded] = port
            self._loop.later(ECHO_WITHIN, lambda: self._broadcasts.pop(unpadded, None))
            self._endpoints.broadcast(frame, skip=port)

    def _afford_broadcast(self, port: Port) -> bool:
        return self._spend(self._allowance(port).broadcasts, len(self._topology.switches))

    def _afford_frame(self, port: Port) -> bool:
        if self._spend(self._allowance(port).frames, inf if port.muted else 1):
            return True
        if not port.muted and not port.trunk:
            log.warning("%s sends the controller too much; muted for %g s", port, MUTE)
            self._mute(port, True)
            self._loop.later(MUTE, partial(self._mute, port, False))
        return False

    def _spend(self, bucket: _Bucket, cost: float = 1) -> bool:
        enough = bucket.spend(self._loop.now, cost)
        self._counts["dropped_packet_ins"] += not enough
        return enough

    def _allowance(self, port: Port) -> _Allowance:
        allowance = self._allowances.get(port) or _Allowance()
        if port.up:
            self._allowances[port] = allowance
        return allowance

    def _mute(self, port: Port, muted: bool) -> None:
        self._topology.mute(port, muted)
        rule = Rule(Table.PUNT, pipeline.MUTED, fields(in_port=port.number))
        self._flows.want(("muted", port), [(port.switch.name, rule)] if muted else [])

    def port_changed(self, port: Port) -> None:
        if not port.up:
            self._allowances.pop(port, None)


def _send(port: Port, frame: bytes) -> None:
    if port.switch.channel:
        port.switch.channel.send_frame(frame, [port.number])
