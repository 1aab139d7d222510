"""Ordinary switches that join our ports in a way that is no link.

Such a *segment* joins three or more of our ports, two of one switch, or two that have machines
behind them. Floods would go round through it. So one port or one link serves it, the others are
blocked for as long as probes keep coming through, and the user is told.
"""

from __future__ import annotations

from functools import partial

from ncp_ryu.control.base.events import Events
from ncp_ryu.control.base.loop import Loop, Timer
from ncp_ryu.control.base.version import Address
from ncp_ryu.control.network.parts import Port
from ncp_ryu.control.network.topology import Topology

SILENCE = 12.0
"""Seconds without a probe from the segment until a blocked port is used again."""
REMEMBER = 300.0
"""Seconds after its last frame for which we warn of a machine inside a link."""


class Segments:
    def __init__(self, loop: Loop, topology: Topology, events: Events) -> None:
        self._loop = loop
        self._topology = topology
        self._events = events
        self._timers: dict[Port, Timer] = {}

    def crossed(self, origin: Port, port: Port) -> None:
        """A bridged probe has come to a port that is not its origin's peer."""
        if origin.peer and (not port.peer or min(origin, origin.peer) < min(port, port.peer)):
            self._block(port, f"with {origin} and {origin.peer}, which are used as a link")
        elif port.blocked and not origin.blocked and not origin.peer:
            self._block(port, f"with {origin}, which serves it")

    def shared(self, a: Port, b: Port) -> None:
        """Fresh probes have crossed both ways between two ports that cannot be a link."""
        kept, other = sorted((a, b), key=lambda port: (not port.host, not port.endpoints, port))
        self._block(other, f"with {kept}, which serves it")

    def heard_inside(self, port: Port, address: Address) -> None:
        """A machine that came in by no edge port has spoken on a link."""
        if port.peer:
            first = min(port, port.peer)
            text = (
                f"{address} is on the ordinary switch between {first} and {first.peer}. That is "
                "used as a link, so machines on it get no chains, and may be cut off; move them"
            )
            self._warn(first, text, REMEMBER)

    def port_changed(self, port: Port) -> None:
        if not port.up or not (port.blocked or port.bridged):
            self._forget(port)
        elif port.blocked and port not in self._timers:  # as it was before a restart
            self._warn(port, f"{port} shares an ordinary switch with another port", 2 * SILENCE)

    def _block(self, port: Port, company: str) -> None:
        if not port.blocked:
            self._topology.block(port, True)
        text = (
            f"{port} is blocked: it shares a segment (an ordinary switch or a cable) {company}. "
            "A segment joins two switches only if it has no endpoints and no third port of ours"
        )
        self._warn(port, text, SILENCE)

    def _warn(self, port: Port, text: str, seconds: float) -> None:
        self._timers.get(port, Timer()).cancel()
        self._timers[port] = self._loop.later(seconds, partial(self._expire, port))
        self._events.warn(("segment", port), text)

    def _expire(self, port: Port) -> None:
        self._forget(port)
        if port.blocked:
            self._topology.block(port, False)

    def _forget(self, port: Port) -> None:
        self._timers.pop(port, Timer()).cancel()
        self._events.warn(("segment", port), None)
