"""Whether a controller leads, when it shares its store with others."""

from __future__ import annotations

from typing import Callable, NamedTuple


class Term(NamedTuple):
    """One unbroken time as the leader."""

    generation: int
    """Greater than that of every earlier term."""
    leased: Callable[[], bool]
    """Whether its lease is sure to be running. While it is not, the term is paused."""


class Standing(NamedTuple):
    """Why a controller does not lead."""

    cause: str
    leader: str | None = None
    quorum: bool = True
    """Whether etcd answers it."""
