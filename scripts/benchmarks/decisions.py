"""How long a decision takes: beside the plain NetworkX MINI of the tests, and beside `ga`."""

from __future__ import annotations

import gc
import heapq
from collections.abc import Iterator, Sequence
from contextlib import suppress
from random import Random
from time import perf_counter
from typing import Any

from ncp_ryu.errors import NcpError, Refusal
from ncp_ryu.placement import algorithms
from ncp_ryu.placement.algorithms import Options
from ncp_ryu.study import networks, paper_cases
from ncp_ryu.study.networks import Graph
from ncp_ryu.study.requests import Arrival
from ncp_ryu.study.simulator import simulate
from scripts.benchmarks.rows import Row
from scripts.benchmarks.workload import arrivals, equipped
from tests.placement.plain_mini import PlainMini, Refused

REQUESTS = 1500
FACTORS = {"mini": 20, "joint": 1, "tight": 1, "joint making room": 1}
"""How many times as fast as the plain MINI each must be."""


def run(trials: int) -> Iterator[Row]:
    graph = equipped(networks.load("topohub:gabriel/500/0"), 200, Random(0))
    requests = arrivals(graph, REQUESTS)
    gc.freeze()  # or a sweep of the libraries' objects would be timed as some algorithm's work
    rounds = []
    for _ in range(min(trials, 3)):
        plain, expected = _plain(graph, requests)
        results = {
            name: simulate(
                graph.ledger(), requests, name.split()[0], Options(make_room=" " in name)
            )
            for name in FACTORS
        }
        if [outcome.placement for outcome in results["mini"].outcomes] != expected:
            raise NcpError("mini and the plain MINI made different decisions")
        rounds.append((plain, *(result.figures()["seconds"] for result in results.values())))
    plain, *ours = (min(seconds) / REQUESTS for seconds in zip(*rounds))
    for (name, result), seconds in zip(results.items(), ours):
        note = f"plain MINI; {result.figures()['acceptance']:.0%} accepted"
        yield _row(f"{name}, gabriel/500/0", seconds, plain, FACTORS[name], note)

    cases = list(paper_cases.cases(trials))
    quick, slow = (_paper(name, cases) / len(cases) for name in ("mini", "ga"))
    yield _row("mini, the paper's cases", quick, slow, 100, f"ga; {len(cases)} cases")


def _row(what: str, seconds: float, baseline: float, factor: int, note: str) -> Row:
    measured, target, base = (round(1000 * x, 3) for x in (seconds, baseline / factor, baseline))
    return Row(what, measured, "ms", target, base, note=f"{baseline / seconds:.1f}x {note}")


def _plain(graph: Graph, requests: Sequence[Arrival]) -> tuple[float, list[Any]]:
    """The seconds that the plain MINI spends deciding, and its decisions."""
    mini, seconds = PlainMini(graph.ledger()), 0.0
    decisions: list[Any] = []
    departures: list[tuple[int, str, Any]] = []
    for request in requests:
        while departures and departures[0][0] <= request.time:
            mini.release(heapq.heappop(departures)[2])
        start, placed = perf_counter(), None
        with suppress(Refused):
            placed = mini.place(request.demand)
        seconds += perf_counter() - start
        decisions.append(placed and placed[:2])
        if placed and request.duration is not None:
            heapq.heappush(departures, (request.time + request.duration, request.name, placed[2]))
    return seconds, decisions


def _paper(algorithm: str, cases: Sequence[paper_cases.Case]) -> float:
    decide, ledger = algorithms.load(algorithm), paper_cases.network()
    start = perf_counter()
    for case in cases:
        with suppress(Refusal):
            decide(ledger, case.demands, Options(case.trial))
    return perf_counter() - start
