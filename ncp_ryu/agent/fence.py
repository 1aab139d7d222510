"""The highest generation that an agent has seen. It obeys no leader of a lower one."""

from __future__ import annotations

import logging
from contextlib import suppress

from ncp_ryu.agent.instance import FOLDERS
from ncp_ryu.agent.keeper import save

log = logging.getLogger(__name__)


class Fence:
    """It is kept beside the instances, so whichever agent adopts them is fenced too.

    A generation is never below the time at which its term began, so a fresh etcd outbids an old
    one. A controller with SQLite has the generation 0: it has no rival, and is always admitted.
    """

    def __init__(self, prefix: str) -> None:
        self._file = FOLDERS / f"{prefix}generation.json"
        self._highest = 0
        with suppress(OSError, ValueError):
            self._highest = int(self._file.read_text())

    def admits(self, generation: int) -> bool:
        return not 0 < generation < self._highest

    def is_news(self, generation: int) -> bool:
        return generation > self._highest

    def advance(self, generation: int) -> None:
        if self.is_news(generation):
            self._highest = generation
            try:
                FOLDERS.mkdir(mode=0o700, exist_ok=True)
                save(self._file, generation)
            except OSError as error:
                log.warning("cannot keep the generation for the next agent: %s", error)

    def remove(self) -> None:
        """For when no instance is left to protect."""
        self._file.unlink(missing_ok=True)
