"""Finds the best way round a link, from the links alone.

A link costs more the slower it is, as in OSPF. A tiny cost that depends on its name breaks ties. So
a restart finds the same ways, and losing a link changes no way that did not use it.
"""

from __future__ import annotations

from typing import Any
from zlib import crc32

import networkx as nx

from ncp_ryu.control.base.version import Detour, Hop, Place

MOST_LINKS = 64
"""Each link of a ring has all others in its detour, so a vast ring would need too many rules."""


class WaysRound:
    def __init__(self) -> None:
        self._graph = nx.Graph()
        """Links are nodes too, each between its two switches, for they may be parallel."""

    def add(self, a: Place, b: Place, bandwidth: int) -> None:
        link = _link(a, b)
        cost = (10**18 // bandwidth + 1) * ((1 << 44) + crc32(repr(link).encode()))
        self._graph.add_edges_from([(a[0], link), (link, b[0])], cost=cost)

    def remove(self, a: Place, b: Place) -> None:
        self._graph.remove_nodes_from([_link(a, b)])

    def find(self, start: Place, end: Place) -> Detour:
        """Round the link between two ports, which may be gone already. Empty if there is no way."""
        avoided = _link(start, end)

        def cost(one: object, other: object, edge: dict[str, int]) -> int | None:
            return None if avoided in (one, other) else edge["cost"]

        try:
            path: list[Any] = nx.bidirectional_dijkstra(self._graph, start[0], end[0], cost)[1]
        except (nx.NetworkXNoPath, nx.NodeNotFound):
            return ()
        ports = [dict(link) for link in ([start], *path[1::2], [end])]
        hops = zip(path[::2], ports, ports[1:])
        detour = tuple(Hop(switch, before[switch], after[switch]) for switch, before, after in hops)
        return detour if len(detour) <= MOST_LINKS + 1 else ()


def _link(a: Place, b: Place) -> tuple[Place, Place]:
    return (a, b) if a < b else (b, a)
