"""The controller's side of an agent's connection, on which both sides make calls."""

from __future__ import annotations

from typing import Annotated, Any, Callable, Literal, Optional

from pydantic import Field

from ncp_ryu.control.base.loop import Future
from ncp_ryu.control.controller import Controller
from ncp_ryu.control.reconcile.instances import Instance
from ncp_ryu.errors import Refusal
from ncp_ryu.model.labels import MAX_WAYPOINT
from ncp_ryu.model.schema import AmountOrZero, Bandwidth, Name, Schema, Word, parse
from ncp_ryu.model.units import amount

MAX_UNANSWERED = 4096


class Report(Schema):
    id: Annotated[int, Field(ge=1, le=MAX_WAYPOINT)]
    state: Literal["running", "restarting", "failed"]
    message: str = ""
    fingerprint: str = ""


class Mtu(Schema):
    mtu: Optional[Annotated[int, Field(ge=1)]] = None


class Hello(Mtu):
    name: Name
    capacity: AmountOrZero
    bandwidth: Optional[Bandwidth] = None
    types: Annotated[list[Word], Field(max_length=1000)]
    instances: list[Report] = []


class AgentLink:
    def __init__(
        self,
        controller: Controller,
        params: object,
        send: Callable[[dict[str, Any]], None],
        close: Callable[[str], None],
    ) -> None:
        hello = parse(Hello, params)
        self.close = close
        self._name = hello.name
        self._loop = controller.loop
        self._instances = controller.instances
        self._topology = controller.topology
        self._send = send
        self._calls: dict[int, Future[Any]] = {}
        self._last_id = 0
        self._left = False
        self.key = self._instances.join(
            self,
            hello.name,
            amount(hello.capacity),
            amount(hello.bandwidth) if hello.bandwidth else None,
            frozenset(hello.types),
            {i.id: Instance(i.fingerprint, i.state, i.message[:2000]) for i in hello.instances},
        )
        self.set_mtu({"mtu": hello.mtu})

    def call(self, method: str, params: object) -> Future[Any]:
        self._last_id += 1
        answer = self._calls[self._last_id] = Future[Any](self._loop)
        self._send({"id": self._last_id, "method": method, "params": params})
        if len(self._calls) > MAX_UNANSWERED:
            self.close(f"it has left {MAX_UNANSWERED} calls unanswered")
        return answer

    def abandon(self, why: str) -> None:
        for answer in self._calls.values():
            answer.fail(Refusal("function_error", why))
        self._calls.clear()

    def answered(self, message: dict[str, Any]) -> None:
        if isinstance(message.get("id"), int) and (answer := self._calls.pop(message["id"], None)):
            if isinstance(error := message.get("error"), dict):
                answer.fail(Refusal("function_error", str(error.get("message"))[:2000]))
            else:
                answer.resolve(message.get("result"))

    def report(self, params: object) -> None:
        report = parse(Report, params)
        if not self._left:
            self._instances.report(self._name, report.id, report.state, report.message[:2000])

    def set_mtu(self, params: object) -> None:
        mtu = parse(Mtu, params).mtu
        if not self._left:
            self._topology.set_host_mtu(self._topology.hosts[self._name], mtu)

    def leave(self, *, for_good: bool) -> None:
        if not self._left:
            self._left = True
            self.abandon(f"the agent of {self._name} disconnected")
            self._instances.leave(self._name, for_good=for_good)
