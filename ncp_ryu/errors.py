"""The errors that users see. Each carries a message that a person can act on."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from typing import Any

GET_STUDY = f"{sys.executable} -m pip install 'ncp-ryu[study]'"
"""The command that adds the extra to this very installation."""


class NcpError(Exception):
    """Something failed for a known cause. Commands print it and exit with `status`."""

    status = 1


class InputError(NcpError):
    """A file, flag or setting is wrong. The message names the place."""

    status = 2


class Refusal(NcpError):
    """A request was refused and changed nothing.

    `reason` is one of the protocol's fixed words, and `data` holds any further facts.
    """

    def __init__(self, reason: str, message: str, data: dict[str, Any] | None = None) -> None:
        super().__init__(reason, message, data)
        self.reason = reason
        self.message = message
        self.data = data or {}

    def __str__(self) -> str:
        return self.message


def brief(value: object) -> str:
    """A user's value, quoted and cut short enough for a message."""
    text = repr(value)
    return text if len(text) <= 70 else text[:67] + "..."


def nearest(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the known one that is most like it."""
    from difflib import get_close_matches

    close = get_close_matches(word[:100].lower(), sorted(known), n=1, cutoff=0)
    return f"; the nearest known is {close[0]!r}" if close else ""
