"""GML, read into node-link form.

NetworkX's reader refuses most of the Topology Zoo, for repeated labels and for parallel edges in
a graph that does not declare them. It also has no limit on nesting.
"""

from __future__ import annotations

import html
import re
from collections.abc import Iterator
from typing import Any

from ncp_ryu.documents import MAX_DEPTH
from ncp_ryu.errors import InputError, brief
from ncp_ryu.study.networks.records import MOST, Located, too_many

START = re.compile(
    r'^[ \t]*(\w+[ \t]+"[^"\n]*"[ \t]*){0,3}graph\s*\[', re.IGNORECASE | re.MULTILINE
)

_TOKEN = re.compile(r'#[^\n]*|"[^"]*"?|[\[\]]|[^\s\[\]"#]+')
_KEY = re.compile(r"[^\W\d][-.\w]*")
_ENTITY = re.compile(r"&#?\w{1,10};")
_LISTS = ("graph", "node", "edge")


def parse(text: str, place: str) -> dict[str, Any]:
    """The file's one graph. Every value is text, and a key that repeats has a list of them."""

    def fault(line: int, problem: str) -> InputError:
        return InputError(f"{place}, line {line}: {problem}")

    opened = [Located(1)]
    tokens = _tokens(text)
    for line, key in tokens:
        if key == "]" and len(opened) > 1:
            opened.pop()
            continue
        if not _KEY.fullmatch(key):
            raise fault(line, f"expected a key, not {brief(key)}; is a quote or a bracket amiss?")
        _, token = next(tokens, (line, "]"))
        if token == "]":
            raise fault(line, f"{brief(key)} has no value")
        if token[0] == '"' and not token.endswith('"', 1):
            raise fault(line, "this quote is never closed")
        value = Located(line) if token == "[" else _text(token)
        _put(opened[-1], key, value)
        if isinstance(value, Located):
            opened.append(value)
            if len(opened) > MAX_DEPTH + 1:
                raise fault(line, f"nested deeper than the limit of {MAX_DEPTH} levels")
            if problem := _misplaced(key.lower(), opened):
                raise fault(line, problem)
    if len(opened) > 1:
        raise fault(opened[-1].line, "this [ is never closed; the file may be cut short")
    graphs = [graph for graph in opened[0].get("graph", []) if isinstance(graph, Located)]
    if len(graphs) != 1:
        raise InputError(f"{place} holds {len(graphs)} graphs, and must hold one")
    [graph] = graphs
    document = {"nodes": graph.pop("node", []), "edges": graph.pop("edge", [])}
    for key, value in graph.items():
        if key.lower() in ("nodes", "edges", "links", "link") and not isinstance(value, str):
            raise InputError(f"{place}: GML has no {brief(key)}; write `node [` or `edge [`")
        counts = key.lower() == "directed" or key.lower().endswith("_unit")
        if counts or not isinstance(value, str):  # the rest only describes it
            document[key] = value
    return document


def _misplaced(key: str, opened: list[Located]) -> str | None:
    """Why the list that was opened last cannot stand there."""
    if key in MOST and len(opened) != 3:
        return f"this {key} is not directly in the graph; is a bracket amiss?"
    if key in MOST and len(opened[1][key]) > MOST[key]:
        return too_many(key)
    return None


def _tokens(text: str) -> Iterator[tuple[int, str]]:
    line, counted = 1, 0
    for found in _TOKEN.finditer(text):
        line += text.count("\n", counted, found.start())
        counted = found.start()
        if found[0][0] != "#":
            yield line, found[0]


def _text(token: str) -> str:
    return _ENTITY.sub(lambda entity: html.unescape(entity[0]), token.strip('"'))


def _put(parent: Located, key: str, value: object) -> None:
    if key.lower() in _LISTS:
        parent.setdefault(key.lower(), []).append(value)
    elif key not in parent:
        parent[key] = value
    elif isinstance(parent[key], list):
        parent[key].append(value)
    else:
        parent[key] = [parent[key], value]
