"""From a NETWORK argument to its graph: a built-in, one of topohub's, or a file."""

from __future__ import annotations

import os
import re

from ncp_ryu import files, layouts
from ncp_ryu.errors import InputError, brief, nearest
from ncp_ryu.study.networks import gml, graphml, hub
from ncp_ryu.study.networks.graph import Graph
from ncp_ryu.study.networks.records import NO_DEFAULTS, Defaults, Link, Node
from ncp_ryu.topologies.networks import NETWORKS, Layout

__all__ = ["Defaults", "Graph", "Link", "Node", "load"]


def load(network: str, defaults: Defaults = NO_DEFAULTS) -> Graph:
    """`ring,8`, `topohub:sndlib/germany50`, or a file, whose content tells its format."""
    if layouts.is_built_in(network):
        return Graph.from_node_link(_node_link(layouts.load(network)), defaults, network)
    if network.lower().startswith(hub.PREFIX):
        return Graph.from_node_link(hub.get(network[len(hub.PREFIX) :]), defaults, network)
    if re.fullmatch(r"\w*(,.*)?", network) and not os.path.exists(network):
        name = network.partition(",")[0]
        raise InputError(f"no network is called {brief(name)}, nor a file{nearest(name, NETWORKS)}")
    return _read(network, defaults)


def _read(path: str, defaults: Defaults) -> Graph:
    data, place = files.read_bytes(path), files.label(path)
    notes: tuple[str, ...] = ()
    try:
        text = files.decode(data, place)
    except InputError:
        text = files.decode(data, place, "ISO-8859-1")
        if not gml.START.search(text):
            raise
        notes = ("The file is not UTF-8, so it is read as ISO 8859-1, which is GML's standard.",)
    if text.lstrip().startswith("<"):
        document = graphml.parse(text, place)
    elif gml.START.search(text):
        document = gml.parse(text, place)
    else:
        document = files.parse_document(text, place)
    graph = Graph.from_node_link(document, defaults, place)
    return Graph(graph.nodes, graph.links, notes + graph.notes)


def _node_link(layout: Layout) -> dict[str, object]:
    capacities = {host.switch: host.capacity for host in layout.hosts}
    return {
        "nodes": [{"id": name, "capacity": capacities.get(name, 0)} for name in layout.switches],
        "edges": [link._asdict() for link in layout.links],
    }
