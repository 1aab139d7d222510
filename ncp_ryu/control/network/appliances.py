"""Finds out whether each appliance passes frames.

A probe is a plain UDP packet, so that the owner of a firewall can allow it. It goes in at the first
port and must come out at the second, and its reply must come the other way. As for links, barriers
first show that a missing probe is not just waiting to be read.
"""

from __future__ import annotations

import secrets
import struct
from functools import partial
from ipaddress import IPv4Address

from ncp_ryu.control.base import frames
from ncp_ryu.control.base.events import Events
from ncp_ryu.control.base.loop import Future, Loop, settle
from ncp_ryu.control.network.parts import ComputeHost, Port
from ncp_ryu.control.network.topology import Topology
from ncp_ryu.model import labels
from ncp_ryu.model.config import Appliance

ADDRESSES = IPv4Address("198.18.0.1"), IPv4Address("198.18.0.2")
"""From the block for testing network devices (RFC 2544)."""
UDP_PORT = 20035
INTERVAL, PATIENCE, MISSES = 0.3, 0.3, 3
"""Seconds between probes and to wait for one, and how many in a row must be lost."""


class Appliances:
    def __init__(self, loop: Loop, topology: Topology, events: Events) -> None:
        self._loop = loop
        self._topology = topology
        self._events = events
        self._awaited: dict[Port, tuple[bytes, Future[None]]] = {}

    def start(self) -> None:
        for host in self._topology.hosts.values():
            if host.appliance:
                self._loop.supervise("appliance", partial(self._watch, host, host.appliance))

    def receive(self, port: Port, frame: bytes) -> None:
        if port in self._awaited and self._awaited[port][0] in frame:
            self._awaited[port][1].resolve(None)

    def port_changed(self, port: Port) -> None:
        if port.appliance and not port.up:
            for other in list(port.switch.ports.values()):
                if (
                    other.host
                    and other.host.appliance
                    and port.number in other.host.appliance.ports
                ):
                    self._topology.detach(other.host, f"{port} is down")

    async def _watch(self, host: ComputeHost, box: Appliance) -> None:
        missed = 0
        while True:
            a, b = (self._topology.port(box.switch, number) for number in box.ports)
            trouble = None
            if not a or not b:
                trouble = f"{box.switch}:{box.ports[bool(a)]} is not up"
            elif not (channel := a.switch.channel):
                missed = 0
            elif await self._passes(a, b, backward=False) and await self._passes(
                b, a, backward=True
            ):
                missed = 0
                if not host.confirmed and a.up and b.up and a.switch.channel is channel:
                    self._topology.attach(host, a)
            elif a.switch.channel is channel and (missed := missed + 1) >= MISSES:
                trouble = (
                    f"it passes no probes between {a} and {b}. Allow UDP port {UDP_PORT} between "
                    f"{ADDRESSES[0]} and {ADDRESSES[1]}, both ways"
                )
                if host.port:
                    self._topology.detach(host, "it passes no probes")
            known = trouble and box.switch in self._topology.switches
            self._events.warn(
                host, f"appliance {box.name} is not used: {trouble}" if known else None
            )
            await self._loop.sleep(0 if 0 < missed < MISSES and not trouble else INTERVAL)

    async def _passes(self, into: Port, out: Port, backward: bool) -> bool:
        channel, token, arrived = (
            into.switch.channel,
            secrets.token_bytes(16),
            Future[None](self._loop),
        )
        if channel is None:
            return False
        self._awaited[out] = token, arrived
        try:
            channel.send_frame(_probe(token, backward), [into.number])
            if not await self._loop.wait(arrived, PATIENCE):
                await settle([channel.barrier()])
                await self._loop.wait(arrived, PATIENCE / 6)
                await settle([channel.barrier()])
            return arrived.done
        finally:
            del self._awaited[out]


def _probe(token: bytes, backward: bool) -> bytes:
    source, destination = ADDRESSES[::-1] if backward else ADDRESSES
    udp = struct.pack("!HHH2x", UDP_PORT, UDP_PORT, 8 + len(token)) + token
    to, back = (labels.label(labels.PROBE_WAYPOINT, 0, way) for way in (backward, not backward))
    return frames.wrap(to, back, frames.IPV4, frames.ipv4(source, destination, 17, udp))
