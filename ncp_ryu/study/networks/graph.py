"""A network as plain data, from which the simulator and the lab both start."""

from __future__ import annotations

from dataclasses import dataclass

from ncp_ryu.errors import InputError, brief
from ncp_ryu.model.ledger import Ledger
from ncp_ryu.model.network import Site
from ncp_ryu.model.units import amount
from ncp_ryu.study.networks.nodelink import Reading, components
from ncp_ryu.study.networks.records import NO_DEFAULTS, Defaults, Link, Node
from ncp_ryu.topologies import networks as lab


@dataclass(frozen=True)
class Graph:
    """`notes` tell all that was assumed, converted or left out, a sentence each."""

    nodes: tuple[Node, ...]
    links: tuple[Link, ...]
    notes: tuple[str, ...] = ()

    @classmethod
    def from_node_link(
        cls, document: object, defaults: Defaults = NO_DEFAULTS, place: str = "the network"
    ) -> Graph:
        """The graph in NetworkX's node-link form. Errors begin with `place`."""
        reading = Reading(document, defaults, place)
        return cls(tuple(reading.nodes), tuple(reading.links), tuple(reading.notes))

    def components(self) -> list[list[str]]:
        """The node ids of each connected part, largest first."""
        return components(self.nodes, self.links)

    def ledger(self) -> Ledger:
        """An empty ledger, in which a node's switch and its host both have the node's id."""
        ledger = Ledger()
        for node in self.nodes:
            ledger.add_switch(node.id)
            if node.capacity:
                ledger.add_host(node.id, Site(node.id), amount(node.capacity))
        for number, (source, target, bandwidth, delay) in enumerate(self.links):
            ids = (f"{number:05}>", f"{number:05}<")
            ledger.add_link(ids, source, target, amount(bandwidth), amount(delay))
        return ledger

    def switches(self, by_name: bool = False) -> dict[str, str]:
        """Each node id's switch in a lab: s1, s2 and so on, in the order of the nodes.

        With `by_name` the switches' names sort as the ids do, so that ties in placement fall as
        they do in the simulator. Nodes that are called s1 to sN keep their names either way.
        """
        ids = [node.id for node in self.nodes]
        names = [f"s{number}" for number in range(1, len(ids) + 1)]
        if by_name or set(ids) == set(names):
            return dict(zip(sorted(ids), sorted(names)))
        return dict(zip(ids, names))

    def layout(self, by_name: bool = False) -> lab.Layout:
        """The network for a lab. Switch sN has the endpoint hN and any compute host eN."""
        if len(self.nodes) > lab.MOST_SWITCHES:
            raise InputError(
                f"the network has {len(self.nodes):,} nodes, and a lab at most {lab.MOST_SWITCHES}"
            )
        for link in self.links:
            if not link.bandwidth:
                raise InputError(
                    f"the link from {brief(link.source)} to {brief(link.target)} has a bandwidth "
                    "of 0, which a lab cannot build; remove it or give it one"
                )
        switch = self.switches(by_name)
        nodes = sorted((int(switch[node.id][1:]), node.capacity) for node in self.nodes)
        return lab.Layout(
            switches=tuple(f"s{n}" for n, _ in nodes),
            links=tuple(lab.Link(switch[x.source], switch[x.target], *x[2:]) for x in self.links),
            hosts=tuple(lab.ComputeHost(f"e{n}", f"s{n}", cpu) for n, cpu in nodes if cpu),
            endpoints=tuple(lab.Endpoint(n, f"s{n}") for n, _ in nodes),
        )
