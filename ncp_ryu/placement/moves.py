"""Plans that move running chains, one after another, so that each move fits when it is made."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import NamedTuple

from ncp_ryu.errors import Refusal
from ncp_ryu.model.ledger import Ledger, Usage
from ncp_ryu.model.network import Host
from ncp_ryu.model.placement import Demand, Placement


class Resident(NamedTuple):
    """A chain that runs, and may be moved. The ledger has its reservation under its name."""

    demand: Demand
    placement: Placement
    pinned: frozenset[int] = frozenset()
    """The positions of the functions that must stay on their hosts."""
    barred: frozenset[str] = frozenset()
    """The hosts to which none of its functions may go."""


class Move(NamedTuple):
    name: str
    placement: Placement


class Plan:
    """Moves in the making. They are booked in the ledger only until the plan's `with` ends."""

    def __init__(self, ledger: Ledger, residents: Mapping[str, Resident]) -> None:
        self.ledger = ledger
        self.moves: list[Move] = []
        self._residents = residents
        self._undo: list[tuple[str, Usage]] = []
        self._moved: dict[str, Placement] = {}

    def __enter__(self) -> Plan:
        return self

    def __exit__(self, *_: object) -> None:
        self._go_back(0)

    def resident(self, name: str) -> Resident | None:
        """A chain as the moves so far have left it, if it may be moved."""
        resident = self._residents.get(name)
        if resident and name in self._moved:
            return resident._replace(placement=self._moved[name])
        return resident

    def hosts(self, resident: Resident, positions: Collection[int]) -> dict[int, Host]:
        return {at: self.ledger.hosts[resident.placement.hosts[at]] for at in sorted(positions)}

    def searching(
        self, name: str, demand: Demand, kept: Mapping[int, Host], barred: Collection[str]
    ) -> AbstractContextManager[None]:
        """The network in which to look for a chain's next place."""
        room = dict.fromkeys(barred, 0)
        for at, host in kept.items():
            if host.name in room:
                room[host.name] += demand.functions[at].cpu
        return self.ledger.without(name, room)

    def move(self, name: str, placement: Placement) -> None:
        """Refused unless it fits now."""
        usage = self.ledger.price(self._residents[name].demand, placement)
        self.ledger.check(name, usage)
        self.book(name, usage)
        self.moves.append(Move(name, placement))
        self._moved[name] = placement

    def book(self, name: str, usage: Usage) -> None:
        """Even if that overbooks."""
        self._undo.append((name, self.ledger.held(name)))
        self.ledger.restore(name, usage)

    @contextmanager
    def all_or_none(self) -> Iterator[None]:
        """A refusal takes back what was done inside."""
        booked, made = len(self._undo), len(self.moves)
        try:
            yield
        except Refusal:
            self._go_back(booked)
            del self.moves[made:]
            self._moved = dict(self.moves)
            raise

    def _go_back(self, booked: int) -> None:
        while len(self._undo) > booked:
            self.ledger.restore(*self._undo.pop())
