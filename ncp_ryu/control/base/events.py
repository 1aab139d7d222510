"""How the controller tells the world what has happened: the log, subscribers and metrics."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Hashable
from typing import Any, Callable, Generic, TypeVar

T = TypeVar("T")
log = logging.getLogger("ncp")


class Signal(Generic[T]):
    def __init__(self) -> None:
        self.listeners: list[Callable[[T], object]] = []

    def __call__(self, subject: T) -> None:
        for listener in tuple(self.listeners):
            listener(subject)


class Events(Signal[dict[str, Any]]):
    """Changes of state. Each is one log line, and one notification for each subscriber."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()
        """How often things happened that are too frequent for an event each."""
        self.decided: Signal[tuple[str, float]] = Signal()
        """An algorithm, and the seconds that it took to place or refuse a chain."""
        self.warnings: dict[Hashable, str] = {}
        """What is wrong with the network's set-up now, for the user to put right."""

    def warn(self, subject: Hashable, text: str | None) -> None:
        """Say what is wrong with something, or with None that nothing is any more."""
        if text is None:
            self.warnings.pop(subject, None)
        elif self.warnings.get(subject) != text:
            self.warnings[subject] = text
            log.warning("warning: %s", text)

    def emit(self, kind: str, **facts: object) -> None:
        log.info("%s %s", kind, " ".join(f"{key}={value!r}" for key, value in facts.items()))
        self({"type": kind, **facts})
