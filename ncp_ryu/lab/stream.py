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
_IP_RECVTTL = 12


class Arrival(NamedTuple):
    number: int
    time: float
    functions: int
    """How many functions the packet crossed, by its TTL."""


class Stream:
    """Sends UDP packets between two endpoints, `rate` a second, while its `with` block runs.

    Read `lost` and `longest_gap` after the block.
    """

    def __init__(
        self, lab: Lab, source: str, destination: str, *, port: int = 9001, rate: float = 500
    ) -> None:
        self.sent = 0
        self.arrivals: list[Arrival] = []
        self._sockets = udp_pair(lab, source, destination, port)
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
        """Wait for the arrival of `count` packets that have not been sent yet."""
        first, known = self.sent, len(self.arrivals)
        wait_for(
            lambda: sum(arrival.number >= first for arrival in self.arrivals[known:]) >= count,
            f"{count} packets of the stream",
            timeout,
        )

    def __enter__(self) -> Stream:
        with ExitStack() as undo:
            out, end = undo.enter_context(self._sockets)
            out.setblocking(False)
            out.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, _FIRST_TTL)
            end.setsockopt(socket.IPPROTO_IP, _IP_RECVTTL, 1)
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
            self._receive(end, max(0, due - now))
        while len(self.arrivals) < self.sent and self._receive(end, 1):
            pass

    def _receive(self, end: socket.socket, timeout: float) -> bool:
        """Take all that has arrived, after waiting at most `timeout` for the first."""
        known = len(self.arrivals)
        while select.select([end], [], [], timeout)[0]:
            data, [(_, _, ttl)], *_ = end.recvmsg(_NUMBER.size, socket.CMSG_SPACE(4))
            functions = _FIRST_TTL - int.from_bytes(ttl, sys.byteorder)
            self.arrivals.append(Arrival(_NUMBER.unpack(data)[0], time.monotonic(), functions))
            timeout = 0
        return len(self.arrivals) > known
