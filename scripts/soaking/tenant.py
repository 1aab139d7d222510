"""One chain of the soak: what its owner was promised, and the traffic that tests it."""

from __future__ import annotations

import math
import random
import time
from typing import Any

from ncp_ryu.errors import NcpError, Refusal
from ncp_ryu.lab.lab import Lab
from ncp_ryu.lab.stream import Arrival, Stream

Json = dict[str, Any]

_TYPES = ("monitor", "firewall", "moody", "moody")
"""Only `moody` fails on a sick host."""


class Tenant:
    """Every version of its chain has as many functions, so each packet's TTL can be judged."""

    def __init__(
        self, lab: Lab, number: int, source: int, destination: int, size: int, kind: str = "plain"
    ) -> None:
        self.name = f"{kind}-{number}"
        self.promised: list[int | None] = [None]
        """The versions that the controller may hold: several after a call that had no answer."""
        self._lab, self._number, self._size, self._kind = lab, number, size, kind
        self._ends = source, destination
        self._versions = 0
        self._spans: list[tuple[int, float]] = []
        """While the chain was certain to exist: from which packet, and until when."""
        self._echo = kind in ("symmetric", "nat")
        self.stream = Stream(
            lab,
            f"h{source}",
            f"h{destination}",
            port=self._port,
            rate=100,
            ipv6=kind == "ipv6",
            echo=self._echo,
        )

    @property
    def _port(self) -> int:
        return 10_000 + 100 * self._number

    def draft(self, chance: random.Random) -> Json:
        """A request for the chain's next version, whose number is its priority."""
        self._versions += 1
        prefix = "fd00::" if self._kind == "ipv6" else "10.0.0."
        functions: list[Json] = [
            {"type": chance.choice(_TYPES), "cpu": chance.randint(1, 3)} for _ in range(self._size)
        ]
        if self._kind == "nat":
            functions[-1].update(type="nat", params={"address": f"10.0.1.{self._number}"})
        return {
            "name": self.name,
            "source": f"{prefix}{self._ends[0]}",
            "destination": f"{prefix}{self._ends[1]}",
            "bandwidth": chance.randint(1, 5),
            "match": {"protocol": "udp", "destination_port": f"{self._port}-{self._port + 9}"},
            "priority": self._versions,
            "symmetric": self._echo,
            "functions": functions,
            "movable": chance.random() < 0.75,
            "make_room": True,
        }

    def ask(self, request: Json | None) -> None:
        """Create or update the chain or, with no request, delete it."""
        version = request["priority"] if request else None
        if not request and None not in self.promised:
            self._spans[-1] = (self._spans[-1][0], time.monotonic())
        before = self.promised
        try:
            with self._lab.client() as client:
                if not request:
                    client.delete(self.name)
                elif before == [None]:
                    client.create(request)
                else:
                    client.update(request)
        except Refusal:
            pass
        except NcpError:
            self.promised = [*before, version]
        else:
            self.promised = [version]
        self._watch()

    def is_kept(self, chain: Json | None) -> bool:
        """Whether the controller holds what it promised. That is the promise from now on."""
        version = chain["request"]["priority"] if chain else None
        kept, self.promised = version in self.promised, [version]
        self._watch()
        return kept

    def skipped(self) -> list[Arrival]:
        """The packets that arrived without crossing every function, while the chain existed."""
        functions = self._size * (2 if self._echo else 1)
        return [
            packet
            for packet in self.stream.arrivals
            if packet.functions != functions
            and any(first <= packet.number and packet.time < end for first, end in self._spans)
        ]

    def _watch(self) -> None:
        watching = bool(self._spans) and self._spans[-1][1] == math.inf
        if None not in self.promised and not watching:
            self._spans.append((self.stream.sent + 1, math.inf))
        elif None in self.promised and watching:
            self._spans[-1] = (self._spans[-1][0], time.monotonic())
