"""`ncp chain apply`: make the controller's chains match a file."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from functools import cache
from itertools import zip_longest
from typing import Any

import click

from ncp_ryu import Client
from ncp_ryu.cli.output import cell, echo_json
from ncp_ryu.errors import InputError, NcpError, Refusal, brief
from ncp_ryu.files import label, read_document
from ncp_ryu.model.request import Request, with_addresses
from ncp_ryu.model.schema import parse

Json = dict[str, Any]

_ACTIONS = {"delete": "-", "update": "~", "create": "+", "keep": "="}
"""Each action's mark, in the order of the work: what frees room and matches comes first."""
_ABSENT = object()


@dataclass
class Step:
    """What is to happen to one chain, and what came of it."""

    name: str
    action: str
    changes: list[Json] = field(default_factory=list)
    outcome: str = "planned"
    """Starts as `planned`. Becomes `done`, `refused`, or `unknown` if no answer came."""
    state: str | None = None
    error: Json | None = None


def apply(path: str, dry_run: bool, as_json: bool) -> None:
    wanted = _read(path, cache(_names))
    with Client() as client:
        steps = _steps({chain["name"]: chain for chain in client.chains()}, wanted)
        try:
            if not dry_run:
                for action in ("delete", "update", "create"):
                    _carry_out(client, [step for step in steps if step.action == action], wanted)
        finally:  # after a lost connection or Ctrl-C too, say how far it got
            if as_json:
                echo_json({"dry_run": dry_run, "chains": [asdict(step) for step in steps]})
            else:
                click.echo("\n".join(_lines(steps, dry_run)))
    if refused := [step.name for step in steps if step.outcome == "refused"]:
        raise NcpError(f"the chains do not match {label(path)}; refused: {', '.join(refused)}")


def _names() -> dict[str, str]:
    with Client() as client:
        return dict(client.network().get("names", {}))


def _read(path: str, names: Callable[[], dict[str, str]]) -> dict[str, Json]:
    """The file's requests by name, spelled as the controller spells them."""
    document, place = read_document(path), label(path)
    if isinstance(document, dict) and [key.strip().lower() for key in document] == ["chains"]:
        [document] = document.values()
    if document is None:
        raise InputError(f"{place} holds no chains; to delete every chain, write []")
    if not isinstance(document, list):
        raise InputError(
            f"{place} must hold a list of requests, or only `chains:` with one, "
            f"but holds {brief(document)}"
        )
    wanted: dict[str, Json] = {}
    for number, given in enumerate(document, 1):
        fields = given.items() if isinstance(given, dict) else ()
        name = "".join(f" ({brief(value)})" for key, value in fields if key == "name" and value)
        where = f"{place}, chain {number}{name}"
        try:
            named = any(
                re.fullmatch(r"[A-Za-z][\w.-]*", str(v))
                for k, v in fields
                if k.strip().lower() in ("source", "destination")
            )
            request = parse(Request, with_addresses(given, names()) if named else given)
        except Refusal as refusal:
            raise InputError(f"{where}: {refusal}") from None
        if request.name in wanted:
            raise InputError(f"{where}: chain {list(wanted).index(request.name) + 1} has that name")
        wanted[request.name] = request.as_json()
    return wanted


def _steps(chains: dict[str, Json], wanted: dict[str, Json]) -> list[Step]:
    steps = []
    for name in {**wanted, **chains}:
        old, new = chains.get(name, {}).get("request", {}), wanted.get(name, {})
        changes = list(_difference({"match": {}, **old}, {"match": {}, **new}))
        action = "delete" if not new else "create" if not old else "update" if changes else "keep"
        changes = [change for change in changes if change["field"] != "name"]
        outcome = "done" if action == "keep" else "planned"
        steps.append(Step(name, action, changes, outcome, chains.get(name, {}).get("state")))
    return sorted(steps, key=lambda step: list(_ACTIONS).index(step.action))


def _difference(old: object, new: object, place: str = "") -> Iterator[Json]:
    """Each `field` that differs, with its `old` and `new` values where it has them."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in {**old, **new}:
            inner = f"{place}.{key}" if place else key
            yield from _difference(old.get(key, _ABSENT), new.get(key, _ABSENT), inner)
    elif isinstance(old, list) and isinstance(new, list):
        for index, (before, after) in enumerate(zip_longest(old, new, fillvalue=_ABSENT)):
            yield from _difference(before, after, f"{place}[{index}]")
    elif old != new:
        change = {"field": place, "old": old, "new": new}
        yield {key: value for key, value in change.items() if value is not _ABSENT}


def _carry_out(client: Client, steps: list[Step], wanted: dict[str, Json]) -> None:
    """Take the steps, and the refused ones again for as long as others succeed."""
    while steps:
        for step in steps:
            step.outcome, step.error = "unknown", None
            params = wanted.get(step.name, {"name": step.name})
            try:
                step.state = client.call(f"chain.{step.action}", params)["state"]
                step.outcome = "done"
            except Refusal as refusal:
                step.outcome = "refused"
                step.error = {**refusal.data, "reason": refusal.reason, "message": refusal.message}
        refused = [step for step in steps if step.outcome == "refused"]
        steps = refused if len(refused) < len(steps) else []


def _lines(steps: list[Step], dry_run: bool) -> Iterator[str]:
    verdicts = [_verdict(step, dry_run) for step in steps]
    for step, verdict in zip(steps, verdicts):
        line = f"{_ACTIONS[step.action]} {cell(step.name)}: {verdict}"
        if step.error:
            line += f": {cell(step.error['message'])}"
        elif step.state in ("down", "pending"):
            line += f" (it is {step.state})"
        yield line
        if dry_run or step.action == "update":
            for change in step.changes:
                sides = {"create": ["new"], "delete": ["old"]}.get(step.action, ["old", "new"])
                values = " -> ".join(cell(change.get(side, "(none)")) for side in sides)
                yield f"    {cell(change['field'])}: {values}"
    totals = ", ".join(f"{count} {verdict}" for verdict, count in Counter(verdicts).items())
    yield f"{totals or 'No chains'}." + (" This dry run changed nothing." if dry_run else "")


def _verdict(step: Step, dry_run: bool) -> str:
    if step.action == "keep":
        return "unchanged"
    return {
        "planned": f"to {step.action}" if dry_run else f"not yet {step.action}d",
        "done": f"{step.action}d",
        "refused": f"not {step.action}d",
        "unknown": f"perhaps {step.action}d",
    }[step.outcome]
