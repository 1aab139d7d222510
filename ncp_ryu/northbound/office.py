"""Which controller takes requests now. With SQLite there is always one, and with etcd in a term."""

from __future__ import annotations

from collections.abc import Awaitable, Iterator
from contextlib import contextmanager
from typing import Callable

from ncp_ryu.control.base.events import Signal
from ncp_ryu.control.base.loop import Future, Loop
from ncp_ryu.control.controller import Controller
from ncp_ryu.errors import Refusal
from ncp_ryu.runtime.term import Standing, Term

_UNSURE = Standing(
    "its lease is not renewed: etcd has no quorum, or cannot be reached", None, False
)


class InDoubt(Refusal):
    """The term ended in the middle of a change, which may or may not have been made."""

    def __init__(self) -> None:
        message = "the controller lost the lead during this change, which may have been made"
        super().__init__("busy", f"{message}; repeat it at the next leader", {"in_doubt": True})


class Office:
    def __init__(self, loop: Loop) -> None:
        """`loop` outlasts the terms."""
        self.controller: Controller | None = None
        self.term: Term | None = None
        self.terms = 0
        self.began: Signal[Controller] = Signal()
        self.ended: Signal[Term] = Signal()
        self._loop = loop
        self._standing: Standing | None = None
        self._calls: dict[Future[object], bool] = {}
        """The calls under way in this term, and whether each may have changed something."""

    @property
    def leads(self) -> bool:
        return self.controller is not None and (self.term is None or self.term.leased())

    @property
    def standing(self) -> Standing | None:
        """The last news of the election. None with SQLite."""
        return _UNSURE if self.term and not self.leads else self._standing

    def stand_by(self, standing: Standing) -> None:
        self._standing = standing

    def begin(self, controller: Controller, term: Term | None) -> None:
        self.controller, self.term = controller, term
        self.terms += 1
        self.began(controller)

    @contextmanager
    def lead(self, controller: Controller, term: Term | None) -> Iterator[None]:
        self.begin(controller, term)
        try:
            yield
        finally:
            if term:
                self.controller = self.term = None
                for outcome, in_doubt in self._calls.items():
                    outcome.fail(InDoubt() if in_doubt else self._refusal())
                self.ended(term)

    def require(self) -> Controller:
        if not (self.controller and self.leads):
            raise self._refusal()
        return self.controller

    async def run(self, job: Callable[[], Awaitable[object]], *, changes: bool) -> object:
        """Run a call on the controller's loop. It is refused if the term ends first."""
        controller = self.require()
        if not self.term:
            return await job()
        outcome: Future[object] = Future(self._loop)

        async def work() -> None:
            try:
                if changes:  # so one that comes when the quorum has just gone is never begun
                    await controller.store.reach()
                    self._calls[outcome] = True
                outcome.resolve(await job())
            except Exception as error:
                outcome.fail(error)

        self._calls[outcome] = False
        controller.loop.spawn(work())
        try:
            return await outcome
        finally:
            del self._calls[outcome]

    def credentials(self) -> dict[str, object]:
        """The leader's generation, by which clients and agents tell it from a former leader."""
        self.require()
        return {"generation": self.term.generation} if self.term else {}

    def _refusal(self) -> Refusal:
        standing = self.standing or Standing("it is starting")
        data = {"leader": standing.leader} if standing.leader else {}
        return Refusal("standby", f"this controller is a standby: {standing.cause}", data)
