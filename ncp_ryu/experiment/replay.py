"""One run: the events of a plan, one after another, in a fresh lab."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ncp_ryu.errors import Refusal
from ncp_ryu.experiment.faults import Wrecker
from ncp_ryu.experiment.plan import Algorithm, Departure, Plan
from ncp_ryu.experiment.traffic import Flow, Traffic
from ncp_ryu.lab.lab import Lab
from ncp_ryu.model.units import ONE
from ncp_ryu.study.requests import Arrival


@dataclass
class Outcome:
    """The controller's answer to a request, how long it took, and the chain's traffic."""

    request: Arrival
    began: float
    seconds: float
    answer: dict[str, Any] | Refusal
    flow: Flow | None = None


@dataclass
class Run:
    """What was measured. Times are in seconds from the first event."""

    algorithm: str
    datapath: str
    delay_emulated: bool
    traffic: Traffic
    outcomes: dict[str, Outcome] = field(default_factory=dict)
    faults: list[tuple[float, str]] = field(default_factory=list)
    seconds: float = 0
    behind: float = 0
    complete: bool = False


class Replay:
    """`run` holds what has been measured so far, however `play` ends."""

    def __init__(self, lab: Lab, plan: Plan, algorithm: Algorithm) -> None:
        self._lab = lab
        self._plan = plan
        self._algorithm = algorithm
        self._wrecker = Wrecker(lab)
        self._traffic = Traffic(lab)
        self._flows: dict[str, Flow] = {}
        self.run = Run(algorithm.label, lab.fabric.datapath, lab.fabric.delays, self._traffic)

    def play(self, speed: float, hold: float, progress: Callable[[int], object]) -> None:
        """Each event waits for the one before. A late one puts off the rest, so no gap shrinks."""
        run, now, events = self.run, self._traffic.now, self._plan.events
        with self._traffic:
            try:
                for event in events:
                    early = (event.time - events[0].time) / ONE / speed + run.behind - now()
                    time.sleep(max(early, 0))
                    run.behind += max(-early, 0)
                    if isinstance(event, Arrival):
                        self._arrive(event)
                    elif isinstance(event, Departure):
                        self._depart(event.name)
                    else:
                        run.faults.append((now(), str(event)))
                        self._wrecker.do(event)
                    progress(1)
                time.sleep(hold if self._flows else 0)
                run.complete = True
            finally:
                run.seconds = now()
                self._traffic.stop(*self._flows.values())

    def _arrive(self, request: Arrival) -> None:
        plan, now = self._plan, self._traffic.now
        answer: dict[str, Any] | Refusal
        with self._lab.client() as client:
            began = now()
            try:
                answer = client.create(plan.live(request, self._algorithm))
            except Refusal as refusal:
                answer = refusal
            outcome = Outcome(request, began, now() - began, answer)
        if not isinstance(answer, Refusal):
            source, destination = (end.name for end in plan.ends(request))
            flow = self._traffic.start(source, destination, plan.port(request), plan.rate(request))
            outcome.flow = self._flows[request.name] = flow
        self.run.outcomes[request.name] = outcome

    def _depart(self, name: str) -> None:
        if name in self._flows:
            self._traffic.stop(self._flows[name])
            del self._flows[name]
            with self._lab.client() as client:
                client.delete(name)
