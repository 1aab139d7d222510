"""The network as placement sees it: switches, one-way links and compute hosts.

Algorithms only read these objects. `Ledger` alone changes them.
"""

from __future__ import annotations

import sys
from dataclasses import dataclass, field
from typing import NamedTuple

_COMPACT = {"slots": True} if sys.version_info >= (3, 10) else {}
"""On a large network a search mostly waits for memory."""
_MOST_DISTANCES = 1_000_000


@dataclass(eq=False, **_COMPACT)
class Link:
    """One direction of a link. Each direction has the whole bandwidth."""

    id: str
    source: str
    target: str
    bandwidth: int
    delay: int = 0
    free: int = 0
    reverse: Link = field(init=False, repr=False)

    def __lt__(self, other: Link) -> bool:
        """The order in which a switch's links are tried."""
        return (self.target, self.delay, self.id) < (other.target, other.delay, other.id)


class Site(NamedTuple):
    """Where a host or an endpoint hangs off the network.

    `uplink` is the id of its link to the switch. Without one, as in the paper, it has no limit.
    """

    switch: str
    uplink: str | None = None


@dataclass(eq=False, **_COMPACT)
class Host:
    """A compute host. `types` are the functions that it can run; None stands for all."""

    name: str
    site: Site
    capacity: int
    types: frozenset[str] | None = None
    free: int = 0

    def runs(self, function_type: str) -> bool:
        return self.types is None or function_type in self.types


class Network:
    def __init__(self) -> None:
        self.links: dict[str, Link] = {}
        """Every link by id, those of hosts and endpoints included."""
        self.outgoing: dict[str, list[Link]] = {}
        """For each switch, its links to other switches, by target name and then by delay."""
        self.hosts: dict[str, Host] = {}
        self.hosts_at: dict[str, list[Host]] = {}
        self.hosts_by_free: list[tuple[int, str]] = []
        """(capacity left, name) of every host, in rising order."""
        self._islands: dict[str, str] = {}
        self._distances: dict[str, dict[str, int]] = {}

    def distances(self, switch: str) -> dict[str, int]:
        """The fewest links to each switch that it has any path to, however full."""
        if switch not in self._distances:
            if len(self._distances) * len(self.outgoing) > _MOST_DISTANCES:
                self._distances.clear()
            found, queue = {switch: 0}, [switch]
            for here in queue:
                for link in self.outgoing[here]:
                    if link.target not in found:
                        found[link.target] = found[here] + 1
                        queue.append(link.target)
            self._distances[switch] = found
        return self._distances[switch]

    def islands(self) -> dict[str, str]:
        """For each switch, a name that it shares with all that it has any path to, however full."""
        islands = self._islands
        for first in () if islands else self.outgoing:
            if first not in islands:
                islands[first], queue = first, [first]
                for switch in queue:
                    for link in self.outgoing[switch]:
                        if link.target not in islands:
                            islands[link.target] = first
                            queue.append(link.target)
        return islands

    def _links_changed(self) -> None:
        self._islands.clear()
        self._distances.clear()

    @property
    def objective(self) -> int:
        """The paper's objective: the sum over hosts of the squared capacity left."""
        return sum(host.free**2 for host in self.hosts.values())
