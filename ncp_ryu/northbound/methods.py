"""The methods of the northbound interface, whatever carries them."""

from __future__ import annotations

import time
from collections.abc import Awaitable
from functools import partial
from typing import Annotated, Any, Callable, NamedTuple, Optional
from weakref import WeakSet

from pydantic import Field

from ncp_ryu.control.base.events import Signal
from ncp_ryu.control.base.loop import Loop
from ncp_ryu.control.chains.registry import Chain
from ncp_ryu.control.chains.service import Answer, Chains
from ncp_ryu.control.controller import Controller
from ncp_ryu.control.views import Json, chain_view, moves_view, network_view
from ncp_ryu.errors import Refusal
from ncp_ryu.model.request import MatchFields, Request, with_addresses
from ncp_ryu.model.schema import Name, Schema, parse
from ncp_ryu.model.units import ONE, plain
from ncp_ryu.northbound.office import Office

MAX_CALLS = 4096
"""Calls under way at once, from all clients together."""
_CHANGES = (
    "chain.create",
    "chain.update",
    "chain.delete",
    "network.repack",
    "host.drain",
    "host.resume",
)


class NoParams(Schema):
    pass


class Named(Schema):
    name: Name


class NamedFunction(Named):
    function: Annotated[int, Field(ge=1)]


class Traced(Named):
    match: Optional[MatchFields] = None


class Repack(Schema):
    dry_run: bool = False
    max_moves: Optional[Annotated[int, Field(ge=0)]] = None


class Drain(Named):
    force: bool = False
    dry_run: bool = False


class NewChain(dict[str, Any]):
    """The result of the `chain.create` that made a chain, as against one that repeated it."""


class Finished(NamedTuple):
    method: str
    outcome: str
    """`ok`, a refusal's reason, or `internal`."""
    seconds: float
    made_chain: bool


class Methods:
    """They last as long as the process. A controller is behind them only while it leads."""

    def __init__(self, loop: Loop) -> None:
        self.loop = loop
        self.office = Office(self.loop)
        self._under_way = 0
        self._made: WeakSet[Chain] = WeakSet()
        self.office.began.listeners.append(self._recall)
        self.finished: Signal[Finished] = Signal()
        self.table: dict[str, tuple[type[Schema], Callable[[Any], Awaitable[object]]]] = {
            "chain.create": (Request, self._create),
            "chain.plan": (Request, lambda request: self._show(self._chains.plan(request))),
            "chain.update": (Request, lambda request: self._show(self._chains.update(request))),
            "chain.delete": (Named, self._delete),
            "chain.get": (Named, self._get),
            "chain.list": (NoParams, self._list),
            "chain.stats": (Named, self._stats),
            "chain.trace": (Traced, self._trace),
            "chain.log": (NamedFunction, self._log),
            "network.get": (NoParams, self._network),
            "network.repack": (Repack, self._repack),
            "host.drain": (Drain, self._drain),
            "host.resume": (Named, self._resume),
        }

    @property
    def controller(self) -> Controller:
        assert self.office.controller
        return self.office.controller

    @property
    def _chains(self) -> Chains:
        return self.controller.chains

    async def call(self, method: str, params: object) -> object:
        schema, handler = self.table[method]
        began, outcome, result = time.perf_counter(), "internal", None
        self._under_way += 1
        try:
            if self._under_way > MAX_CALLS:
                raise Refusal("busy", f"{MAX_CALLS} calls are under way; try again in a moment")
            self.office.require()
            if schema is Request:
                params = with_addresses(params, self.controller.config.names)
            job = partial(handler, parse(schema, {} if params in (None, []) else params))
            result = await self.office.run(job, changes=method in _CHANGES)
            outcome = "ok"
            return result
        except Refusal as refusal:
            outcome = refusal.reason
            raise
        finally:
            self._under_way -= 1
            seconds = time.perf_counter() - began
            self.finished(Finished(method, outcome, seconds, isinstance(result, NewChain)))

    def _recall(self, controller: Controller) -> None:
        self._made = WeakSet(controller.chains.recalled)

    async def _create(self, request: Request) -> Json:
        answer = await self._chains.create(request)
        chain, view = answer.chain, self._view(answer)
        if chain in self._made:
            return view
        self._made.add(chain)
        return NewChain(view)

    async def _show(self, answer: Awaitable[Answer]) -> Json:
        return self._view(await answer)

    def _view(self, answer: Answer) -> Json:
        view = chain_view(answer.chain, self.controller.diagnosis)
        return view if answer.moves is None else {**view, "moves": moves_view(answer.moves)}

    async def _delete(self, params: Named) -> Json:
        return chain_view(await self._chains.delete(params.name), self.controller.diagnosis)

    async def _get(self, params: Named) -> Json:
        return chain_view(self._chains.find(params.name), self.controller.diagnosis)

    async def _list(self, _: NoParams) -> list[Json]:
        return [chain_view(chain, self.controller.diagnosis) for chain in self._chains.all()]

    async def _stats(self, params: Named) -> Json:
        return await self.controller.counters.read(self._chains.get(params.name).version)

    async def _trace(self, params: Traced) -> Json:
        chain = self._chains.get(params.name)
        own = chain.version.request.matches[0]
        wanted = (params.match or MatchFields()).packets(str(own.source), str(own.destination))
        return await self.controller.tracer.trace(chain, wanted)

    async def _log(self, params: NamedFunction) -> object:
        route = self._chains.get(params.name).version.route
        if route is None:
            raise Refusal("not_found", f"chain {params.name!r} is down, so it runs no functions")
        if params.function > len(route.hosts):
            raise Refusal("invalid", f"function: chain {params.name!r} has only {len(route.hosts)}")
        if params.function - 1 in route.appliances:
            raise Refusal(
                "invalid", f"function: {params.function} is on an appliance, with no agent"
            )
        host, number = route.hosts[params.function - 1], route.instances[params.function - 1]
        return await self.controller.instances.ask(host, "instance.log", {"id": number})

    async def _repack(self, params: Repack) -> Json:
        done = await self.controller.packing.repack(params.dry_run, params.max_moves)
        return {
            "moves": moves_view(done.moves),
            "objective_before": plain(done.objective_before, ONE * ONE),
            "objective": plain(done.objective, ONE * ONE),
            "emptied": done.emptied,
        }

    async def _drain(self, params: Drain) -> Json:
        moves = await self.controller.packing.drain(params.name, params.force, params.dry_run)
        return {**self._host(params.name), "moves": moves_view(moves)}

    async def _resume(self, params: Named) -> Json:
        await self.controller.packing.resume(params.name)
        return self._host(params.name)

    def _host(self, name: str) -> Json:
        return {"name": name, "drained": name in self.controller.quarantine.drained}

    async def _network(self, _: NoParams) -> Json:
        controller = self.controller
        return network_view(
            controller.topology,
            controller.endpoints,
            controller.quarantine,
            controller.events,
            controller.config,
        )
