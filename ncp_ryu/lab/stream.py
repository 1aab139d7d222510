"""A steady stream of numbered packets, to measure what a fault or a change costs."""

from __future__ import annotations

import select
import socket
import struct
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from threading import Event
from typing import NamedTuple

from ncp_ryu.lab.lab import Lab
from ncp_ryu.lab.process import wait_for
from ncp_ryu.lab.wire import udp_pair

_NUMBER = struct.Struct("!Q")
_FIRST_TTL = 64


class _Options(NamedTuple):
    """The socket options for the TTL of one IP version."""

    level: int
    send: int
    receive: int


_TTL = _Options(socket.IPPROTO_IP, socket.IP_TTL, 12)  # IP_RECVTTL
_HOP_LIMIT = _Options(socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, socket.IPV6_RECVHOPLIMIT)


class Arrival(NamedTuple):
    number: int
    time: float
    functions: int
    """How many functions the packet crossed, by its TTL. An echo counts both ways."""


class Stream:
    """Sends UDP packets between two endpoints, `rate` a second, while its `with` block runs.

    With `echo` the destination returns each packet, and it arrives when it is back at the source.
    Read `lost` and `longest_gap` after the block.
    """

    def __init__(
        self,
        lab: Lab,
        source: str,
        destination: str,
        *,
        port: int = 9001,
        rate: float = 500,
        ipv6: bool = False,
        echo: bool = False,
    ) -> None:
        self.sent = 0
        self.arrivals: list[Arrival] = []
        self._sockets = udp_pair(lab, source, destination, port, ipv6=ipv6)
        self._ttl = _HOP_LIMIT if ipv6 else _TTL
        self._echo = echo
        self._interval = 1 / rate
        self._stopping = Event()

    @property
    def lost(self) -> int:
        return self.sent - len({arrival.number for arrival in self.arrivals})

    @property
    def longest_gap(self) -> float:
        """The longest time, in seconds, for which packets were sent and none arrived."""
        times = [self._began, *(arrival.time for arrival in self.arrivals), self._ended]
        return max(later - earlier for earlier, later in zip(times, times[1:]))

    def wait(self, count: int = 20, timeout: float = 30) -> None:
        """Wait for the arrival of `count` packets that have not been sent yet.

        It fails when none of them has come for `timeout` seconds.
        """
        first, known = self.sent, len(self.arrivals)

        def arrived() -> int:
            return sum(arrival.number >= first for arrival in self.arrivals[known:])

        wait_for(lambda: arrived() >= count, f"{count} packets of the stream", timeout, arrived)

    def __enter__(self) -> Stream:
        with ExitStack() as undo:
            out, end = undo.enter_context(self._sockets)
            for each in (out, end):
                each.setblocking(False)
                each.setsockopt(self._ttl.level, self._ttl.send, _FIRST_TTL)
                each.setsockopt(self._ttl.level, self._ttl.receive, 1)
            self._began = self._ended = time.monotonic()
            worker = undo.enter_context(ThreadPoolExecutor(1))
            undo.callback(worker.submit(self._run, out, end).result)
            undo.callback(self._stopping.set)
            self._undo = undo.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._undo.close()

    def _run(self, out: socket.socket, end: socket.socket) -> None:
        due = self._began
        while not self._stopping.is_set():
            if (now := time.monotonic()) >= due:
                with suppress(OSError):  # an unreachable destination is a lost packet
                    out.send(_NUMBER.pack(self.sent))
                self.sent += 1
                self._ended = now
                due = max(due + self._interval, now)
            self._receive(out, end, max(0, due - now))
        while len(self.arrivals) < self.sent:
            # Once the last packet is in, only one that it overtook can still be on its way.
            last_is_in = any(each.number == self.sent - 1 for each in self.arrivals[-20:])
            if not self._receive(out, end, 0.1 if last_is_in else 1):
                break

    def _receive(self, out: socket.socket, end: socket.socket, timeout: float) -> bool:
        """Take all that has come, after waiting at most `timeout` for the first."""
        heard = False
        while ready := select.select([out, end], [], [], 0 if heard else timeout)[0]:
            heard = True
            with suppress(OSError):  # an ICMP error
                data, [(_, _, raw)], _, sender = ready[0].recvmsg(
                    _NUMBER.size, socket.CMSG_SPACE(4)
                )
                ttl = int.from_bytes(raw, sys.byteorder)
                if self._echo and ready[0] is end:
                    end.setsockopt(self._ttl.level, self._ttl.send, ttl)
                    end.sendto(data, sender)
                else:
                    [number] = _NUMBER.unpack(data)
                    self.arrivals.append(Arrival(number, time.monotonic(), _FIRST_TTL - ttl))
        return heard
