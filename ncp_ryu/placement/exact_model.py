"""The paper's programme (5) as a CP-SAT model, with each leg a unit of flow between its hosts."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from math import gcd
from time import monotonic
from typing import Any, NamedTuple

from ortools.sat.python import cp_model
from ortools.sat.python.cp_model import IntVar, LinearExpr

from ncp_ryu.model.network import Host, Link, Network, Site
from ncp_ryu.model.placement import Demand
from ncp_ryu.placement.batch import Answer, path_to

_LARGEST = 2**60
"""CP-SAT refuses a model in which any sum might pass 2^62."""

_Terms = list[tuple[int, IntVar]]
_Waypoint = Mapping[Any, IntVar]
"""Where a leg may begin or end: each `Host` or endpoint's `Site`, and whether it is there."""


class Outcome(NamedTuple):
    answer: Answer | None
    proved: bool
    """That the answer is the best or, without one, that there is none."""
    work: float = 0.0


class Programme:
    """Begins as packing alone. `add_routes` and an objective make it the whole problem."""

    def __init__(
        self,
        network: Network,
        demands: Sequence[Demand],
        choices: Sequence[Sequence[Host]],
        deadline: float,
    ) -> None:
        self._network = network
        self._demands = demands
        self._deadline = deadline
        self._model = model = cp_model.CpModel()
        self._rounded = False
        self._unit = self._common = 1
        self._on: list[dict[Host, IntVar]] = []
        self._flows: list[dict[Link, IntVar]] = []
        self._loads: dict[Host, _Terms] = defaultdict(list)
        functions = (function for demand in demands for function in demand.functions)
        for function, hosts in zip(functions, choices):
            self._check_time()
            self._on.append({host: model.new_bool_var("") for host in hosts})
            model.add_exactly_one(self._on[-1].values())
            for host, chosen in self._on[-1].items():
                self._loads[host].append((function.cpu, chosen))
        for host, terms in self._loads.items():
            self._limit(terms, host.free)

    def add_routes(self, *, bandwidth: bool = True, delay: bool = True) -> None:
        always = self._model.new_constant(1)
        carried: dict[Link, _Terms] = defaultdict(list)
        functions = iter(self._on)
        for demand in self._demands:
            waypoints: list[_Waypoint] = [
                {demand.source: always} if demand.source else {},
                *(next(functions) for _ in demand.functions),
                {demand.destination: always} if demand.destination else {},
            ]
            delays: _Terms = []
            for start, end, need in zip(waypoints, waypoints[1:], demand.bandwidths):
                self._check_time()
                if not (start and end):
                    self._flows.append({})
                    continue
                self._flows.append(flow := self._flow(start, end))
                delays += [(link.delay, used) for link, used in flow.items()]
                entries = [(link.reverse, used) for link, used in self._exits(end, start)]
                for link, used in [*flow.items(), *self._exits(start, end), *entries]:
                    for way in (link, link.reverse) if demand.symmetric else (link,):
                        carried[way].append((need, used))
            if delay and demand.max_delay is not None:
                self._limit(delays, demand.max_delay)
        for link, terms in carried.items() if bandwidth else ():
            self._limit(terms, link.free)

    def minimise_loss(self) -> None:
        """Maximise the objective: a load lowers it by 2 * free * load - load^2."""
        self._model.minimize(self._loss())

    def minimise_links(self, like: Answer | None = None) -> None:
        """With `like`, among the placements whose objective is as good as that one's."""
        if like:
            self._model.add(self._loss() <= self._loss_of(like))
        self._model.minimize(LinearExpr.sum([x for flow in self._flows for x in flow.values()]))

    def solve(self, work: float, seed: int, hint: Answer | None) -> Outcome:
        """One thread and a limit on counted work, so that the same input gives the same answer."""
        if hint:
            for on, chosen in zip(self._on, hint.hosts):
                for host, variable in on.items():
                    self._model.add_hint(variable, host is chosen)
            for flow, path in zip(self._flows, hint.legs):
                for link, variable in flow.items():
                    self._model.add_hint(variable, link in path)
        self._check_time()
        solver = cp_model.CpSolver()
        settings = solver.parameters
        settings.num_workers = 1
        settings.random_seed = seed % 2**31
        settings.max_deterministic_time = max(0, work)
        settings.max_time_in_seconds = max(0, self._deadline - monotonic())
        settings.absolute_gap_limit = 0  # the gap is a float, too coarse for large objectives
        settings.catch_sigint_signal = False
        settings.cp_model_probing_level = 0
        settings.symmetry_level = 0
        status = solver.solve(self._model)
        found = status in (cp_model.OPTIMAL, cp_model.FEASIBLE)
        proved = status in (cp_model.OPTIMAL, cp_model.INFEASIBLE) and not self._rounded
        return Outcome(self._answer(solver) if found else None, proved, solver.deterministic_time)

    def _check_time(self) -> None:
        if monotonic() > self._deadline:
            raise TimeoutError

    def _flow(self, start: _Waypoint, end: _Waypoint) -> dict[Link, IntVar]:
        flow = {}
        balance: dict[str, _Terms] = defaultdict(list)
        for links in self._network.outgoing.values():
            for link in links:
                flow[link] = used = self._model.new_bool_var("")
                balance[link.source].append((1, used))
                balance[link.target].append((-1, used))
        for sign, waypoint in ((-1, start), (1, end)):
            for device, chosen in waypoint.items():
                balance[_site(device).switch].append((sign, chosen))
        for terms in balance.values():
            self._model.add(_total(terms) == 0)
        return flow

    def _exits(self, waypoint: _Waypoint, other: _Waypoint) -> list[tuple[Link, IntVar]]:
        """The access links at one end of a leg. A host's is unused if it is the other end too."""
        exits = []
        for device, used in waypoint.items():
            if uplink := _site(device).uplink:
                if device in other:
                    chosen, used = used, self._model.new_bool_var("")
                    self._model.add_bool_or([~chosen, other[device], used])
                exits.append((self._network.links[uplink], used))
        return exits

    def _limit(self, terms: _Terms, most: int) -> None:
        """Hold a sum to a limit. Amounts too large for the solver are rounded to the safe side."""
        for amount, used in terms:
            if amount > most:
                self._model.add(used == 0)
        terms = [(amount, used) for amount, used in terms if 0 < amount <= most]
        total = sum(amount for amount, _ in terms)
        if terms and total > most:
            unit = gcd(*(amount for amount, _ in terms))
            if total // unit > _LARGEST:
                unit, self._rounded = total // _LARGEST + 1, True
            self._model.add(_total([(-(-a // unit), used) for a, used in terms]) <= most // unit)

    def _loss(self) -> LinearExpr:
        cpus = [function.cpu for demand in self._demands for function in demand.functions]
        frees = [host.free for host in self._loads]
        unit = gcd(*cpus) or 1
        common = gcd(unit, *(2 * free for free in frees))
        # The loss is unit * common * (slope * load - curve * load^2), with the load in units.
        while sum(4 * f // common * (min(f, sum(cpus)) // unit + 1) for f in frees) > _LARGEST:
            if unit // common < 2**20:  # or else the curve can spare a digit
                unit *= 2
            common *= 2
            self._rounded = True
        self._unit, self._common = unit, common
        parts: _Terms = []
        loads = []
        for host, terms in self._loads.items():
            scaled = [(cpu // unit, chosen) for cpu, chosen in terms]
            most = min(host.free // unit, sum(cpu for cpu, _ in scaled))
            load = self._model.new_int_var(0, most, "")
            square = self._model.new_int_var(0, most**2, "")
            self._model.add(load == _total(scaled))
            self._model.add_multiplication_equality(square, [load, load])
            parts += [(2 * host.free // common, load), (-(unit // common), square)]
            loads.append(load)
        self._model.add(LinearExpr.sum(loads) == sum(cpu // unit for cpu in cpus))
        return _total(parts)

    def _loss_of(self, answer: Answer) -> int:
        loads: dict[Host, int] = defaultdict(int)
        functions = (function for demand in self._demands for function in demand.functions)
        for function, host in zip(functions, answer.hosts):
            loads[host] += function.cpu // self._unit
        curve = self._unit // self._common
        return sum(n * (2 * host.free // self._common - curve * n) for host, n in loads.items())

    def _answer(self, solver: cp_model.CpSolver) -> Answer:
        hosts = [next(h for h, chosen in on.items() if solver.value(chosen)) for on in self._on]
        legs: list[tuple[Link, ...]] = []
        remaining, flows = iter(hosts), iter(self._flows)
        for demand in self._demands if self._flows else ():
            inner = [next(remaining).site for _ in demand.functions]
            for start, end in zip([demand.source, *inner], [*inner, demand.destination]):
                used = {link for link, variable in next(flows).items() if solver.value(variable)}
                legs.append(self._path(start, end, used) if start and end else ())
        return Answer(hosts, legs)

    def _path(self, start: Site, end: Site, used: set[Link]) -> tuple[Link, ...]:
        """A flow may hold cycles beside its path. A breadth-first search leaves them out."""
        came_by: dict[str, Link | None] = {start.switch: None}
        queue = [start.switch]
        for switch in queue:
            for link in self._network.outgoing[switch]:
                if link in used and link.target not in came_by:
                    came_by[link.target] = link
                    queue.append(link.target)
        return path_to(end.switch, came_by) or ()


def _site(device: Host | Site) -> Site:
    return device.site if isinstance(device, Host) else device


def _total(terms: _Terms) -> LinearExpr:
    return LinearExpr.weighted_sum([x for _, x in terms], [weight for weight, _ in terms])
