"""Measurements against the project's targets.

To add one, write a module with `run(trials: int) -> Iterable[Row]` and name it in BENCHMARKS.
"""

from __future__ import annotations

import sys
from importlib import import_module

from scripts.benchmarks.rows import Row

BENCHMARKS = {
    "acceptance": "joint against MINI, on generated workloads",
    "decisions": "the time of a decision, beside a plain MINI and beside ga",
    "repack": "planning a repack of 1,000 chains",
    "growth": "a simulation with ten times the nodes, or the requests",
    "activation": "request to active, on 50 switches in Mininet",
    "throughput": "TCP through a chain, beside hand-written rules",
    "wire": "TCP through a wire function, beside the same program wired by hand",
    "footprint": "the start of `ncp chain list`, and an idle agent's memory",
    "outages": "traffic lost to a fault, on a ring in Mininet",
    "detours": "traffic lost to a cut link that 1 or 500 chains cross",
    "takeover": "a standby's first answer and first repair, when the leader is lost",
    "discovery": "500 emulated switches: finding links, and keeping them under load",
    "chains": "500 emulated switches with 10,000 chains",
}


def measure(name: str, trials: int) -> list[Row]:
    rows = []
    for row in import_module(f"{__name__}.{name}").run(trials):
        print(f"  {row.what}: {row.cells()[1]}", file=sys.stderr, flush=True)
        rows.append(row)
    return rows
