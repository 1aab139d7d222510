"""The latest term that an agent has seen. It obeys no leader of an earlier one."""

from __future__ import annotations

import json
import logging
from contextlib import suppress

from ncp_ryu.agent.instance import FOLDERS
from ncp_ryu.agent.keeper import save
from ncp_ryu.northbound.search import Term

log = logging.getLogger(__name__)


class Fence:
    """It is kept beside the instances, so whichever agent adopts them is fenced too."""

    def __init__(self, prefix: str) -> None:
        self._file = FOLDERS / f"{prefix}term.json"
        self._term = Term()
        with suppress(OSError, ValueError, RecursionError):
            self._term = Term.of(json.loads(self._file.read_bytes()))

    def admits(self, term: Term) -> bool:
        return not term.precedes(self._term)

    def is_news(self, term: Term) -> bool:
        return self._term.precedes(term)

    def advance(self, term: Term) -> None:
        """Take note of a term. A controller with SQLite has none to note."""
        if self.admits(term) and term not in (self._term, Term()):
            self._term = term
            try:
                FOLDERS.mkdir(mode=0o700, exist_ok=True)
                save(self._file, term._asdict())
            except OSError as error:
                log.warning("cannot keep the generation for the next agent: %s", error)

    def remove(self) -> None:
        """For when no instance is left to protect."""
        self._file.unlink(missing_ok=True)
