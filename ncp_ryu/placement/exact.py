"""`exact`: the optimum of the paper's programme (5), with real routing. See docs/placement.md.

Packing alone is solved first: it is far smaller, and if its best answer can be routed, that is the
optimum. Only otherwise are hosts and paths solved together. Last, the paths are made short.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from time import monotonic

from ncp_ryu.errors import Refusal
from ncp_ryu.model.ledger import Ledger
from ncp_ryu.model.network import Host, Link
from ncp_ryu.model.placement import Demand
from ncp_ryu.placement import batch, ga
from ncp_ryu.placement.algorithms import QUICK, Decision, Options, Place
from ncp_ryu.placement.batch import Answer
from ncp_ryu.placement.exact_model import Outcome, Programme

WORK_PER_SECOND = 0.25
"""CP-SAT's units of counted work, for each second of the time limit. The work is meant to run out
first, because a search that the clock ends cannot be repeated."""


def decide(ledger: Ledger, demands: Sequence[Demand], options: Options) -> Decision:
    if not demands:
        return Decision((), optimal=True)
    search = _Search(ledger, demands, options)
    optimal = False
    with suppress(TimeoutError):
        optimal = search.optimise()
        search.shorten()
    if search.best is None:
        raise batch.out_of_time("exact", options.time_limit)
    return Decision(search.best.placements(demands), optimal)


class _Search:
    def __init__(self, ledger: Ledger, demands: Sequence[Demand], options: Options) -> None:
        self._ledger = ledger
        self._demands = demands
        self._options = options
        self._deadline = monotonic() + options.time_limit
        self._work = options.time_limit * WORK_PER_SECOND
        self._choices = batch.choices(ledger, demands)
        self._cpus = [function.cpu for demand in demands for function in demand.functions]
        self._router = batch.Router(ledger, demands)
        self.best: Answer | None = None

    def optimise(self) -> bool:
        """Whether `best` is proved optimal. Refuses if it is proved that nothing fits."""
        for place in QUICK.values():
            with suppress(Refusal):
                self._offer(self._in_turn(place))

        programme = self._programme()
        programme.minimise_loss()
        packed, proved, _ = self._solve(programme, share=0.5)
        if packed:
            if (routing := self._router.route(packed.hosts)).works:
                self._offer(Answer(packed.hosts, routing.legs))
            if proved and self.best and self._loss(self.best) == self._loss(packed):
                return True
        elif proved:
            raise Refusal(
                "no_capacity",
                "each function fits some host, but there is no way to fit them all at once",
            )
        if not proved:
            with suppress(Refusal):
                self._offer(self._evolved())

        programme = self._programme()
        programme.add_routes()
        programme.minimise_loss()
        answer, proved, _ = self._solve(programme, share=0.8)
        if proved and not answer:
            raise self._refusal()
        self._offer(answer)
        return proved

    def shorten(self) -> None:
        """Use the fewest links that these hosts allow. A lone chain may also change hosts."""
        if self.best and len(self._demands) == 1 and any(self.best.legs):
            programme = self._programme()
            programme.add_routes()
            programme.minimise_links(like=self.best)
            self._offer(self._solve(programme, share=0.2).answer)
        if self.best and any(self._is_roundabout(leg) for leg in self.best.legs):
            programme = self._programme([[host] for host in self.best.hosts])
            programme.add_routes()
            programme.minimise_links()
            self._offer(self._solve(programme, share=1).answer)

    def _is_roundabout(self, leg: tuple[Link, ...]) -> bool:
        shortest = leg and self._router.shortest(leg[0].source, leg[-1].target)
        return len(leg) > len(shortest or ())

    def _refusal(self) -> Refusal:
        """Find which limit is in the way, by lifting one after another."""
        timed = any(demand.max_delay is not None for demand in self._demands)
        lifted = self._is_possible(bandwidth=True) if timed else False
        if lifted:
            return Refusal("too_slow", "every placement that has room passes max_delay")
        if self._is_possible(bandwidth=False) is False:
            return Refusal("no_route", "no paths join the endpoints and enough hosts with room")
        within = " within max_delay" if lifted is None else ""
        return Refusal(
            "no_bandwidth", f"wherever the functions go, some leg has no path with room{within}"
        )

    def _is_possible(self, *, bandwidth: bool) -> bool | None:
        """Whether the demands fit if delay is no object; None if there is no time to tell."""
        with suppress(TimeoutError):
            programme = self._programme()
            programme.add_routes(bandwidth=bandwidth, delay=False)
            answer, proved, _ = self._solve(programme, share=0.5)
            if answer or proved:
                return answer is not None
        return None

    def _programme(self, choices: list[list[Host]] | None = None) -> Programme:
        return Programme(self._ledger, self._demands, choices or self._choices, self._deadline)

    def _solve(self, programme: Programme, share: float) -> Outcome:
        """Spend at most a share of the work that is left."""
        outcome = programme.solve(self._work * share, self._options.seed, self.best)
        self._work -= min(outcome.work, self._work * share)
        return outcome

    def _in_turn(self, place: Place) -> Answer:
        scratch, placements = self._ledger.copy(), []
        for number, demand in enumerate(self._demands):
            if monotonic() > self._deadline:
                raise TimeoutError
            placements.append(place(scratch, demand))
            scratch.reserve(str(number), scratch.price(demand, placements[-1]))
        return Answer.of(self._ledger, placements)

    def _evolved(self) -> Answer:
        """On a problem too large to prove, `ga` often gives the best start."""
        options = self._options._replace(time_limit=self._options.time_limit / 4)
        if monotonic() + options.time_limit > self._deadline:
            raise TimeoutError
        placements = ga.decide(self._ledger, self._demands, options).placements
        return Answer.of(self._ledger, placements)

    def _loss(self, answer: Answer) -> int:
        return batch.pack(self._cpus, answer.hosts)[1]

    def _offer(self, answer: Answer | None) -> None:
        self.best = min(
            filter(None, (self.best, answer)),
            key=lambda each: (self._loss(each), sum(map(len, each.legs))),
            default=None,
        )
