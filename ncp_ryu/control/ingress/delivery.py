"""Sends on the frames that came to the controller, as their switch would have."""

from __future__ import annotations

from ncp_ryu.control.base import frames
from ncp_ryu.control.base.frames import Ethernet
from ncp_ryu.control.base.loop import Loop
from ncp_ryu.control.base.rules import TABLE
from ncp_ryu.control.chains.allocator import Allocator
from ncp_ryu.control.compile import pipeline
from ncp_ryu.control.network.parts import Port
from ncp_ryu.control.network.stations import Mac, Stations
from ncp_ryu.control.network.topology import Topology
from ncp_ryu.control.reconcile.flooding import Flooding
from ncp_ryu.control.reconcile.flows import Flows
from ncp_ryu.control.reconcile.forwarding import Forwarding
from ncp_ryu.model import labels

UNKNOWN = 2.0
"""Seconds that a switch floods frames for a MAC with no route, before it asks again."""

PATIENCE = 0.2
"""Seconds that an answer waits for the routes to its sender."""


class Delivery:
    def __init__(
        self,
        loop: Loop,
        topology: Topology,
        stations: Stations,
        flows: Flows,
        forwarding: Forwarding,
        flooding: Flooding,
        allocator: Allocator,
    ) -> None:
        self._loop = loop
        self._topology = topology
        self._stations = stations
        self._flows = flows
        self._forwarding = forwarding
        self._flooding = flooding
        self._allocator = allocator
        self._unknown: set[tuple[str, Mac]] = set()

    def directly(self, port: Port, frame: bytes) -> None:
        """For ARP and neighbour discovery, which no chain takes."""
        header = frames.ethernet(frame)
        station = self._stations.by_mac.get(Mac(header.destination, header.vlan))
        if station and self._forwarding.reach(station, port.switch):
            if station.port is not port:
                self._loop.spawn(self._once_routed(header, station.port, frame))
        elif port.switch.channel and header.destination & labels.PREFIX_MASK != labels.OURS:
            others = [n for n in self._flooding.ports(port.switch) if n != port.number]
            port.switch.channel.send_frame(frame, others)

    async def _once_routed(self, header: Ethernet, port: Port, frame: bytes) -> None:
        """Hold an ARP or ND answer until the routes to its sender are installed.

        Traffic follows the answer at once, and would be lost on a path that is only half made.
        """
        way = self._forwarding.way(Mac(header.source, header.vlan), port.switch)
        await self._loop.wait(self._loop.spawn(self._flows.drain(way)), PATIENCE)
        send(port, frame)

    async def by_the_rules(self, port: Port, frame: bytes, header: Ethernet) -> None:
        """Make the rules that a frame's switch lacked, then give it back."""
        switch, mac = port.switch, Mac(header.destination, header.vlan)
        station = self._stations.by_mac.get(mac)
        way = self._forwarding.reach(station, switch) if station else None
        if not way and not frames.is_group(mac.mac) and self._forwarding.asks(port):
            self._flood_for_a_while(switch.name, mac)
        await self._flows.drain(way or [switch.name])
        needed = [
            ("source", Mac(header.source, header.vlan)),
            ("route", mac),
            ("unknown", switch.name, mac),
        ]
        if switch.channel and not self._flows.complaint(needed, way or [switch.name]):
            switch.channel.send_frame(frame, [TABLE], in_port=port.number)

    def error(self, port: Port, frame: bytes, waypoint: int) -> None:
        """A function's ICMP error, in a one-way chain: that has no rules for the way back."""
        version, to = self._allocator.owner(waypoint), frames.icmp_error_for(frame)
        if not (version and version.route and to and port.host) or version.request.symmetric:
            return
        source, destination = version.ends
        out = self._topology.port(*source.place)
        if (
            out
            and port.host.name in version.route.hosts
            and to in version.request.matches[0].source
        ):
            frame = frames.readdressed(frame, source.mac, destination.mac)
            send(out, frames.tagged(frame, version.request.vlan or 0))

    def _flood_for_a_while(self, switch: str, mac: Mac) -> None:
        def lift() -> None:
            self._unknown.remove((switch, mac))
            self._flows.want(("unknown", switch, mac), [])

        if (switch, mac) not in self._unknown:
            self._unknown.add((switch, mac))
            self._flows.want(("unknown", switch, mac), [(switch, pipeline.unknown_mac_rule(*mac))])
            self._loop.later(UNKNOWN, lift)


def send(port: Port, frame: bytes) -> None:
    if port.switch.channel:
        port.switch.channel.send_frame(frame, [port.number])
