"""How an instance joins its four interfaces to its function. The usual way is to route."""

from __future__ import annotations

from abc import ABC, abstractmethod

from ncp_ryu.agent import wiring
from ncp_ryu.agent.functions import BUILT_IN, MONITOR
from ncp_ryu.agent.keeper import set_forwarding
from ncp_ryu.agent.netfilter import Netfilter
from ncp_ryu.agent.program import ROUTED, Ports
from ncp_ryu.agent.ruleset import TABLE
from ncp_ryu.agent.spec import Spec
from ncp_ryu.agent.system import Command


class Mode(ABC):
    """Call every method but `has_mtu` inside the instance's namespace."""

    name: str
    interfaces: tuple[str, ...]
    """Those that must always be up."""
    lent: tuple[str, ...] = ()
    """The interfaces that belong to the program. They must be up once it is ready."""
    ports: Ports

    def __init__(self, netfilter: Netfilter) -> None:
        self._netfilter = netfilter

    @abstractmethod
    def connect(self, spec: Spec, commands: list[Command]) -> None:
        """Build the inside of a new instance, and leave it shut. `commands` are its function's."""

    def tune(self) -> None:  # noqa: B027
        """Suit the instance to its program, which has just become ready."""

    @abstractmethod
    def rewire(self, spec: Spec) -> None:
        """Point the lanes at other waypoints, and lose no packet."""

    @abstractmethod
    def has_mtu(self, mtu: int) -> bool:
        """Whether it fits an agent's interface of this MTU."""

    @abstractmethod
    def set_mtu(self, spec: Spec, mtu: int) -> None: ...

    @abstractmethod
    def shut(self) -> None:
        """Let nothing pass, whatever is left of the instance."""

    @abstractmethod
    def traffic(self, spec: Spec) -> tuple[int, int, int]:
        """The packets and bytes that have entered, and the packets that were dropped."""


class Routed(Mode):
    name, interfaces, ports = "routed", wiring.INTERFACES, ROUTED

    def connect(self, spec: Spec, commands: list[Command]) -> None:
        for command in commands:
            command.run()
        wiring.connect(spec)

    def rewire(self, spec: Spec) -> None:
        wiring.rewire(spec)

    def has_mtu(self, mtu: int) -> bool:
        return not wiring.is_narrower(self._netfilter.socket, mtu)

    def set_mtu(self, spec: Spec, mtu: int) -> None:
        wiring.widen(spec, self._netfilter.socket, mtu)

    def shut(self) -> None:
        set_forwarding(False)

    def traffic(self, spec: Spec) -> tuple[int, int, int]:
        counters = self._netfilter.counters(TABLE)
        counters.setdefault("forwarded", counters.get("left", (0, 0)))  # an older agent's name
        (packets, size), (dropped, _), (forwarded, _) = (
            counters.get(name, (0, 0)) for name in ("entered", "refused", "forwarded")
        )
        if spec.type not in BUILT_IN:  # a program may drop packets anywhere between our two hooks
            dropped = max(dropped, packets - forwarded)
        return packets, size, dropped + BUILT_IN.get(spec.type, MONITOR).queue_drops()
