"""Broadcast, multicast and unknown destinations: copied by the switches, along a spanning tree.

The tree follows from the links alone, so a restart finds the same one. When it changes, the links
that leave it are shut first, and only then are the new ones opened. So it never has a loop.
"""

from __future__ import annotations

import networkx as nx

from ncp_ryu.control.base.loop import Loop, settle
from ncp_ryu.control.base.rules import Table
from ncp_ryu.control.compile import pipeline
from ncp_ryu.control.network.parts import Port, Switch
from ncp_ryu.control.network.topology import Topology
from ncp_ryu.control.reconcile.flows import Flows
from ncp_ryu.control.reconcile.shares import meter_id

PORTS_PER_SECOND = 40_000
"""Links come and go in bursts, so a large network waits a moment before it makes a new tree."""

PROBATION = 1.0
"""Seconds in which a new port gets no floods, if it could lead to a link's ordinary switch."""

_Link = tuple[Port, Port]


class Flooding:
    def __init__(self, loop: Loop, topology: Topology, flows: Flows, cache_lag: float) -> None:
        self._loop = loop
        self._topology = topology
        self._flows = flows
        self._cache_lag = cache_lag
        self._peers: dict[Port, Port] = {}
        self._tree: set[_Link] | None = None
        self._open: dict[Port, Port] = {}
        """Both ends of each link that carries floods."""
        self._shutting: set[_Link] = set()
        self._working = False
        self._known: set[Port] = set()
        self._bridged: set[Port] = set()
        self._on_probation: set[Port] = set()

    def recall(self) -> None:
        for switch in self._topology.switches.values():
            self._known.update(switch.ports.values())
        self._set_open(self.tree())

    def tree(self) -> set[_Link]:
        """Links with an ordinary switch in them are taken last."""
        if self._tree is None:
            links = sorted(
                self._topology.links(), key=lambda p: (p.bridged, p.switch.dpid, p.number)
            )
            islands, self._tree = nx.utils.UnionFind(), set()
            for port in links:
                if port.peer and islands[port.switch] != islands[port.peer.switch]:
                    islands.union(port.switch, port.peer.switch)
                    self._tree.add((port, port.peer))
        return self._tree

    def ports(self, switch: Switch) -> list[int]:
        return [
            number
            for number, port in switch.ports.items()
            if (port.is_edge and port not in self._on_probation) or port in self._open
        ]

    def port_changed(self, port: Port) -> None:
        if self._bridged and port.up and port not in self._known:
            self._on_probation.add(port)
            self._loop.later(PROBATION, lambda: self._trust(port))
        (self._known.add if port.up else self._known.discard)(port)
        (self._bridged.add if port.bridged else self._bridged.discard)(port)
        if self._peers.get(port) is not port.peer:
            self._tree = None
            if port.peer:
                self._peers[port] = port.peer
            else:
                del self._peers[port]
            if not self._working:
                self._working = True
                self._loop.supervise("flooding", self._follow_tree)
        if port in self._open and self._open[port] is not port.peer:
            self._shut({(port, self._open[port])})
        self.switch_changed(port.switch)

    def switch_changed(self, switch: Switch) -> None:
        self.flows_changed(switch.name)

    def flows_changed(self, name: str) -> None:
        """Update a switch's flood rules.

        They depend on its routes: one that lacks some would flood frames that others routed to it.
        """
        rules = []
        if switch := self._topology.switches.get(name):
            barred = [
                n for n, port in switch.ports.items() if port.trunk and port not in self._open
            ]
            rules = list(pipeline.flood_rules(self.ports(switch), barred, meter_id(switch, 0)))
            lacking = self._flows.rejects(name, Table.FORWARD, pipeline.ROUTE)
            rules.append(pipeline.no_route_rule() if lacking else pipeline.FLOOD_UNKNOWN)
        self._flows.want(("flood", name), [(name, rule) for rule in rules])

    def _trust(self, port: Port) -> None:
        self._on_probation.remove(port)
        self.switch_changed(port.switch)

    async def _follow_tree(self) -> None:
        while True:
            await self._loop.sleep(len(self._peers) / PORTS_PER_SECOND)
            tree = self.tree()
            self._shut({link for link in self._open.items() if link[0] < link[1]} - tree)
            if not self._shutting:
                self._set_open(tree)
                self._working = False
                return
            for link in list(self._shutting):
                if await self._is_shut(link):
                    self._shutting.remove(link)
            await self._loop.sleep(0.2 if self._shutting else self._cache_lag)

    async def _is_shut(self, link: _Link) -> bool:
        """Whether at least one end has confirmed that the link carries no floods."""
        known = [end.switch.name for end in link if end.switch.name in self._topology.switches]
        if not known:
            return True
        answers = [self._flows[name].confirm() for name in known]
        await self._loop.either(*answers)
        if not any(answer.done and not answer.error for answer in answers):
            await settle(answers)
        return any(answer.done and not answer.error for answer in answers)

    def _shut(self, links: set[_Link]) -> None:
        self._shutting |= links
        ends = [end for link in links for end in link]
        for end in ends:
            self._open.pop(end, None)
        for switch in dict.fromkeys(end.switch for end in ends):
            self.switch_changed(switch)

    def _set_open(self, tree: set[_Link]) -> None:
        new = {a: b for link in tree for a, b in (link, link[::-1]) if a not in self._open}
        self._open.update(new)
        for switch in sorted({port.switch for port in new}, key=lambda switch: switch.dpid):
            self.switch_changed(switch)
