"""Runs the paper's evaluation, and sums it up.

Refusing chains raises the objective, so objectives are compared only over the trials that every
algorithm placed. Acceptance and running time are over all trials.
"""

from __future__ import annotations

import gc
import math
import signal
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from statistics import fmean
from time import process_time
from typing import Any, NamedTuple

from ncp_ryu.errors import Refusal
from ncp_ryu.model.ledger import Ledger
from ncp_ryu.model.placement import Demand
from ncp_ryu.model.units import ONE
from ncp_ryu.placement import algorithms
from ncp_ryu.placement.moves import Resident
from ncp_ryu.placement.repack import repack
from ncp_ryu.study.paper_cases import CAPACITIES, SWEEPS, Case, network
from ncp_ryu.study.reports import mean_and_interval

ALGORITHMS = ("mini", "ga", "joint", "exact", "tight", "repack")
"""`repack` stands for MINI, and then a repack of what that has placed."""
EMPTY = sum(capacity**2 for capacity in CAPACITIES)
"""The objective of the empty network."""


class Result(NamedTuple):
    """One algorithm on one case: an objective, or else the reason for its refusal."""

    objective: int | None
    refusal: str | None
    optimal: bool | None
    ms: float


class Trial(NamedTuple):
    case: Case
    results: dict[str, Result]

    @property
    def objectives(self) -> dict[str, int]:
        """Of every algorithm; empty unless all of them placed the case."""
        placed = {name: r.objective for name, r in self.results.items() if r.objective is not None}
        return placed if len(placed) == len(self.results) else {}


def run(cases: Sequence[Case], seed: int) -> Iterator[Trial]:
    """Try every algorithm on every case, on all cores."""
    pool = ProcessPoolExecutor(mp_context=get_context("spawn"), initializer=_start_worker)
    try:
        yield from pool.map(partial(run_case, seed=seed), cases, chunksize=4)
    finally:
        pool.shutdown(cancel_futures=True)


def run_case(case: Case, seed: int = 0) -> Trial:
    options = algorithms.Options(seed + case.trial)
    results = {}
    for name in ALGORITHMS:
        decide, ledger = _load(name), network()
        start = process_time()
        try:
            placements, optimal = decide(ledger, case.demands, options)
        except Refusal as refusal:
            results[name] = Result(None, refusal.reason, None, 1000 * (process_time() - start))
            continue
        ms = 1000 * (process_time() - start)
        for number, (demand, placement) in enumerate(zip(case.demands, placements)):
            ledger.reserve(str(number), ledger.price(demand, placement))
        results[name] = Result(ledger.objective // ONE**2, None, optimal, ms)
    return Trial(case, results)


def _load(name: str) -> algorithms.Decide:
    return _mini_then_repack if name == "repack" else algorithms.load(name)


def _mini_then_repack(
    ledger: Ledger, demands: Sequence[Demand], options: algorithms.Options
) -> algorithms.Decision:
    placements = algorithms.load("mini")(ledger, demands, options).placements
    residents = {str(n): Resident(*chain) for n, chain in enumerate(zip(demands, placements))}
    ledger = ledger.copy()
    for name, (demand, placement, *_) in residents.items():
        ledger.reserve(name, ledger.price(demand, placement))
    moved = dict(repack(ledger, residents)[0])
    return algorithms.Decision(tuple(moved.get(n, r.placement) for n, r in residents.items()))


def points(trials: Sequence[Trial], sweep: str) -> list[dict[str, Any]]:
    """For each point of a sweep and each algorithm, the means with their 95% intervals."""
    rows = []
    for weight, chains in SWEEPS[sweep]:
        here = [t for t in trials if (t.case.weight, t.case.chains) == (weight, chains)]
        compared = [t.objectives for t in here if t.objectives]
        for name in ALGORITHMS:
            results = [trial.results[name] for trial in here]
            accepted = sum(result.refusal is None for result in results)
            measures = {
                "objective": _interval([100 * each[name] / EMPTY for each in compared]),
                "gap": _interval([100 * (each["exact"] - each[name]) / EMPTY for each in compared]),
                "accepted": wilson(accepted, len(here)),
                "ms": _interval([result.ms for result in results]),
            }
            row: dict[str, Any] = {"weight": weight, "chains": chains, "algorithm": name}
            row.update(trials=len(here), compared=len(compared))
            for measure, values in measures.items():
                row.update(zip((measure, f"{measure}_low", f"{measure}_high"), values))
            rows.append(row)
    return rows


def summary(trials: Sequence[Trial]) -> dict[str, Any]:
    """All points together. Shares are in percent."""
    compared = [trial.objectives for trial in trials if trial.objectives]
    best = sum(each["exact"] for each in compared)
    exact = [trial.results["exact"] for trial in trials]
    rows = []
    for name in ALGORITHMS:
        results = [trial.results[name] for trial in trials]
        hits = sum(each[name] >= each["exact"] for each in compared)
        rows.append(
            {
                "algorithm": name,
                "accepted": _percent(sum(r.refusal is None for r in results), len(results)),
                "below_optimum": _percent(best - sum(each[name] for each in compared), best),
                "at_optimum": _percent(hits, len(compared)),
                "mean_ms": round(fmean(result.ms for result in results), 2),
            }
        )
    return {
        "cases": len(trials),
        "compared": len(compared),
        "unproved": sum(r.optimal is False or r.refusal == "busy" for r in exact),
        "algorithms": rows,
    }


def wilson(successes: int, trials: int) -> tuple[float, float, float]:
    """A share in percent, and Wilson's 95% interval, which stays sound near 0 and 100."""
    z = 1.959964
    middle = successes + z**2 / 2
    half = z * math.sqrt(successes * (trials - successes) / trials + z**2 / 4)
    low, high = ((middle + sign * half) / (trials + z**2) for sign in (-1, 1))
    share = successes / trials
    return 100 * share, 100 * max(0, min(low, share)), 100 * min(1, max(high, share))


def _interval(values: list[float]) -> tuple[float, float, float]:
    mean, half = mean_and_interval(values)
    return mean, mean - half, mean + half


def _percent(part: int, whole: int) -> float | None:
    return round(100 * part / whole, 2) if whole else None


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends the pool
    for name in ALGORITHMS:
        _load(name)
    gc.freeze()  # or a sweep of the libraries' objects would be timed as some algorithm's work
