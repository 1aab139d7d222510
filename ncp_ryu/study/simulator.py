"""Arrivals and departures over the controller's own ledger and algorithms, with no switches."""

from __future__ import annotations

import heapq
import random
from collections.abc import Mapping, Sequence
from time import perf_counter
from typing import NamedTuple

from ncp_ryu.errors import InputError, Refusal
from ncp_ryu.model.ledger import NOTHING, Ledger
from ncp_ryu.placement import algorithms, plugins
from ncp_ryu.placement.algorithms import Decide, Options, Place
from ncp_ryu.placement.moves import Plan, Resident
from ncp_ryu.placement.room import LACKS, make_room
from ncp_ryu.study.levels import Levels
from ncp_ryu.study.requests import Arrival
from ncp_ryu.study.results import Outcome, Result

DEFAULT = "mini"


def simulate(
    ledger: Ledger,
    requests: Sequence[Arrival],
    algorithm: str | Place | None = None,
    options: Options = Options(),  # noqa: B008 (it cannot change)
    *,
    batch: bool = False,
    warm_up: int = 0,
) -> Result:
    """Place the requests as they arrive or, as a batch, all together or none.

    Without `algorithm`, each request's own counts. The figures leave out the first `warm_up`
    microseconds, from the first arrival.
    """
    title = algorithm and algorithms.title(algorithm)
    chosen = [title or request.algorithm or DEFAULT for request in requests]
    names = sorted(set(chosen)) or [title or DEFAULT]
    own = callable(algorithm) or not all(map(algorithms.is_built_in, names))
    (plugins.seed if own else random.seed)(options.seed)
    since = min((request.time for request in requests), default=0) + (0 if batch else warm_up)
    levels = Levels(ledger, since)
    run = _Run(
        ledger, levels, {name: algorithms.load(algorithm or name) for name in names}, options
    )
    if not batch:
        makes_room = options.make_room or any(request.make_room for request in requests)
        outcomes = run.online(requests, chosen)
        return Result("+".join(names), outcomes, ledger, makes_room, since, levels.means())
    if len(names) > 1:
        raise InputError(
            f"a batch has one algorithm, but these requests ask for {' and '.join(names)}; "
            "choose with --algorithm"
        )
    outcomes = run.admit(requests, names[0]) if requests else []
    return Result(names[0], outcomes, ledger, False, since, levels.means())


class _Run(NamedTuple):
    ledger: Ledger
    levels: Levels
    deciders: Mapping[str, Decide]
    options: Options

    def online(self, requests: Sequence[Arrival], chosen: Sequence[str]) -> list[Outcome]:
        outcomes = {}
        departures: list[tuple[int, str]] = []
        residents: dict[str, Resident] = {}
        by_name = {request.name: request for request in requests}
        for number, request in sorted(enumerate(requests), key=lambda each: each[1].time):
            while departures and departures[0][0] <= request.time:
                time, name = heapq.heappop(departures)
                self.levels.wait_until(time)
                self.levels.reserve(name, NOTHING)
                del residents[name]
            self.levels.wait_until(request.time)
            [outcome] = self.admit([request], chosen[number])
            wants_room = self.options.make_room if request.make_room is None else request.make_room
            if wants_room and outcome.reason in LACKS:
                outcome = self._make_room(outcome, residents, by_name)
            outcomes[number] = outcome
            if outcome.placement:
                residents[request.name] = Resident(
                    request.demand, outcome.placement, request.pinned
                )
                if request.duration is not None:
                    heapq.heappush(departures, (request.time + request.duration, request.name))
        return [outcomes[number] for number in range(len(requests))]

    def _make_room(
        self, refused: Outcome, residents: dict[str, Resident], requests: Mapping[str, Arrival]
    ) -> Outcome:
        ledger, request, start = self.ledger, refused.request, perf_counter()
        with Plan(ledger, residents) as plan:
            placement = make_room(plan, request.name, request.demand)
        seconds = refused.seconds + perf_counter() - start
        if not placement:
            return refused._replace(seconds=seconds)
        for name, new in plan.moves:
            self.levels.reserve(name, ledger.price(residents[name].demand, new))
            residents[name] = residents[name]._replace(placement=new)
        self.levels.reserve(request.name, ledger.price(request.demand, placement))
        moves = [(requests[name], new) for name, new in plan.moves]
        return Outcome(request, refused.algorithm, seconds, placement, moves=moves)

    def admit(self, requests: Sequence[Arrival], algorithm: str) -> list[Outcome]:
        """Decide, and reserve for all of the requests or for none."""
        demands = [request.demand for request in requests]
        start = perf_counter() - plugins.Overhead.seconds
        try:
            try:
                decision = self.deciders[algorithm](self.ledger, demands, self.options)
            finally:
                seconds = max(0, perf_counter() - plugins.Overhead.seconds - start) / len(requests)
            for request, placement in zip(requests, decision.placements):
                self.levels.reserve(request.name, self.ledger.price(request.demand, placement))
        except Refusal as refusal:
            message = refusal.message
            if len(requests) > 1 and "request" in refusal.data:
                message = f"request {requests[refusal.data['request']].name}: {message}"
            for request in requests:
                self.levels.reserve(request.name, NOTHING)
            # Unless it ran out of time, exact refuses only what it has proved impossible.
            optimal = refusal.reason != "busy" if algorithm == "exact" else None
            return [
                Outcome(request, algorithm, seconds, None, optimal, refusal.reason, message)
                for request in requests
            ]
        return [
            Outcome(request, algorithm, seconds, placement, decision.optimal)
            for request, placement in zip(requests, decision.placements)
        ]
