"""What a simulation gives: each request's outcome, and the figures of docs/study.md."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from ncp_ryu.model.ledger import Ledger
from ncp_ryu.model.placement import Demand, Placement
from ncp_ryu.model.units import ONE, plain
from ncp_ryu.study.requests import Arrival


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
    makes_room: bool
    since: int
    """Requests that came before this time only warmed the network up."""
    means: dict[str, float | None]

    def counted(self) -> list[Outcome]:
        return [outcome for outcome in self.outcomes if outcome.request.time >= self.since]

    def figures(self) -> dict[str, Any]:
        """The run in numbers. A mean or share of nothing is None."""
        counted = self.counted()
        offered = [outcome.request.demand for outcome in counted]
        accepted = [outcome.request.demand for outcome in counted if outcome.placement]
        placements = [outcome.placement for outcome in counted if outcome.placement]
        delay = sum(placement.delay(self.ledger) for placement in placements)
        worths = list(map(_revenue_and_cost, accepted, placements))
        cpu, offered_cpu = (
            sum(f.cpu for demand in demands for f in demand.functions)
            for demands in (accepted, offered)
        )
        hosts, links = self.ledger.hosts.values(), self.ledger.links.values()
        reasons = Counter(outcome.reason for outcome in counted if not outcome.placement)
        seconds = sum(outcome.seconds for outcome in counted)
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
            **self.means,
            "mean_delay": _ratio(delay / ONE, len(accepted)),
            "revenue_to_cost": _ratio(sum(x[0] for x in worths), sum(x[1] for x in worths)),
            "reasons": dict(sorted(reasons.items())),
            "seconds": seconds,
            "seconds_per_request": _ratio(seconds, len(offered)),
        }
        if proofs := [outcome.optimal for outcome in self.outcomes if outcome.optimal is not None]:
            figures["optimal"] = all(proofs)
        if self.makes_room:
            figures["moves"] = sum(len(outcome.moves or ()) for outcome in counted)
        if len(counted) < len(self.outcomes):
            figures["warm_up_requests"] = len(self.outcomes) - len(counted)
        return figures

    def fault(self) -> str | None:
        """The first refusal that is the algorithm's own fault, and not the network's."""
        faults = (outcome for outcome in self.outcomes if outcome.reason == "invalid")
        return next((f"request {x.request.name}: {x.message}" for x in faults), None)

    def seconds_each(self) -> list[float]:
        """Each request's decision time. It is kept out of `chains`, which a seed repeats."""
        return [outcome.seconds for outcome in self.outcomes]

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


def _revenue_and_cost(demand: Demand, placement: Placement) -> tuple[int, int]:
    """Both count each function's cpu. Revenue counts each leg once, and cost once for each link."""
    cpu, ways = sum(function.cpu for function in demand.functions), 1 + demand.symmetric
    legs = list(zip(demand.bandwidths, placement.legs))[
        slice(None) if demand.source else slice(1, -1)
    ]
    return (
        cpu + ways * sum(bandwidth for bandwidth, _ in legs),
        cpu + ways * sum(bandwidth * len(links) for bandwidth, links in legs),
    )


def _ratio(part: float, whole: int) -> float | None:
    return part / whole if whole else None
