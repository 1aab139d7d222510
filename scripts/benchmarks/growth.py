"""The time and memory of a simulation with ten times the nodes, or ten times the requests.

topohub's Gabriel graphs end at 500 nodes, so both sizes are drawn here, in the same way.
"""

from __future__ import annotations

import gc
import tracemalloc
from collections.abc import Iterator, Sequence
from heapq import nsmallest
from random import Random
from time import process_time

from ncp_ryu.study.networks import Graph
from ncp_ryu.study.networks.records import Link, Node
from ncp_ryu.study.requests import Arrival
from ncp_ryu.study.simulator import simulate
from scripts.benchmarks.rows import Row
from scripts.benchmarks.workload import arrivals, equipped

NODES, REQUESTS, FACTOR = 500, 1000, 12


def run(trials: int) -> Iterator[Row]:
    small, large = (equipped(gabriel(size), 200, Random(0)) for size in (NODES, 10 * NODES))
    cases = {
        "": (small, arrivals(small, REQUESTS)),
        "ten times the nodes": (large, arrivals(large, REQUESTS)),
        "ten times the requests": (small, arrivals(small, 10 * REQUESTS)),
    }
    gc.freeze()
    for algorithm, rounds in (("mini", min(trials, 5)), ("joint", 1)):
        times = [[_seconds(algorithm, *case) for case in cases.values()] for _ in range(rounds)]
        figures = [("time", "s", [min(each) for each in zip(*times)])]
        if algorithm == "mini":
            figures.append(("memory", "MB", [_megabytes(*case) for case in cases.values()]))
        for kind, unit, (base, *grown) in figures:
            for case, value in zip(list(cases)[1:], grown):
                target = round(FACTOR * base, 2) if algorithm == "mini" else None
                what, note = f"{algorithm}, {case}: {kind}", f"{value / base:.1f}x"
                yield Row(what, round(value, 2), unit, target, round(base, 3), note=note)


def gabriel(size: int) -> Graph:
    """Random points in a square. Two are linked if no third lies in the circle between them."""
    random = Random(size)
    points = {f"n{n}": complex(random.random(), random.random()) for n in range(size)}
    links = []
    for name, point in points.items():
        distance = {other: abs(place - point) for other, place in points.items() if other != name}
        near = nsmallest(24, distance, key=distance.__getitem__)
        for rank, other in enumerate(near):
            middle, radius = (point + points[other]) / 2, distance[other] / 2
            if name < other and all(abs(points[x] - middle) > radius for x in near[:rank]):
                links.append(Link(name, other, 0, 0))
    return Graph(tuple(Node(name, 0) for name in points), tuple(links))


def _seconds(algorithm: str, graph: Graph, requests: Sequence[Arrival]) -> float:
    gc.collect()
    start = process_time()
    simulate(graph.ledger(), requests, algorithm)
    return process_time() - start


def _megabytes(graph: Graph, requests: Sequence[Arrival]) -> float:
    """The most that a run has allocated at once: the network, the searches and the results."""
    tracemalloc.start()
    try:
        simulate(graph.ledger(), requests, "mini")
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()
