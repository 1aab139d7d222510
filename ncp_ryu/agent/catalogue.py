"""The catalogue file: the host's own function types, and the program to run for each."""

from __future__ import annotations

import os
import re
import shutil
from typing import NamedTuple

from ncp_ryu.agent.functions import BUILT_IN
from ncp_ryu.errors import InputError, brief, nearest

_TYPE = re.compile(r"[a-z0-9][a-z0-9._-]{0,63}")
_FIELDS = ("command", "mode", "ready", "timeout")
_MODES = ("routed", "wire")
_LONGEST_WAIT = 20


class Entry(NamedTuple):
    command: list[str]
    directory: str
    ready: str
    """How the line of output starts that says so; empty for a program that says nothing."""
    timeout: float
    mode: str = "routed"

    def is_installed(self) -> bool:
        name = self.command[0]
        if "/" in name:
            return bool(shutil.which(os.path.join(self.directory, name)))
        return bool(shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin"))


def read_catalogue(path: str) -> dict[str, Entry]:
    from ncp_ryu.files import read_document

    document = read_document(path)
    if not isinstance(document, dict) or not document:
        raise InputError(f"{path}: a catalogue maps each type to its program: `name: [./program]`")
    catalogue: dict[str, Entry] = {}
    for key, value in document.items():
        name = str(key).strip().lower()
        try:
            if not isinstance(key, str) or not _TYPE.fullmatch(name):
                raise InputError("a type is a text of 1 to 64 letters, digits, '.', '_' or '-'")
            if name in BUILT_IN or name in catalogue:
                raise InputError("there is already a type of that name")
            catalogue[name] = _entry(value, os.path.dirname(os.path.abspath(path)))
        except InputError as error:
            raise InputError(f"{path}: type {brief(key)}: {error}") from None
    return catalogue


def _entry(value: object, directory: str) -> Entry:
    given = value if isinstance(value, dict) else {"command": value}
    fields = {str(key).strip().lower(): item for key, item in given.items()}
    if len(fields) < len(given):
        raise InputError("a field is given twice")
    for field in fields:
        if field not in _FIELDS:
            raise InputError(f"unknown field {brief(field)}{nearest(field, _FIELDS)}")
    command, ready = fields.get("command"), fields.get("ready", "")
    timeout = fields.get("timeout", 5)
    if not isinstance(command, list) or not command:
        raise InputError(f"command must be a list such as [./program, -v], not {brief(command)}")
    for word in command:
        if type(word) not in (str, int) or "\0" in str(word):  # 1.10 has been read as 1.1
            raise InputError(f"each word of command must be text; put {brief(word)} in quotes")
    if not isinstance(ready, str) or "\n" in ready or len(ready) > 200:
        raise InputError(f"ready must be the start of a line of output, not {brief(ready)}")
    if not isinstance(timeout, (int, float)) or not 0 < timeout <= _LONGEST_WAIT:
        raise InputError(f"timeout must be up to {_LONGEST_WAIT} seconds, not {brief(timeout)}")
    mode = str(fields.get("mode", "routed")).strip().lower()
    if mode not in _MODES:
        raise InputError(f"mode must be routed or wire, not {brief(fields['mode'])}")
    return Entry([str(word) for word in command], directory, ready, timeout, mode)
