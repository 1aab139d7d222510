"""A chain request from a file or from flags. The controller, not this module, judges it."""

from __future__ import annotations

import json
import os
import re
from typing import Any, Callable

import click

from ncp_ryu.errors import InputError, brief
from ncp_ryu.settings import MAX_MESSAGE

_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,17})(\.[0-9]+)?([eE][-+]?[0-9]{1,2})?")

_FLAGS = {  # flag: what it takes, and its help
    "--source": ("ADDRESS", "The endpoint that sends. In a lab, its name will do: h1."),
    "--destination": ("ADDRESS", "The endpoint that receives."),
    "--bandwidth": ("RATE", "Mb/s, or with a unit: 64kbps."),
    "--protocol": ("NAME", "Match only this protocol: tcp, udp, icmp."),
    "--source-port": ("PORT", "Match only this port, or LOW-HIGH."),
    "--destination-port": ("PORT", "Match only this port, or LOW-HIGH."),
    "--dscp": ("N", "Match only this DSCP value."),
    "--source-prefix": ("PREFIX", "Match these addresses behind a source that is a gateway."),
    "--destination-prefix": ("PREFIX", "The same behind the destination."),
    "--vlan": ("ID", "The VLAN that both endpoints are on."),
    "--priority": ("N", "Where matches overlap, the higher wins."),
    "--max-delay": ("MS", "Bound on the summed link delay."),
    "--on-failure": ("drop|bypass", "What happens to traffic while the chain is down."),
    "--algorithm": ("NAME", "Place it with this algorithm, not the controller's own."),
}
_SWITCHES = {
    "--symmetric": "Replies cross the functions backwards.",
    "--movable": "Its functions may move to other hosts, though they lose their state.",
    "--make-room": "Before refusing it, try to move other chains.",
}
_MATCH = {"protocol", "source_port", "destination_port", "dscp"}
_PREFIXES = {"source_prefix": "source", "destination_prefix": "destination"}


def options(function: Callable[..., None]) -> Callable[..., None]:
    """Give a command the argument and the flags that `build` takes."""
    decorators = [
        click.argument("target", metavar="FILE|NAME"),
        click.option(
            "--function",
            "functions",
            multiple=True,
            metavar="TYPE[:CPU[:PARAMS]]",
            help="The next function; repeat it. CPU defaults to 1. PARAMS: YAML, JSON or @FILE.",
        ),
        *(click.option(flag, metavar=takes, help=text) for flag, (takes, text) in _FLAGS.items()),
        *(click.option(flag, is_flag=True, help=text) for flag, text in _SWITCHES.items()),
    ]
    for decorate in reversed(decorators):
        function = decorate(function)
    return function


def build(
    target: str, functions: tuple[str, ...], make_room: bool, **flags: str | bool | None
) -> Any:
    """With no flag but `make_room`, `target` is the request's file; else it is the chain's name."""
    given = {
        key: text is True or _value(text)
        for key, text in flags.items()
        if text is not None and text is not False
    }
    room = {"make_room": True} if make_room else {}
    if not (given or functions):
        return {**_read(target), **room}
    missing = [f"--{key}" for key in ("source", "destination", "bandwidth") if key not in given]
    if not functions:
        missing.append("--function")
    if missing:
        hint = "; flags cannot be mixed with a file" if os.path.isfile(target) else ""
        raise InputError(f"a chain from flags also needs {', '.join(missing)}{hint}")
    request: dict[str, Any] = {"name": target, "functions": [_function(f) for f in functions]}
    for key, value in given.items():
        if key in _MATCH or key in _PREFIXES:
            request.setdefault("match", {})[_PREFIXES.get(key, key)] = value
        else:
            request[key] = value
    return {**request, **room}


def _value(text: str) -> Any:
    return json.loads(text) if _NUMBER.fullmatch(text) else text


def _function(text: str) -> dict[str, Any]:
    kind, cpu, params = [*text.split(":", 2), "", ""][:3]
    function = {"type": kind, "cpu": _value(cpu or "1")}
    if params.startswith("@"):
        function["params"] = _read(params[1:])
    elif params:
        from ncp_ryu.documents import parse_document

        function["params"] = parse_document(params, f"the params of --function {brief(kind)}")
    return function


def _read(path: str) -> dict[str, Any]:
    from ncp_ryu.files import label, read_document

    document = read_document(path, MAX_MESSAGE)
    if not isinstance(document, dict):
        found = "nothing" if document is None else brief(document)
        raise InputError(f"{label(path)} must hold one mapping of fields, but holds {found}")
    return document
