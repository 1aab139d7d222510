"""`ga`: the paper's genetic baseline, its Algorithm 2. See docs/paper.md for budget and tuning.

An individual is a host for each function. Its legs are routed on the real network. One that breaks
a limit ranks below all that do not, and the further past the limit the lower.
"""

from __future__ import annotations

from collections.abc import Sequence
from random import Random
from time import monotonic
from typing import NamedTuple

from ncp_ryu.errors import Refusal
from ncp_ryu.model.ledger import Ledger
from ncp_ryu.model.network import Host
from ncp_ryu.model.placement import Demand
from ncp_ryu.model.units import plain
from ncp_ryu.placement import batch
from ncp_ryu.placement.algorithms import Decision, Options

POPULATION = 100
GENERATIONS = 300
PATIENCE = 50
"""The search ends after this many generations without a fitter individual."""
TOURNAMENT = 8
CROSSOVER = 0.2
MUTATION = 1.0
STEPS_PER_SECOND = 200_000
"""The router's steps for each second of the time limit. They are meant to run out first, because a
search that the clock ends cannot be repeated."""

_Genes = tuple[Host, ...]


class _Faults(NamedTuple):
    """Fitness, turned round: the least is the fittest."""

    excess: int
    cut: int
    full: int
    late: int
    loss: int


def decide(ledger: Ledger, demands: Sequence[Demand], options: Options) -> Decision:
    if not demands:
        return Decision(())
    search = _Search(ledger, demands, options)
    best = search.run()
    faults = search.faults(best)
    if not any(faults[:-1]):
        return Decision(batch.Answer(best, search.router.route(best).legs).placements(demands))
    if search.is_overdue():
        raise batch.out_of_time("ga", options.time_limit)
    if faults.excess:
        reason, lack = "no_capacity", f"lacks {plain(faults.excess)} cpu"
    elif faults.cut:
        reason, lack = "no_route", f"has no path for {faults.cut} of its legs"
    elif faults.full:
        reason, lack = "no_bandwidth", f"has no path with room for {faults.full} of its legs"
    else:
        reason, lack = "too_slow", f"passes max_delay by {plain(faults.late)} ms"
    raise Refusal(reason, f"the best placement that ga found {lack}")


class _Search:
    def __init__(self, ledger: Ledger, demands: Sequence[Demand], options: Options) -> None:
        self._deadline = monotonic() + options.time_limit
        self._steps = options.time_limit * STEPS_PER_SECOND
        self._random = Random(options.seed)
        self._choices = batch.choices(ledger, demands)
        self._allowed = [set(hosts) for hosts in self._choices]
        self._cpus = [function.cpu for demand in demands for function in demand.functions]
        self._known: dict[_Genes, _Faults] = {}
        self.router = batch.Router(ledger, demands)

    def is_overdue(self) -> bool:
        return self.router.steps > self._steps or monotonic() > self._deadline

    def run(self) -> _Genes:
        children = [tuple(map(self._random.choice, self._choices)) for _ in range(POPULATION)]
        best, found_in = children[0], 0
        least = self.faults(best)
        for generation in range(GENERATIONS):
            for child in children:
                if self.is_overdue():
                    return best
                if (faults := self.faults(child)) < least:
                    best, least, found_in = child, faults, generation
            if generation - found_in >= PATIENCE:
                break
            # The new population replaces the old one, of which only the fittest lives on.
            parents = sorted(dict.fromkeys(children), key=self._known.__getitem__)
            children = [best]
            while len(children) < POPULATION:
                children += self._breed(self._pick(parents), self._pick(parents))
            del children[POPULATION:]
        return best

    def faults(self, genes: _Genes) -> _Faults:
        faults = self._known.get(genes)
        if faults is None:
            excess, loss = batch.pack(self._cpus, genes)
            routing = (0, 0, 0) if excess else self.router.route(genes)[1:]
            faults = self._known[genes] = _Faults(excess, *routing, loss)
        return faults

    def _pick(self, ranked: list[_Genes]) -> _Genes:
        """A tournament. The least of n uniform draws is distributed as 1 - U^(1/n)."""
        draw = 1 - (1 - self._random.random()) ** (1 / TOURNAMENT)
        return ranked[int(draw * len(ranked))]

    def _breed(self, one: _Genes, other: _Genes) -> list[_Genes]:
        random = self._random.random
        if random() < CROSSOVER:
            cut = int(random() * len(one))
            one, other = one[:cut] + other[cut:], other[:cut] + one[cut:]
        return [self._mutate(genes) if random() < MUTATION else genes for genes in (one, other)]

    def _mutate(self, parent: _Genes) -> _Genes:
        """Move a function, swap two, put one beside another, or exchange all that two hosts run."""
        random, allowed = self._random.random, self._allowed
        genes = list(parent)
        i, j, kind = int(random() * len(genes)), int(random() * len(genes)), int(random() * 4)
        here, there = genes[i], genes[j]
        anywhere = self._choices[i][int(random() * len(self._choices[i]))]
        if kind == 0 and there in allowed[i] and here in allowed[j]:
            genes[i], genes[j] = there, here
        elif kind == 1 and there in allowed[i] and there is not here:
            genes[i] = there
        elif kind == 2:
            for k, host in enumerate(parent):
                if host is here and anywhere in allowed[k]:
                    genes[k] = anywhere
                elif host is anywhere and here in allowed[k]:
                    genes[k] = here
        else:
            genes[i] = anywhere
        return tuple(genes)
