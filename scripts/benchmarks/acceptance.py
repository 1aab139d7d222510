"""joint against MINI on generated workloads, where links are the limit and where compute is."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from random import Random
from statistics import fmean
from typing import Any

from ncp_ryu.placement.algorithms import Options
from ncp_ryu.study import networks
from ncp_ryu.study.compare import Trial, sweep
from ncp_ryu.study.networks import Graph
from ncp_ryu.study.simulator import simulate
from scripts.benchmarks.rows import Row
from scripts.benchmarks.workload import arrivals, equipped

FAMILIES = {
    "set A": ["topozoo/Geant2012", "sndlib/germany50", "gabriel/100/0"],
    "set B": ["sndlib/cost266", "sndlib/janos-us-ca", "sndlib/ta2", "gabriel/50/1", "gabriel/75/2"],
}
REQUESTS = 1500


def run(trials: int) -> Iterator[Row]:
    for family, names in FAMILIES.items():
        mini, joint = _means(names, trials, bandwidth=200, load=0.7)
        what = f"{family}, links scarce: "
        refused = round(mini["refused"], 2)
        yield Row(
            what + "refused", round(joint["refused"], 2), "%", None, refused, note="baseline: MINI"
        )
        [roomy] = _means(
            names, trials, bandwidth=200, load=0.7, algorithms=["joint"], make_room=True
        )
        yield _row(
            what + "refused, making room", "refused", "%", mini, roomy, 0.3 * mini["refused"]
        )
        yield Row(what + "moves a request", round(roomy["moves"], 3), "", 0.2)
        alone = fmean(_routing_alone(name, seed) for name in names for seed in range(trials))
        yield Row(what + "refused by routing alone", round(alone, 2), "%", note="unlimited compute")
        yield _row(what + "links a chain", "links", "links", mini, joint, 0.6 * mini["links"])
        yield _row(what + "cpu accepted", "cpu", "%", mini, joint, mini["cpu"], floor=True)
        mini, joint = _means(names, trials, bandwidth=100_000, load=1.1)
        what = f"{family}, compute scarce: "
        yield _row(what + "refused", "refused", "%", mini, joint, mini["refused"] + 0.5)


def _row(
    what: str,
    key: str,
    unit: str,
    mini: dict[str, float],
    joint: dict[str, float],
    target: float,
    floor: bool = False,
) -> Row:
    measured, baseline = round(joint[key], 2), round(mini[key], 2)
    return Row(what, measured, unit, round(target, 2), baseline, floor, "baseline: MINI")


def _means(
    names: list[str],
    seeds: int,
    bandwidth: float,
    load: float,
    algorithms: Sequence[str] = ("mini", "joint"),
    make_room: bool = False,
) -> list[dict[str, float]]:
    """The figures of each algorithm, averaged over graphs and seeds."""
    graphs = [(_graph(name, bandwidth, seed), seed) for name in names for seed in range(seeds)]
    runs = sweep(
        [
            Trial(graph, algorithm, "uniform", REQUESTS, load, Options(seed, make_room=make_room))
            for graph, seed in graphs
            for algorithm in algorithms
        ]
    )
    return [_mean(runs[at :: len(algorithms)]) for at in range(len(algorithms))]


def _routing_alone(name: str, seed: int) -> float:
    """What joint refuses of the same requests if every node has all the compute that it wants."""
    graph = _graph(name, 200, seed)
    ample = Graph(tuple(node._replace(capacity=10**6) for node in graph.nodes), graph.links)
    return _mean(
        [
            simulate(
                ample.ledger(), arrivals(graph, REQUESTS, 0.7, seed), "joint", Options()
            ).figures()
        ]
    )["refused"]


def _mean(runs: list[dict[str, Any]]) -> dict[str, float]:
    return {
        "refused": 100 * fmean(1 - run["acceptance"] for run in runs),
        "links": fmean(run["links_per_chain"] for run in runs),
        "cpu": 100 * fmean(run["accepted_demand"] for run in runs),
        "moves": fmean(run.get("moves", 0) / run["requests"] for run in runs),
    }


def _graph(name: str, bandwidth: float, seed: int) -> Graph:
    """A graph of topohub's, with hosts drawn at random and one bandwidth for all links."""
    return equipped(networks.load(f"topohub:{name}"), bandwidth, Random(f"{name} {seed}"))
