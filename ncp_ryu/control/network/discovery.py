"""Finds links and compute hosts by LLDP, and notices when they fall silent.

Every probe carries a fresh random number, so none can be forged. A new link must carry probes made
for the purpose, both ways and promptly, so a recorded one proves nothing. And no link is declared
dead by the clock alone: barriers first show that its probes left one switch and that nothing from
the other is still waiting to be read, so a busy controller or switch raises no false alarm.

An ordinary switch between two ports is a link like any other. Where one joins more ports, or has
endpoints too, segments.py takes over.
"""

from __future__ import annotations

import hmac
import secrets
from collections import deque
from dataclasses import dataclass, field
from functools import partial

from ncp_ryu.control.base import frames
from ncp_ryu.control.base.loop import Future, Loop, settle
from ncp_ryu.control.base.rules import Channel
from ncp_ryu.control.network.endpoints import Endpoints
from ncp_ryu.control.network.parts import Muted, Port, Switch
from ncp_ryu.control.network.segments import Segments
from ncp_ryu.control.network.topology import Topology
from ncp_ryu.errors import Refusal
from ncp_ryu.model import labels, lldp

TICK = 0.4
"""Seconds between probes of a link in a small network, and until a missing one is noticed."""
PROBES_PER_SECOND = 1000
SLOWEST = 2.8
"""A large network is probed less often, but never less than once in this many seconds."""
EDGE_INTERVAL = 2.0
HOST_ROUNDS = 5
"""One in so many probes of a compute host is also sent bridged, in case of a loop there."""
RETRIES, RETRY_WAIT = 3, 0.25
SETTLE = 0.3
"""How long a new port has to show that it leads to a switch, before its endpoints are heard."""
FLAP_MEMORY, LONGEST_HOLD = 30.0, 5.0

MTUS = ((9000, 1500), (1492, 1450, 1400, 1350, 1280))
"""The sizes of the probes with which a new link is measured: the second set if the first fails."""

MEASUREMENTS = 3

_SOURCE = labels.PROBER.to_bytes(6, "big")


@dataclass
class _Watch:
    settled_at: float
    due: float = 0.0
    proofs: deque[bytes] = field(default_factory=lambda: deque(maxlen=3 * RETRIES + 2))
    unanswered: bool = False
    testing: bool = False
    candidate: Port | None = None
    arrived: Future[None] | None = None
    direct: bool = False
    """Whether plain LLDP from here has reached the peer or the candidate."""
    measured: int = 0
    rounds: int = 0
    asked_at: float = -1.0


class Discovery:
    def __init__(
        self, loop: Loop, topology: Topology, endpoints: Endpoints, segments: Segments
    ) -> None:
        self.segments = segments
        self._loop = loop
        self._topology = topology
        self._endpoints = endpoints
        self._watches: dict[Port, _Watch] = {}
        self._channels: dict[Switch, Channel] = {}
        self._returns: dict[str, tuple[int, float]] = {}

    def unsettled_for(self, port: Port) -> float:
        """Seconds until we believe that a frame from this port comes from an endpoint."""
        watch = self._watches.get(port)
        if watch is None or (
            watch.candidate and not port.trunk and _may_link(port, watch.candidate)
        ):
            return SETTLE
        return max(0.0, watch.settled_at - self._loop.now)

    def receive(self, port: Port, frame: bytes) -> None:
        """Take in an LLDP frame. ValueError if it is malformed, forged or stale."""
        message, bridged = lldp.parse(frame), frames.ethernet(frame).type == lldp.BRIDGED
        if message is None or port not in self._watches:
            return
        if message.kind == lldp.ECHO:
            self._echo(port, message)
            return
        origin = self._topology.port(message.chassis.decode(), int(message.port))
        watch = self._watches.get(origin) if origin else None
        if not origin or not watch or message.proof not in watch.proofs:
            raise ValueError("not a probe that we sent lately")
        if port in (origin.peer, watch.candidate):
            watch.direct |= not bridged
            self._heard(watch)
            if origin.peer and origin.bridged and watch.direct and self._watches[port].direct:
                self._topology.unlink(origin, "it has no ordinary switch in it after all")
            elif origin.peer and not origin.confirmed:
                self._topology.link(origin, port, origin.bridged)
            if (size := len(frame) - 14) > (origin.link_mtu or 0) and any(size in s for s in MTUS):
                self._topology.set_link_mtu(origin, size)
        elif origin is not port:
            if bridged:
                self.segments.crossed(origin, port)
            self._consider(origin, port, bridged)

    def _echo(self, port: Port, message: lldp.Lldp) -> None:
        host = self._topology.hosts.get(message.chassis.decode())
        signature, proof = (
            message.proof[: lldp.SIGNATURE_SIZE],
            message.proof[lldp.SIGNATURE_SIZE :],
        )
        if (
            not host
            or not host.key
            or not hmac.compare_digest(signature, lldp.sign(host.key, proof))
        ):
            raise ValueError("not signed by a connected agent")
        watch = self._watches[port]
        if proof not in watch.proofs:
            # One probe serves a burst of these. One each would outdate the others' answers.
            if self._loop.now >= watch.asked_at + RETRY_WAIT / 5:
                watch.asked_at = self._loop.now
                self.probe(port)
        elif not port.peer and not port.blocked:
            self._heard(watch)
            if host.port is not port or not host.confirmed:
                watch.due = 0
                self._topology.attach(host, port)

    def _heard(self, watch: _Watch) -> None:
        watch.unanswered = False
        if watch.arrived:
            watch.arrived.resolve(None)

    def switch_changed(self, switch: Switch) -> None:
        if not switch.channel:
            self._channels.pop(switch, None)
        elif self._channels.get(switch) is not switch.channel:
            self._channels[switch] = switch.channel
            self._loop.supervise("discovery", partial(self._patrol, switch, switch.channel))

    def port_changed(self, port: Port) -> None:
        if not port.up or not port.switch.channel or port.appliance:
            self._watches.pop(port, None)
        elif port not in self._watches:
            self._watches[port] = _Watch(self._loop.now + (0 if port.endpoints else SETTLE))
            self.probe(port)

    async def _patrol(self, switch: Switch, channel: Channel) -> None:
        phase = switch.dpid * 0.618 % 1  # out of step with the others
        await self._loop.sleep(TICK * phase)
        while switch.channel is channel:
            interval = min(len(self._watches) / PROBES_PER_SECOND, SLOWEST)
            next_round = self._loop.now + interval - TICK / 2
            if interval > TICK:  # a switch's probes then go together, which costs much less
                next_round = (
                    self._loop.now + interval - (self._loop.now + phase * interval) % interval
                )
            for port in switch.ports.values():
                watch = self._watches.get(port)
                if not watch or watch.testing:
                    continue
                if watch.unanswered and _far_end_ready(port):
                    watch.testing = True
                    self._loop.spawn(self._check(port, watch))
                elif watch.due <= self._loop.now:
                    idle = not port.trunk and not port.host
                    watch.due = next_round + (EDGE_INTERVAL if idle else 0)
                    watch.rounds += 1
                    self.probe(port, both=watch.rounds % HOST_ROUNDS == 0)
                    self._measure(port, watch)
            await self._loop.sleep(TICK)

    def probe(self, port: Port, *, both: bool = True, size: int = 0) -> None:
        """Send plain LLDP and, unless that is known to be enough, a bridged probe."""
        watch = self._watches.get(port)
        if watch and port.switch.channel:
            if not size:
                watch.proofs.append(secrets.token_bytes(12))
                watch.unanswered = _far_end_ready(port)
            name, number = port.switch.name.encode(), b"%d" % port.number
            probe = lldp.Lldp(lldp.PROBE, name, number, watch.proofs[-1])
            enough = (port.peer and not port.bridged) or (port.host and not both)
            for bridged in (False,) if enough else (False, True):
                frame = lldp.build(_SOURCE, probe, bridged=bridged).ljust(size, b"\0")
                port.switch.channel.send_frame(frame, [port.number])

    def _measure(self, port: Port, watch: _Watch) -> None:
        unknown = port.peer and port.confirmed and not port.link_mtu and port < port.peer
        if unknown and watch.measured < MEASUREMENTS:
            for mtu in MTUS[0] + MTUS[1] if watch.measured else MTUS[0]:
                self.probe(port, size=14 + mtu)
            watch.measured += 1

    async def _check(self, port: Port, watch: _Watch) -> None:
        """A probe went missing. Find out whether the link or host is really gone."""
        peer, host = port.peer, port.host
        try:
            await _caught_up(port, peer or port)
            if not watch.unanswered or await self._crosses(port, watch, peer or port, copies=3):
                return
            if self._watches.get(port) is not watch or not _far_end_ready(port):
                return
            if peer and port.peer is peer:
                self._topology.unlink(port, "it carries no LLDP")
            elif host and port.host is host:
                self._topology.detach(host, "it answers no LLDP")
        finally:
            watch.testing = watch.unanswered = False

    async def _crosses(self, port: Port, watch: _Watch, far: Port, copies: int) -> bool:
        arrived = watch.arrived = Future(self._loop)
        delay = self._topology.delay((port.switch.name, port.number), (far.switch.name, far.number))
        for _ in range(RETRIES):
            for _ in range(copies):
                self.probe(port)
            if await self._loop.wait(arrived, RETRY_WAIT + delay / 1e9):
                break
            await _caught_up(port, far)
        if not arrived.done:
            # The probes have surely left by now. Give the last ones time to cross.
            await self._loop.wait(arrived, RETRY_WAIT / 2)
            await _caught_up(far)
        return arrived.done

    def _consider(self, a: Port, b: Port, bridged: bool) -> None:
        watches = self._watches[a], self._watches[b]
        if a.peer or b.peer or (a.blocked and b.blocked) or any(watch.testing for watch in watches):
            return
        if not _may_link(a, b):
            # Endpoints that pass our probes along do not make a link. But these may be gone.
            for address in (*a.endpoints, *b.endpoints):
                self._endpoints.check(address)
            if a.blocked or b.blocked or not (bridged or a.switch is b.switch):
                return
        for watch, candidate in zip(watches, (b, a)):
            watch.proofs.clear()
            watch.testing, watch.candidate, watch.direct, watch.measured = (
                True,
                candidate,
                False,
                0,
            )
        self._loop.spawn(self._prove(a, b, watches))

    async def _prove(self, a: Port, b: Port, watches: tuple[_Watch, _Watch]) -> None:
        def unchanged() -> bool:
            return self._watches.get(a) is watches[0] and self._watches.get(b) is watches[1]

        try:
            there = self._loop.spawn(self._crosses(a, watches[0], b, copies=1))
            back = self._loop.spawn(self._crosses(b, watches[1], a, copies=1))
            if await settle([there, back]) or not (
                there.result() and back.result() and unchanged()
            ):
                return
            if _may_link(a, b) and (hold := self._hold(min(str(a), str(b)))):
                self._topology.mark_trunks(a, b)
                await self._loop.sleep(hold)
            if unchanged() and _may_link(a, b):
                self._topology.link(a, b, bridged=not (watches[0].direct and watches[1].direct))
            elif unchanged():
                self.segments.shared(a, b)
        finally:
            for watch in watches:
                watch.testing, watch.candidate, watch.due = False, None, 0

    def _hold(self, link: str) -> float:
        """How long a link must stay up before it is used: longer each time that it returns."""
        count, _ = self._returns.get(link, (0, 0.0))
        self._returns[link] = (count + 1, self._loop.now)
        if not count:
            self._loop.later(FLAP_MEMORY, lambda: self._forgive(link))
        return min(LONGEST_HOLD, 0.25 * 2.0 ** min(count, 9)) if count > 1 else 0.0

    def _forgive(self, link: str) -> None:
        quiet = self._loop.now - self._returns[link][1]
        if quiet >= FLAP_MEMORY - 1:
            del self._returns[link]
        else:
            self._loop.later(FLAP_MEMORY - quiet, lambda: self._forgive(link))


def _may_link(a: Port, b: Port) -> bool:
    machines = a.host or b.host or not all(x.is_link_local for x in (*a.endpoints, *b.endpoints))
    return not machines and a.switch is not b.switch


def _far_end_ready(port: Port) -> bool:
    """Whether a switch or an agent at the other end could report a probe from this port."""
    if port.peer:
        return port.peer.switch.channel is not None
    return bool(port.host and port.host.key and port.muted < Muted.ALL)


async def _caught_up(*ports: Port) -> None:
    """Wait until these ports' switches have done all we asked, and we have read all they sent."""
    for switch in dict.fromkeys(port.switch for port in ports):
        if not switch.channel:
            raise Refusal("switch_error", f"switch {switch.name} disconnected")
        await switch.channel.barrier()
