"""Measurements against the project's targets.

To add one, write a module with `run(trials: int) -> Iterable[Row]` and name it in BENCHMARKS.
"""

from __future__ import annotations

from importlib import import_module

from scripts.benchmarks.rows import Row

BENCHMARKS = {
    "acceptance": "joint against MINI, on generated workloads",
    "outages": "traffic lost to a fault, on a ring in Mininet",
}


def measure(name: str, trials: int) -> list[Row]:
    return list(import_module(f"{__name__}.{name}").run(trials))
