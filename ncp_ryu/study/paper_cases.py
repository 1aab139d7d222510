"""The cases of the paper's evaluation. We had to choose most parameters: see docs/paper.md."""

from __future__ import annotations

from collections.abc import Iterator
from random import Random
from typing import NamedTuple

from ncp_ryu.model.ledger import Ledger
from ncp_ryu.model.network import Site
from ncp_ryu.model.placement import Demand, Function
from ncp_ryu.model.units import ONE

CAPACITIES = (200, 0, 200, 300)
BANDWIDTH = 100
FUNCTIONS = (2, 4)
LEG_BANDWIDTHS = (10, 50)
SWEEPS = {
    "weight": [(weight, 4) for weight in (10, 20, 30, 40, 50, 60)],
    "chains": [(30, chains) for chains in range(1, 9)],
}
"""What varies: the (mean function weight, number of chains) at each point."""


class Case(NamedTuple):
    """One trial at one point: chains without endpoints, to place together on `network()`."""

    weight: int
    chains: int
    trial: int
    demands: tuple[Demand, ...]


def network() -> Ledger:
    """The paper's four nodes, in a ring."""
    ledger = Ledger()
    for number, capacity in enumerate(CAPACITIES):
        a, b = str(number), str((number + 1) % len(CAPACITIES))
        ledger.add_link((f"{a}>{b}", f"{b}>{a}"), a, b, BANDWIDTH * ONE)
        ledger.add_host(a, Site(a), capacity * ONE)
    return ledger


def cases(trials: int = 64, seed: int = 0) -> Iterator[Case]:
    """Every trial of every point. A point that both sweeps have comes once."""
    for weight, chains in dict.fromkeys(point for sweep in SWEEPS.values() for point in sweep):
        for trial in range(trials):
            rng = Random(f"{seed} {weight} {chains} {trial}")
            yield Case(weight, chains, trial, tuple(_chain(rng, weight) for _ in range(chains)))


def _chain(rng: Random, weight: int) -> Demand:
    cpus = [rng.randint(weight // 2, weight * 3 // 2) for _ in range(rng.randint(*FUNCTIONS))]
    inner = [rng.randint(*LEG_BANDWIDTHS) * ONE for _ in cpus[1:]]
    return Demand(tuple(Function("f", cpu * ONE) for cpu in cpus), (0, *inner, 0))
