"""Watching the wire: what really crossed the switches' ports, whatever the controller says."""

from __future__ import annotations

import os
import select
import socket
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from ncp_ryu.errors import NcpError
from ncp_ryu.lab.lab import Lab

IPV4, ARP, IPV6 = 0x0800, 0x0806, 0x86DD
_EVERY_PROTOCOL = 3
_SO_RCVBUFFORCE = 33
_SOL_PACKET, _PACKET_STATISTICS = 263, 6


class Frame(NamedTuple):
    """A frame at a port of `switch`, on its way to or from the node `peer`."""

    switch: str
    port: int
    peer: str
    leaving: bool
    data: bytes

    @property
    def ethertype(self) -> int:
        return int.from_bytes(self.data[12:14], "big")

    @property
    def ttl(self) -> int:
        return self.data[22 if self.ethertype == IPV4 else 21]

    @property
    def is_udp(self) -> bool:
        at = {IPV4: 23, IPV6: 20}.get(self.ethertype)
        return at is not None and self.data[at] == socket.IPPROTO_UDP


class Tap:
    """Records every frame at every switch port. It is one socket, so the order is the true one."""

    def __init__(self, lab: Lab) -> None:
        self._ports = {
            near.name: (near.node.name, near.node.ports[near], far.node.name)
            for cable in lab.net.links
            for near, far in ((cable.intf1, cable.intf2), (cable.intf2, cable.intf1))
            if near.node.name in lab.layout.switches
        }
        self.socket = socket.socket(
            socket.AF_PACKET, socket.SOCK_RAW, socket.htons(_EVERY_PROTOCOL)
        )
        self.socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 1 << 27)
        self.socket.setblocking(False)

    def read(self) -> list[Frame]:
        """The frames since the last call. If any were missed it raises, so silence is evidence."""
        frames = []
        while True:
            try:
                data, (interface, _, kind, *_) = self.socket.recvfrom(1 << 16)
            except BlockingIOError:
                break
            if port := self._ports.get(interface):
                frames.append(Frame(*port, kind == socket.PACKET_OUTGOING, data))
        _, missed = struct.unpack("II", self.socket.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8))
        if missed:
            raise NcpError(f"the tap missed {missed} frames; read it more often")
        return frames

    def __enter__(self) -> Tap:
        return self

    def __exit__(self, *_: object) -> None:
        self.socket.close()


class Route(NamedTuple):
    """A packet's way: switches and compute hosts in order, and the host of each function."""

    path: list[str]
    functions: list[str]

    @classmethod
    def reported(cls, chain: dict[str, Any]) -> Route:
        """The way that the controller gives for a chain."""
        hosts = [function["host"] for function in chain["functions"]]
        path = list(chain["legs"][0]["path"])
        for host, following, leg in zip(hosts, [*hosts[1:], None], chain["legs"][1:]):
            if host != following:  # a leg inside one host is on no wire
                path += [host, *leg["path"]]
        return cls(path, hosts)

    @classmethod
    def seen(cls, frames: list[Frame], hosts: set[str]) -> Route:
        """The way of one packet. A function lowers the TTL by one, which counts them in a host."""
        route, ttl = cls([], []), 0
        for frame in frames:
            if frame.peer in hosts:
                if frame.leaving:
                    route.path.append(frame.peer)
                else:
                    route.functions.extend([frame.peer] * (ttl - frame.ttl))
            if not frame.leaving:
                route.path.append(frame.switch)
            ttl = frame.ttl
        return route

    def backwards(self) -> Route:
        return Route(self.path[::-1], self.functions[::-1])


class Trace(NamedTuple):
    """What became of one packet. `sender` is its source address as the destination saw it."""

    route: Route
    sender: str | None
    frames: list[Frame]

    @property
    def delivered(self) -> bool:
        return self.sender is not None


def trace(
    lab: Lab,
    source: str,
    destination: str,
    *,
    port: int = 9000,
    source_port: int = 0,
    size: int = 100,
    dscp: int = 0,
    ipv6: bool = False,
    patience: float = 1,
) -> Trace:
    """Send one marked UDP packet of `size` bytes, IP header included, between two endpoints.

    The packet is given up when it has not been seen anywhere for `patience` seconds.
    """
    mark = os.urandom(8).hex().encode()
    payload = mark.ljust(size - (48 if ipv6 else 28), b".")
    frames: list[Frame] = []
    sender = None
    with udp_pair(lab, source, destination, port, source_port, ipv6) as (out, end), Tap(lab) as tap:
        level = (socket.IPPROTO_IPV6, socket.IPV6_TCLASS) if ipv6 else (0, socket.IP_TOS)
        out.setsockopt(*level, dscp << 2)
        out.send(payload)
        deadline = time.monotonic() + patience + 1  # a lost ARP request is repeated after a second
        while sender is None and (left := deadline - time.monotonic()) > 0:
            if end in select.select([end, tap.socket], [], [], left)[0]:
                data, address = end.recvfrom(1 << 16)
                sender = address[0] if data == payload else None
            if marked := [frame for frame in tap.read() if mark in frame.data and frame.is_udp]:
                frames += marked
                deadline = time.monotonic() + patience
    return Trace(Route.seen(frames, {host.name for host in lab.layout.hosts}), sender, frames)


@contextmanager
def udp_pair(
    lab: Lab, source: str, destination: str, port: int, source_port: int = 0, ipv6: bool = False
) -> Iterator[tuple[socket.socket, socket.socket]]:
    """A socket on `source`, and the socket on `destination` that it sends to."""
    family, key = (socket.AF_INET6, "ip6") if ipv6 else (socket.AF_INET, "ip")
    address = lab.net[destination].params[key].partition("/")[0]
    with lab.open_socket(source, family) as out, lab.open_socket(destination, family) as end:
        end.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 1 << 22)
        end.bind(("", port))
        out.bind(("", source_port))
        out.connect((address, port))
        yield out, end
