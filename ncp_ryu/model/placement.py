"""What an algorithm is asked, and what it answers."""

from __future__ import annotations

from typing import NamedTuple

from ncp_ryu.model.network import Network, Site


class Function(NamedTuple):
    type: str
    cpu: int


class Demand(NamedTuple):
    """A chain, reduced to what placement needs.

    Leg `i` leads to function `i`, and the last leg to the destination, so `bandwidths` has one
    entry more than `functions`. The paper's chains have no endpoints and no outer legs.
    """

    functions: tuple[Function, ...]
    bandwidths: tuple[int, ...]
    source: Site | None = None
    destination: Site | None = None
    symmetric: bool = False
    max_delay: int | None = None
    arrival: int | None = None
    duration: int | None = None
    """These two are known only in a simulation."""


class Placement(NamedTuple):
    """A host for each function, and for each leg the ids of its links between switches."""

    hosts: tuple[str, ...]
    legs: tuple[tuple[str, ...], ...]

    def sites(self, network: Network, demand: Demand) -> list[Site | None]:
        """Where the legs begin and end: leg `i` runs from entry `i` to entry `i + 1`."""
        return [demand.source, *(network.hosts[h].site for h in self.hosts), demand.destination]

    def is_local(self, leg: int) -> bool:
        """Whether a leg stays inside one host, where it uses no link."""
        return 0 < leg < len(self.hosts) and self.hosts[leg - 1] == self.hosts[leg]

    def paths(self, network: Network, demand: Demand) -> list[list[str] | None]:
        """The switches that each leg crosses; None for an outer leg without an endpoint."""
        sites = self.sites(network, demand)
        return [
            [start.switch, *(network.links[i].target for i in links)] if start and end else None
            for start, end, links in zip(sites, sites[1:], self.legs)
        ]

    def delay(self, network: Network) -> int:
        return sum(network.links[i].delay for links in self.legs for i in links)
