"""The one queue through which the parts of the controller react to each other.

A part that changes something only marks it. The queue then calls those that follow such things, in
the order that `controller.py` lists. It is empty again before any coroutine runs, so a coroutine
never sees a change whose consequences are still to come. A reaction that fails stops no other, and
its subject is marked again after a pause.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from enum import IntEnum, auto
from typing import Any, Callable

from ncp_ryu.control.base.loop import Backoff, Loop

Reaction = Callable[[Any], object]


class Changed(IntEnum):
    """What can be marked. The first kinds are worked off first, so chains see a settled network."""

    SWITCH = auto()
    PORT = auto()
    HOST = auto()
    STATION = auto()
    ENDPOINT = auto()
    MTU = auto()
    """A port whose link has been measured."""
    ADDRESS = auto()
    """An address whose endpoint vanished, and has not turned up on another port in time."""
    FLOWS = auto()
    """A switch whose rules became confirmed or unconfirmed, or whose errors changed."""
    CHAIN = auto()
    """A chain that depends on something that has changed."""
    REVIEW = auto()
    """A chain that must be diagnosed now, and perhaps repaired."""
    ROOM = auto()
    """A chain has freed something, or a foreign rule has come or gone. The subject is None."""


class Changes:
    def __init__(self, loop: Loop) -> None:
        self.reactions: Mapping[Changed, Sequence[Reaction]] = {}
        self._loop = loop
        self._marked: dict[Changed, dict[Hashable, None]] = {kind: {} for kind in Changed}
        self._scheduled = False
        self._backoff = Backoff()
        self._retries: dict[tuple[Changed, Hashable], None] = {}

    def mark(self, kind: Changed, subject: Hashable) -> None:
        """Marking a subject again before its turn adds nothing."""
        self._marked[kind][subject] = None
        if not self._scheduled:
            self._scheduled = True
            self._loop.first(self.work)

    def work(self) -> None:
        while (kind := next((k for k in Changed if self._marked[k]), None)) is not None:
            subjects, self._marked[kind] = self._marked[kind], {}
            for subject in subjects:
                for reaction in self.reactions[kind]:
                    try:
                        reaction(subject)
                    except Exception as error:
                        self._loop.report("reaction", error)
                        self._retry_later(kind, subject)
        self._scheduled = False

    def _retry_later(self, kind: Changed, subject: Hashable) -> None:
        if not self._retries:
            self._loop.later(self._backoff.after_failure(self._loop.now), self._retry)
        self._retries[kind, subject] = None

    def _retry(self) -> None:
        retries, self._retries = self._retries, {}
        for kind, subject in retries:
            self.mark(kind, subject)
