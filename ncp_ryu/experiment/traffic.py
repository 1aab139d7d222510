"""Steady UDP on many chains at once, from one thread, and what arrives of it."""

from __future__ import annotations

import heapq
import selectors
import socket
import struct
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from threading import Event, Lock

from ncp_ryu.lab.lab import Lab
from ncp_ryu.lab.wire import udp_pair

STEP = 0.25
"""Seconds in one step of the timeline."""
_STAMP = struct.Struct("!d?")  # when it was sent, and whether to answer it
_HEADERS = 42  # Ethernet, IP and UDP, which meters count too
_SMALLEST, _LARGEST = 64, 1400
_PACKETS = 50  # a second, at least, where frames can be made that small
_ECHO_EVERY = 0.05
_PATIENCE = 0.25


class Flow:
    """One chain's traffic, at `rate` bit/s."""

    def __init__(self, rate: float, now: float) -> None:
        self.size = min(max(round(rate / 8 / _PACKETS), _SMALLEST), _LARGEST)
        self.interval = 8 * self.size / rate
        self.sent = self.received = 0
        self.round_trips: list[float] = []
        self.began = self.last_sent = self.last_through = now
        self.next_echo = self.outage = 0.0
        self.sending = True
        self.sockets = ExitStack()

    @property
    def seconds(self) -> float:
        """The time that the packets sent stand for."""
        return max(self.last_sent - self.began + self.interval, self.sent * self.interval)

    @property
    def longest_outage(self) -> float:
        """The longest time, in seconds, for which all that was sent was lost."""
        if self.received >= self.sent:
            return 0
        return (
            max(self.outage, self.last_sent - self.last_through) if self.received else self.seconds
        )


class Traffic:
    """`offered` and `delivered` count bits by the step of the timeline in which they were sent."""

    def __init__(self, lab: Lab) -> None:
        self.offered: Counter[int] = Counter()
        self.delivered: Counter[int] = Counter()
        self._lab = lab
        self._began = time.monotonic()
        self._due: list[tuple[float, int, Flow, socket.socket]] = []
        self._lock = Lock()
        self._stopping = Event()

    def now(self) -> float:
        return time.monotonic() - self._began

    def start(self, source: str, destination: str, port: int, rate: float) -> Flow:
        flow = Flow(rate, self.now())
        self._flows.enter_context(flow.sockets)
        out, end = flow.sockets.enter_context(udp_pair(self._lab, source, destination, port, port))
        with self._lock:
            for each in (out, end):
                each.setblocking(False)
                self._selector.register(each, selectors.EVENT_READ, (flow, each, each is end))
                flow.sockets.callback(self._selector.unregister, each)
            self._send(flow, out, port, self.now())
        return flow

    def stop(self, *flows: Flow) -> None:
        """Stop sending, and wait for the packets that are on their way."""
        with self._lock:
            for flow in flows:
                flow.sending = False
        for flow in flows:
            deadline = flow.last_sent + _PATIENCE + 2 * max(flow.round_trips, default=_PATIENCE)
            while self.now() < deadline and (flow.received < flow.sent or not flow.round_trips):
                time.sleep(0.002)
            with self._lock:
                flow.sockets.close()

    def __enter__(self) -> Traffic:
        with ExitStack() as undo:
            self._selector = undo.enter_context(selectors.DefaultSelector())
            self._flows = undo.enter_context(ExitStack())
            worker = undo.enter_context(ThreadPoolExecutor(1))
            undo.callback(worker.submit(self._run).result)
            undo.callback(self._stopping.set)
            self._undo = undo.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._undo.close()

    def _run(self) -> None:
        pause = 0.0
        while not self._stopping.is_set():
            ready = self._selector.select(pause)
            with self._lock:
                for key, _ in ready:
                    self._receive(*key.data)
                now = self.now()
                while self._due and self._due[0][0] <= now:
                    due, port, flow, out = heapq.heappop(self._due)
                    if flow.sending:
                        self._send(flow, out, port, due)
                pause = min(self._due[0][0] - self.now(), 0.005) if self._due else 0.005

    def _send(self, flow: Flow, out: socket.socket, port: int, due: float) -> None:
        now = flow.last_sent = self.now()
        if echo := now >= flow.next_echo:
            flow.next_echo = now + _ECHO_EVERY
        with suppress(OSError):  # an unreachable destination is a lost packet
            out.send(_STAMP.pack(now, echo).ljust(flow.size - _HEADERS, b"\0"))
        flow.sent += 1
        self.offered[int(now / STEP)] += 8 * flow.size
        # After a stall it catches up by a few packets at most, and the results show less offered.
        due = max(due + flow.interval, now - 5 * flow.interval)
        heapq.heappush(self._due, (due, port, flow, out))

    def _receive(self, flow: Flow, near: socket.socket, is_destination: bool) -> None:
        with suppress(OSError):  # nothing more has come, an ICMP error has, or the flow has ended
            while True:
                stamp, sender = near.recvfrom(_STAMP.size)
                sent, echo = _STAMP.unpack(stamp)
                if not is_destination:
                    flow.round_trips.append(self.now() - sent)
                    continue
                flow.received += 1
                flow.outage = max(flow.outage, sent - flow.last_through - flow.interval)
                flow.last_through = max(flow.last_through, sent)
                self.delivered[int(sent / STEP)] += 8 * flow.size
                if echo:
                    near.sendto(stamp, sender)
