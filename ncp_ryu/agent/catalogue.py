"""The catalogue file: the host's own function types, and the program to run for each."""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from ncp_ryu.agent.functions import BUILT_IN
from ncp_ryu.errors import InputError, brief, nearest
from ncp_ryu.model import units

_TYPE = re.compile(r"[a-z0-9][a-z0-9._-]{0,63}")
_IMAGE = re.compile(r"(?!.*//)[A-Za-z0-9][A-Za-z0-9._/:@-]{0,399}")
_SIZE = re.compile(r"([0-9]{1,6}(?:\.[0-9]{1,6})?)\s*([KMGT])(?:I?B?)", re.IGNORECASE)
_LONGEST_WAIT = 20
_LEAST_MEMORY = 1 << 20


class Entry(NamedTuple):
    command: list[str]
    """Empty for an image that names its own program."""
    directory: str
    ready: str = ""
    """The start of the output line that means ready. Empty if the program prints none."""
    timeout: float = 5
    mode: str = "routed"
    image: str = ""
    memory: int | None = None
    """Bytes."""

    def is_installed(self) -> bool:
        name = self.command[0]
        if "/" in name:
            return bool(shutil.which(os.path.join(self.directory, name)))
        return bool(shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin"))


def read_catalogue(path: str) -> dict[str, Entry]:
    from ncp_ryu.files import read_document, where

    document = read_document(path)
    if not isinstance(document, dict) or not document:
        raise InputError(f"{path}: a catalogue maps each type to its program: `name: [./program]`")
    catalogue: dict[str, Entry] = {}
    for key, value in document.items():
        name = key.strip().lower()
        try:
            if not _TYPE.fullmatch(name):
                raise _Wrong("a type is a text of 1 to 64 letters, digits, '.', '_' or '-'")
            if name in BUILT_IN or name in catalogue:
                raise _Wrong("there is already a type of that name")
            catalogue[name] = _entry(value, os.path.dirname(os.path.abspath(path)))
        except _Wrong as error:
            problem, *keys = error.args
            raise InputError(f"{where(path, key, *keys)}: type {brief(key)}: {problem}") from None
    return catalogue


class _Wrong(Exception):
    """The problem, and then the keys that lead to it from the entry."""


def _entry(value: object, directory: str) -> Entry:
    fields: dict[str, Any] = {}
    for key, item in (value if isinstance(value, dict) else {"command": value}).items():
        field = key.strip().lower()
        if field not in _FIELDS:
            raise _Wrong(f"unknown field {brief(field)}{nearest(field, _FIELDS)}", key)
        if field in fields:
            raise _Wrong(f"{field} is given twice", key)
        try:
            fields[field] = _FIELDS[field](item)
        except _Wrong as error:
            problem, *index = error.args
            keys = [key] if isinstance(value, dict) else []
            raise _Wrong(problem, *keys, *index) from None
    if not fields.keys() & {"command", "image"}:
        raise _Wrong("it needs a command, such as [./program, -v], or an image")
    return Entry(**{"command": [], **fields}, directory=directory)


def _command(value: object) -> list[str]:
    if not isinstance(value, list) or not value:
        raise _Wrong(f"command must be a list such as [./program, -v], not {brief(value)}")
    for index, word in enumerate(value):
        if type(word) not in (str, int) or "\0" in str(word):  # 1.10 has been read as 1.1
            raise _Wrong(f"each word of command must be text; put {brief(word)} in quotes", index)
    return [str(word) for word in value]


def _image(value: object) -> str:
    if not isinstance(value, str) or not _IMAGE.fullmatch(value.strip()):
        raise _Wrong(f"image must be a name such as localhost/ids:1, not {brief(value)}")
    return value.strip()


def _memory(value: object) -> int:
    found = _SIZE.fullmatch(str(value).strip())
    size = round(float(found[1]) * 1024 ** " KMGT".index(found[2].upper())) if found else value
    if not isinstance(size, int) or not _LEAST_MEMORY <= size < 1 << 62:
        raise _Wrong(f"memory must be 1M or more, such as 256M or 2G, not {brief(value)}")
    return size


def _mode(value: object) -> str:
    if (mode := str(value).strip().lower()) not in ("routed", "wire"):
        raise _Wrong(f"mode must be routed or wire, not {brief(value)}")
    return mode


def _ready(value: object) -> str:
    if not isinstance(value, str) or "\n" in value or len(value) > 200:
        raise _Wrong(f"ready must be the start of a line of output, not {brief(value)}")
    return value


def _timeout(value: object) -> float:
    with suppress(ValueError):
        if 0 < (seconds := units.plain(units.amount(value))) <= _LONGEST_WAIT:
            return seconds
    raise _Wrong(f"timeout must be a number of seconds up to {_LONGEST_WAIT}, not {brief(value)}")


_FIELDS: dict[str, Callable[[object], object]] = {
    "command": _command,
    "image": _image,
    "memory": _memory,
    "mode": _mode,
    "ready": _ready,
    "timeout": _timeout,
}
