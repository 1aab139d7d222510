"""The three reasons to move chains: room for a request, a better objective, and an empty host."""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple, TypeVar

from ncp_ryu.control.base.loop import Loop, Turns
from ncp_ryu.control.base.version import Version
from ncp_ryu.control.chains.mover import Moved, Mover, Residents
from ncp_ryu.control.chains.planner import running_functions
from ncp_ryu.control.chains.quarantine import Quarantine
from ncp_ryu.control.network.topology import Topology
from ncp_ryu.errors import Refusal, nearest
from ncp_ryu.model.request import Request
from ncp_ryu.placement.drain import drain
from ncp_ryu.placement.moves import Move, Plan
from ncp_ryu.placement.repack import repack
from ncp_ryu.placement.room import make_room

T = TypeVar("T")

ROUNDS = 4
"""How often a drain plans, if faults or requests get in the way of its moves."""


class Room(NamedTuple):
    """A request's version, and the moves after which it fits."""

    version: Version
    moves: list[Move]
    residents: Residents


class Repacked(NamedTuple):
    moves: list[Moved]
    objective_before: int
    objective: int
    emptied: list[str]


class _Obstacle(NamedTuple):
    """A function that cannot leave its host. `function` counts from 1."""

    chain: str
    function: int
    type: str
    reason: str
    why: str


class Packing:
    def __init__(
        self, loop: Loop, topology: Topology, quarantine: Quarantine, mover: Mover
    ) -> None:
        self.mover = mover
        self._topology = topology
        self._quarantine = quarantine
        self._ledger, self._planner = topology.ledger, mover.planner
        self._turns = Turns(loop)

    def find_room(
        self, request: Request, algorithm: str, old: Version | None, sick: set[str]
    ) -> Room | None:
        """Nothing is moved or reserved here."""
        ledger, avoided = self._ledger, self._avoided() | sick
        residents = Residents(self.mover, avoided)
        kept = {
            at: ledger.hosts[host]
            for at, (host, _) in running_functions(request, old).items()
            if at in request.pinned and host in ledger.hosts
        }
        demand, barred = self._planner.demand(request), {*avoided, *self._planner.barred(request)}
        with Plan(ledger, residents) as plan:
            if placement := make_room(plan, request.name, demand, kept, barred):
                version = self._planner.follow(request, algorithm, old, placement)
                return Room(version, plan.moves, residents)
        return None

    async def repack(self, dry_run: bool, max_moves: int | None) -> Repacked:
        async with self._turns.take(""):
            ledger, residents = self._ledger, Residents(self.mover, self._avoided())
            before, used = (
                ledger.objective,
                {h.name: h.capacity - h.free for h in ledger.hosts.values()},
            )
            moves, objective = await self._think("repack", repack, residents, max_moves)
            if dry_run:
                made, left = self.mover.show(moves, residents), dict(used)
                for name, placement in dict(moves).items():
                    demand, was = residents[name][:2]
                    for function, old, new in zip(demand.functions, was.hosts, placement.hosts):
                        left[old] = left.get(old, 0) - function.cpu
                        left[new] = left.get(new, 0) + function.cpu
            else:
                made = await self.mover.carry_out(moves, residents, "repack", set())
                objective, left = (
                    ledger.objective,
                    {h.name: h.capacity - h.free for h in ledger.hosts.values()},
                )
            emptied = sorted(name for name in used if used[name] and left.get(name) == 0)
            return Repacked(made, before, objective, emptied)

    async def drain(self, host: str, force: bool, dry_run: bool) -> list[Moved]:
        async with self._turns.take(""):
            self._check_known(host)
            sick: set[str] = set()
            moves, residents = await self._plan_drain(host, force, sick)
            if dry_run:
                return self.mover.show(moves, residents)
            await self._quarantine.set_drained(host, True)
            made = []
            try:
                for _ in range(ROUNDS):
                    made += await self.mover.carry_out(moves, residents, f"drain of {host}", sick)
                    await self.mover.come_to_rest(self._holders(host))
                    if not (left := self._holders(host)):
                        return made
                    moves, residents = await self._plan_drain(host, force, sick)
                raise Refusal("busy", f"chain {min(left)!r} could not be moved off {host}")
            except Refusal as refusal:
                after = f". {host} takes no new functions meanwhile; drain it again, or resume it"
                raise Refusal(refusal.reason, refusal.message + after, refusal.data) from None

    async def resume(self, host: str) -> None:
        async with self._turns.take(""):
            self._check_known(host)
            await self._quarantine.set_drained(host, False)
            self.mover.registry.freed()

    async def _plan_drain(
        self, host: str, force: bool, sick: set[str]
    ) -> tuple[list[Move], Residents]:
        residents = Residents(self.mover, self._avoided() | sick | {host}, host if force else None)
        await self.mover.come_to_rest(self._holders(host))
        self._refuse(host, self._obstacles(host, force, ()))
        if not self._holders(host) or host not in self._ledger.hosts:
            return [], residents
        moves, stuck = await self._think("drain", drain, residents, host)
        self._refuse(host, self._obstacles(host, force, stuck))
        return moves, residents

    def _obstacles(self, host: str, force: bool, stuck: Collection[str]) -> list[_Obstacle]:
        found = []
        for name in sorted(self._holders(host)):
            chain = self.mover.registry.chains.get(name)
            if not chain or not chain.version.route:
                continue
            request = chain.version.request
            for at, each in enumerate(chain.version.route.hosts):
                which = name, at + 1, request.functions[at].type
                if each != host:
                    continue
                if at in request.pinned and not force:
                    why = "would lose its state; make the chain movable, or use force"
                    found.append(_Obstacle(*which, "stateful", why))
                elif name in stuck:
                    why = "has no other host that has room and can be reached within its limits"
                    found.append(_Obstacle(*which, "no_capacity", why))
                elif chain.state != "active" and not chain.busy:
                    why = f"is in a chain that is {chain.state}: {chain.reason}"
                    found.append(_Obstacle(*which, "busy", why))
        return found

    def _refuse(self, host: str, obstacles: list[_Obstacle]) -> None:
        if obstacles:
            texts = [f"function {x.function} ({x.type}) of {x.chain!r} {x.why}" for x in obstacles]
            more = f"; and {len(texts) - 10} more" if texts[10:] else ""
            raise Refusal(
                obstacles[0].reason,
                f"cannot drain {host}: {'; '.join(texts[:10])}{more}",
                {"functions": [each._asdict() for each in obstacles]},
            )

    async def _think(
        self, title: str, job: Callable[..., T], residents: Residents, more: object
    ) -> T:
        def snapshot() -> Callable[[], T]:
            chains = dict(residents)
            return partial(job, self._ledger.copy(chains), chains, more)

        return await self._planner.elsewhere(title, snapshot)

    def _holders(self, host: str) -> list[str]:
        return [n for n in self.mover.registry.chains if host in self._ledger.held(n).cpu]

    def _avoided(self) -> set[str]:
        return {part.name for part in self._quarantine.parts() if part.kind == "host"}

    def _check_known(self, host: str) -> None:
        known = {*self._topology.hosts, *self._quarantine.drained}
        if host not in known:
            raise Refusal("not_found", f"there is no host {host!r}{nearest(host, known)}")
