"""Arrivals and departures over the controller's own ledger and algorithms, with no switches."""

from __future__ import annotations

import heapq
import random
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from time import perf_counter
from typing import Any, NamedTuple

from ncp_ryu.errors import InputError, Refusal
from ncp_ryu.model.ledger import Ledger
from ncp_ryu.model.placement import Placement
from ncp_ryu.model.units import ONE, plain
from ncp_ryu.placement import algorithms
from ncp_ryu.placement.algorithms import Decide, Options
from ncp_ryu.placement.moves import Plan, Resident
from ncp_ryu.placement.room import LACKS, make_room
from ncp_ryu.study.requests import Arrival

DEFAULT = "mini"


class Outcome(NamedTuple):
    """What became of a request: a placement, or the reason and message of its refusal."""

    request: Arrival
    algorithm: str
    seconds: float
    placement: Placement | None = None
    optimal: bool | None = None
    reason: str = ""
    message: str = ""
    moves: list[tuple[Arrival, Placement]] | None = None
    """Of other chains, if room was made."""


class Result(NamedTuple):
    """`outcomes` are in the order given, and `ledger` is as the last arrival left it."""

    algorithm: str
    outcomes: list[Outcome]
    ledger: Ledger
    makes_room: bool = False

    def figures(self) -> dict[str, Any]:
        """The run in numbers. A mean or share of nothing is None."""
        offered = [outcome.request.demand for outcome in self.outcomes]
        accepted = [outcome.request.demand for outcome in self.outcomes if outcome.placement]
        placements = [outcome.placement for outcome in self.outcomes if outcome.placement]
        cpu, offered_cpu = (
            sum(f.cpu for demand in demands for f in demand.functions)
            for demands in (accepted, offered)
        )
        hosts, links = self.ledger.hosts.values(), self.ledger.links.values()
        reasons = Counter(outcome.reason for outcome in self.outcomes if not outcome.placement)
        seconds = sum(outcome.seconds for outcome in self.outcomes)
        figures = {
            "algorithm": self.algorithm,
            "requests": len(offered),
            "accepted": len(accepted),
            "acceptance": _ratio(len(accepted), len(offered)),
            "offered_cpu": plain(offered_cpu),
            "accepted_cpu": plain(cpu),
            "accepted_demand": _ratio(cpu, offered_cpu),
            "offered_bandwidth": plain(sum(demand.bandwidths[0] for demand in offered)),
            "accepted_bandwidth": plain(sum(demand.bandwidths[0] for demand in accepted)),
            "links_per_chain": _ratio(
                sum(len(leg) for placement in placements for leg in placement.legs), len(accepted)
            ),
            "objective": plain(self.ledger.objective, ONE**2),
            "hosts": len(hosts),
            "hosts_in_use": sum(host.free < host.capacity for host in hosts),
            "bandwidth_used": plain(sum(link.bandwidth - link.free for link in links)),
            "reasons": dict(sorted(reasons.items())),
            "seconds": seconds,
            "seconds_per_request": _ratio(seconds, len(offered)),
        }
        if proofs := [outcome.optimal for outcome in self.outcomes if outcome.optimal is not None]:
            figures["optimal"] = all(proofs)
        if self.makes_room:
            figures["moves"] = sum(len(outcome.moves or ()) for outcome in self.outcomes)
        return figures

    def fault(self) -> str | None:
        """The first refusal that is the algorithm's own fault, and not the network's."""
        faults = (outcome for outcome in self.outcomes if outcome.reason == "invalid")
        return next((f"request {x.request.name}: {x.message}" for x in faults), None)

    def chains(self) -> Iterator[dict[str, Any]]:
        return map(self._chain, self.outcomes)

    def _chain(self, outcome: Outcome) -> dict[str, Any]:
        placement = outcome.placement
        chain: dict[str, Any] = {
            "name": outcome.request.name,
            "accepted": placement is not None,
            "algorithm": outcome.algorithm,
        }
        if outcome.optimal is not None:
            chain["optimal"] = outcome.optimal
        if not placement:
            return {**chain, "reason": outcome.reason, "message": outcome.message}
        chain.update(self._place(outcome.request, placement))
        chain["delay"] = plain(placement.delay(self.ledger))
        if outcome.moves is not None:
            chain["moves"] = [{"name": x.name, **self._place(x, to)} for x, to in outcome.moves]
        return chain

    def _place(self, request: Arrival, placement: Placement) -> dict[str, Any]:
        demand = request.demand
        return {
            "functions": [
                {"type": function.type, "cpu": plain(function.cpu), "host": host}
                for function, host in zip(demand.functions, placement.hosts)
            ],
            "legs": [
                {"path": path, "bandwidth": plain(bandwidth)}
                for path, bandwidth in zip(placement.paths(self.ledger, demand), demand.bandwidths)
                if path
            ],
        }


def simulate(
    ledger: Ledger,
    requests: Sequence[Arrival],
    algorithm: str | None = None,
    options: Options = Options(),  # noqa: B008 (it cannot change)
    *,
    batch: bool = False,
) -> Result:
    """Place the requests as they arrive or, as a batch, all together or none.

    Without `algorithm`, each request's own counts.
    """
    random.seed(options.seed)  # for plug-ins, which are given no seed
    chosen = [algorithm or request.algorithm or DEFAULT for request in requests]
    names = sorted(set(chosen)) or [algorithm or DEFAULT]
    run = _Run(ledger, {name: algorithms.load(name) for name in names}, options)
    if not batch:
        makes_room = options.make_room or any(request.make_room for request in requests)
        return Result("+".join(names), run.online(requests, chosen), ledger, makes_room)
    if len(names) > 1:
        raise InputError(
            f"a batch has one algorithm, but these requests ask for {' and '.join(names)}; "
            "choose with --algorithm"
        )
    return Result(names[0], run.admit(requests, names[0]) if requests else [], ledger)


class _Run(NamedTuple):
    ledger: Ledger
    deciders: Mapping[str, Decide]
    options: Options

    def online(self, requests: Sequence[Arrival], chosen: Sequence[str]) -> list[Outcome]:
        outcomes = {}
        departures: list[tuple[int, str]] = []
        residents: dict[str, Resident] = {}
        by_name = {request.name: request for request in requests}
        for number, request in sorted(enumerate(requests), key=lambda each: each[1].time):
            while departures and departures[0][0] <= request.time:
                name = heapq.heappop(departures)[1]
                self.ledger.release(name)
                del residents[name]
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
            ledger.reserve(name, ledger.price(residents[name].demand, new))
            residents[name] = residents[name]._replace(placement=new)
        ledger.reserve(request.name, ledger.price(request.demand, placement))
        moves = [(requests[name], new) for name, new in plan.moves]
        return Outcome(request, refused.algorithm, seconds, placement, moves=moves)

    def admit(self, requests: Sequence[Arrival], algorithm: str) -> list[Outcome]:
        """Decide, and reserve for all of the requests or for none."""
        demands = [request.demand for request in requests]
        start = perf_counter()
        try:
            try:
                decision = self.deciders[algorithm](self.ledger, demands, self.options)
            finally:
                seconds = (perf_counter() - start) / len(requests)
            for request, placement in zip(requests, decision.placements):
                self.ledger.reserve(request.name, self.ledger.price(request.demand, placement))
        except Refusal as refusal:
            message = refusal.message
            if len(requests) > 1 and "request" in refusal.data:
                message = f"request {requests[refusal.data['request']].name}: {message}"
            for request in requests:
                self.ledger.release(request.name)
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


def _ratio(part: float, whole: int) -> float | None:
    return part / whole if whole else None
