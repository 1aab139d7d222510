"""How much each port may send to the controller.

A port that spends its allowance is muted for a while by a rule in its switch, so it costs nobody
else anything. Its traffic that rules already forward is not affected. Probes have an allowance of
their own, so no other traffic can starve discovery.
"""

from __future__ import annotations

import logging
from functools import partial

from ncp_ryu.control.base.events import Events
from ncp_ryu.control.base.loop import Loop
from ncp_ryu.control.network.parts import Muted, Port
from ncp_ryu.control.network.topology import Topology

log = logging.getLogger("ncp")

PORT_RATE, PORT_BURST = 250, 1000
"""Frames a second from one port, and at once, before it is muted."""
WORK_RATE, WORK_BURST = 100, 400
"""Those of them that we act on. It is less, so that answering one port never mutes another."""
MUTE = 2.0


class _Bucket:
    def __init__(self, rate: float, burst: float) -> None:
        self._rate, self._burst = rate, burst
        self._left, self._at = burst, 0.0

    def spend(self, now: float) -> bool:
        self._left, self._at = min(self._burst, self._left + (now - self._at) * self._rate), now
        enough = self._left >= 1
        self._left -= enough
        return enough


class _Allowance:
    def __init__(self) -> None:
        self.probes = _Bucket(PORT_RATE, PORT_BURST)
        self.frames = _Bucket(PORT_RATE, PORT_BURST)
        self.work = _Bucket(WORK_RATE, WORK_BURST)


class Allowances:
    def __init__(self, loop: Loop, topology: Topology, events: Events) -> None:
        self._loop = loop
        self._topology = topology
        self._counts = events.counts
        self._ports: dict[Port, _Allowance] = {}

    def probe(self, port: Port) -> bool:
        return bool(port.peer) or self._hear(port, self._of(port).probes, Muted.ALL)

    def frame(self, port: Port) -> bool:
        return self._hear(port, self._of(port).frames, Muted.ALL_BUT_PROBES)

    def work(self, port: Port) -> bool:
        return self._count(self._of(port).work.spend(self._loop.now))

    def port_changed(self, port: Port) -> None:
        if not port.up:
            self._ports.pop(port, None)

    def _hear(self, port: Port, bucket: _Bucket, otherwise: Muted) -> bool:
        if self._count(port.muted < otherwise and bucket.spend(self._loop.now)):
            return True
        if port.muted < otherwise and not port.trunk:
            log.warning("%s sends the controller too much; muted for %g s", port, MUTE)
            self._topology.mute(port, otherwise)
            self._loop.later(MUTE, partial(self._topology.mute, port, Muted.NOTHING))
        return False

    def _count(self, heard: bool) -> bool:
        self._counts["dropped_packet_ins"] += not heard
        return heard

    def _of(self, port: Port) -> _Allowance:
        allowance = self._ports.get(port) or _Allowance()
        if port.up:
            self._ports[port] = allowance
        return allowance
