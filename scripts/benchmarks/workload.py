"""The generated workloads that the benchmarks of placement share."""

from __future__ import annotations

from random import Random

from ncp_ryu.study import workloads
from ncp_ryu.study.networks import Graph
from ncp_ryu.study.requests import Arrival, Trace

HOST_SHARE, CAPACITIES = 0.6, (16, 24, 32, 48, 64)


def equipped(graph: Graph, bandwidth: float, random: Random) -> Graph:
    """The graph with hosts drawn at random, and one bandwidth for all links."""
    nodes = [
        node._replace(capacity=random.choice(CAPACITIES) if random.random() < HOST_SHARE else 0)
        for node in graph.nodes
    ]
    return Graph(tuple(nodes), tuple(link._replace(bandwidth=bandwidth) for link in graph.links))


def arrivals(graph: Graph, requests: int, load: float = 0.7, seed: int = 0) -> list[Arrival]:
    trace = Trace([node.id for node in graph.nodes])
    for request in workloads.generate(graph.ledger(), "uniform", requests, load, seed):
        trace.add(request)
    return trace.arrivals
