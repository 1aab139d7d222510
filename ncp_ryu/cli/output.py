"""How commands print: tables and chains for people, JSON with --json."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from typing import Any

import click

_JSON = "ncp_ryu.json"


def _remember(ctx: click.Context, _: click.Parameter, value: bool) -> bool:
    ctx.meta[_JSON] = value
    return value


json_option = click.option(
    "--json", "as_json", is_flag=True, callback=_remember, help="Print JSON for programs."
)
"""Adds --json, which reaches the command as `as_json`."""


def wants_json() -> bool:
    return bool(click.get_current_context().meta.get(_JSON))


def echo_json(value: object) -> None:
    click.echo(json.dumps(value, indent=2))


def printable(text: str) -> str:
    """`text` with its control characters escaped, so that it cannot steer the terminal."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def cell(value: object) -> str:
    """One value, on one line."""
    if value is None:
        return "-"
    if isinstance(value, float):
        digits = 3 if abs(value) >= 0.1 else 6  # 64 kb/s is 0.064
        return f"{value:.{digits}f}".rstrip("0").rstrip(".")
    if isinstance(value, (bool, dict, list)):
        return printable(json.dumps(value, ensure_ascii=False))
    return printable(str(value))


def pairs(fields: dict[str, Any]) -> str:
    return " ".join(f"{cell(key)}={cell(value)}" for key, value in fields.items())


def table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Aligned columns under their headers, with numbers to the right."""
    columns = []
    for header, *values in zip(headers, *rows):
        texts = [header, *map(cell, values)]
        width = max(map(len, texts))
        kinds = {type(value) for value in values if value is not None}
        align = str.rjust if kinds and kinds <= {int, float} else str.ljust
        columns.append([align(text, width) for text in texts])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns))


def chain_text(chain: dict[str, Any]) -> str:
    """A chain's state and traffic, and then its legs in the order that packets cross them."""
    request = chain["request"]
    lines = [f"{cell(chain['name'])}: {cell(chain['state'])}"]
    if chain.get("reason"):
        lines[0] += f" ({cell(chain['reason'])})"
    match = {key: value for key, value in (request.get("match") or {}).items() if value is not None}
    arrow = "<->" if request.get("symmetric") else "->"
    ends = f"{cell(request['source'])} {arrow} {cell(request['destination'])}"
    if request.get("vlan"):
        ends += f" on VLAN {cell(request['vlan'])}"
    lines.append(f"  traffic    {ends}, {pairs(match) or 'all IP'}")
    lines.append(f"  algorithm  {cell(chain['algorithm'])}")
    if not chain["legs"]:
        lines.append("  functions  " + ", ".join(cell(each["type"]) for each in chain["functions"]))
        return "\n".join(lines)
    if chain.get("delay") is not None:
        lines.append(f"  delay      {cell(chain['delay'])} ms")
    if chain.get("mtu"):
        lines.append(f"  MTU        {cell(chain['mtu'])}")
    if chain["state"] == "active" and "enforced" in chain:
        held = "enforced by meters" if chain["enforced"] else "reserved, not enforced"
        lines.append(f"  bandwidth  {held}")
    if chain.get("on_detour"):
        lines.append("  protected  on a detour now, which is not reserved")
    elif chain["state"] != "deleted" and "protected" in chain:
        ready = "yes" if chain["protected"] else "no: a link on its way has no detour with room"
        lines.append(f"  protected  {ready}")
    stops = [(each["type"], each["host"], each["cpu"]) for each in chain["functions"]]
    stops.append((request["destination"], None, None))
    rows = [
        (number, " > ".join(leg["path"]), leg["bandwidth"], *stop)
        for number, (leg, stop) in enumerate(zip(chain["legs"], stops), 1)
    ]
    return "\n".join([*lines, "", table(["LEG", "SWITCHES", "Mb/s", "TO", "HOST", "CPU"], rows)])


def functions_text(chain: dict[str, Any]) -> str:
    return " > ".join(
        f"{each['type']}@{each['host']}" if each["host"] else each["type"]
        for each in chain["functions"]
    )


def moves_text(moves: list[dict[str, Any]], *, planned: bool) -> str:
    rows = [
        (move["name"], functions_text(move), " | ".join(" ".join(x["path"]) for x in move["legs"]))
        for move in moves
    ]
    return (
        table(["WOULD MOVE" if planned else "MOVED", "TO", "LEGS"], rows) if rows else "No moves."
    )
