"""From a NETWORK argument to its graph: a built-in, one of topohub's, or a file."""

from __future__ import annotations

import os
import re

from ncp_ryu import documents, files, layouts
from ncp_ryu.errors import InputError, brief, nearest
from ncp_ryu.study import foreign
from ncp_ryu.study.networks import gml, graphml, hub, text_formats
from ncp_ryu.study.networks.graph import Graph
from ncp_ryu.study.networks.records import NO_DEFAULTS, Defaults, Link, Node
from ncp_ryu.study.tables import Table
from ncp_ryu.topologies.networks import NETWORKS, Layout

__all__ = ["Defaults", "Graph", "Link", "Node", "load"]

_COLUMNS = ("source", "target")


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
    foreign.refuse_binary(data, place)
    try:
        text = files.decode(data, place)
    except InputError:
        text = files.decode(data, place, "ISO-8859-1")
        if gml.START.search(text):
            notes = (
                "The file is not UTF-8, so it is read as ISO 8859-1, which is GML's standard.",
            )
        elif Table.find(text, _COLUMNS):
            text = files.decode(data, place, "Windows-1252")
            notes = ("The file is not UTF-8, so it is read as Windows-1252, as Excel writes it.",)
        else:
            raise
    try:
        graph = Graph.from_node_link(_parse(text, place), defaults, place)
    except InputError:
        if not Table.find(text, _COLUMNS):
            foreign.refuse_network(text, place)
        raise
    return Graph(graph.nodes, graph.links, notes + graph.notes)


def _parse(text: str, place: str) -> object:
    if text.lstrip().startswith("<"):
        return graphml.parse(text, place)
    if gml.START.search(text):
        return gml.parse(text, place)
    if text_formats.SNDLIB.match(text[: 1 << 16]):
        return text_formats.sndlib(text, place)
    if text_formats.BRITE.match(text):
        return text_formats.brite(text, place)
    if table := Table.find(text, _COLUMNS):
        return text_formats.links(table, place)
    return documents.parse_document(text, place)


def _node_link(layout: Layout) -> dict[str, object]:
    capacities = {host.switch: host.capacity for host in layout.hosts}
    return {
        "nodes": [{"id": name, "capacity": capacities.get(name, 0)} for name in layout.switches],
        "edges": [link._asdict() for link in layout.links],
    }
