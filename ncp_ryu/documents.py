"""JSON and YAML text as plain values, within limits, and with errors that name the line."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import deepcopy
from typing import Any

import yaml

from ncp_ryu.errors import InputError, brief
from ncp_ryu.model.units import typed

MAX_DEPTH = 64
MAX_ALIASED = 4 << 20
"""How much text YAML aliases may repeat in one file, counting 16 characters more for each value."""
MAX_VALUES = 2_000_000
"""In one document, or one item of a long list. They are counted by the marks between them."""

_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
_INTEGER = re.compile(r"[-+]?(0|[1-9][0-9]{0,99})")
_DECIMAL = re.compile(r"[-+]?((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_TEXT_TAGS = ("!", "tag:yaml.org,2002:str")
_JSON_START = re.compile(r'(?:\s*//.*\n){0,99}[\s\[]*\{\s*"')
_JSON_LIST = re.compile(r'\s*\[\s*(?=\{\s*["}])')
_JSON_NEXT = re.compile(r"\s*(?:,\s*|\]\s*\Z)")
_STRING = r'"[^"\\]*(?:\\.[^"\\]*)*"?'
_SLASH_COMMENT = re.compile(r"/[/*]")
_HINTS = {  # causes of errors that a parser does not name, mostly in pasted text
    "\u00a0": "a no-break space, which is not a space here",
    r"^[ \t]*/[/*]": "a comment that does not start with #",
    r"^```": "a Markdown fence",
}


def parse_document(text: str, place: str) -> Any:
    """JSON or YAML as values that JSON can hold, or None if empty. Errors begin with `place`.

    Keys are always text. So is every YAML value but decimal numbers, `true`, `false` and `null`:
    `no`, `2024-01-31`, `22:30` and `007` stay as they were typed.
    """
    if _count_values(text) > MAX_VALUES:
        raise InputError(f"{place} holds more values than the limit of {MAX_VALUES:,}")
    with _located(text, place):
        return _parse(text)


def parse_items(text: str, place: str, noun: str) -> Iterator[Any]:
    """The items of a list, or a document that is no list. A long list is read item by item."""
    if _count_values(text) <= MAX_VALUES:
        document = parse_document(text, place)
        if document is None:
            raise InputError(f"{place} holds no {noun}")
        yield from document if isinstance(document, list) else [document]
        return
    with _located(text, place):
        yield from _json_items(text) if _JSON_LIST.match(text) else _Yaml(text).items()


def _count_values(text: str) -> int:
    return sum(map(text.count, ",[{\n")) if len(text) > MAX_VALUES else 0


@contextmanager
def _located(text: str, place: str) -> Iterator[None]:
    try:
        yield
        return
    except json.JSONDecodeError as error:
        line, column, problem = error.lineno, error.colno, error.msg
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        if mark and mark.line > text.count("\n"):  # the file ends inside what began earlier
            mark = error.context_mark or mark
        line, column = (mark.line + 1, mark.column + 1) if mark else (1, 1)
        problem = ", ".join(filter(None, [error.context, error.problem]))
        if re.match(r" *\t", "".join(text[: 16 << 20].split("\n", line)[line - 1 : line])):
            problem += "; this line is indented with a tab, and YAML allows only spaces"
    for pattern, hint in _HINTS.items():
        if found := re.search(pattern, text, re.MULTILINE):
            number = text.count("\n", 0, found.start()) + 1
            problem += f"; line {number} has {hint}"
    raise InputError(f"{place}, line {line}, column {column}: {problem}")


def _parse(text: str) -> Any:
    try:
        return _json(text)
    except json.JSONDecodeError:
        if not _JSON_START.match(text):
            return _Yaml(text).document()
        # YAML's flow style starts like JSON. It must not turn a // comment into part of a value.
        if not _SLASH_COMMENT.search(re.sub(_STRING, "", text)):
            with suppress(yaml.YAMLError):
                return _Yaml(text).document()
        raise
    except (ValueError, RecursionError):
        return _Yaml(text).document()  # refuses it too, and knows the place


def _json_items(text: str) -> Iterator[Any]:
    start = _JSON_LIST.match(text)
    at, decoder = start.end() if start else 0, json.JSONDecoder()
    while at < len(text):
        for size in (1 << 11, 1 << 15, 1 << 20):
            with suppress(ValueError, RecursionError):
                end = at + decoder.raw_decode(text[at : at + size])[1]
                item = _json(text[at:end])
                break
        else:
            raise _fault_at(text, at, "this item is not JSON, or is longer than the limit of 1 MiB")
        yield item
        if not (separator := _JSON_NEXT.match(text, end)):
            raise _fault_at(text, end, "expected a comma, or the end of the list and the file")
        at = separator.end()
    if text[end:].strip().endswith(","):
        raise _fault_at(text, end, "the list is never closed; the file may be cut short")


def _json(text: str) -> Any:
    def finite(number: str) -> float:
        if math.isfinite(value := typed(number)):
            return value
        tokens = re.finditer(rf"{_STRING}|[-+.\w]+", text)
        start = next((token.start() for token in tokens if token[0] == number), 0)
        raise _fault_at(text, start, f"{number[:20]} is not a finite number")

    document = json.loads(
        text, object_pairs_hook=_unique, parse_float=finite, parse_constant=finite
    )
    level: list[Any] = [[document]]
    for _ in range(MAX_DEPTH + 1):
        level = [
            child
            for parent in level
            for child in (parent.values() if isinstance(parent, dict) else parent)
            if isinstance(child, (dict, list))
        ]
    if level:
        raise ValueError("too deep")
    return document


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        raise ValueError("a key is repeated")
    return mapping


class _Yaml:
    """Builds values from PyYAML's events, so that each limit is checked as it is reached."""

    def __init__(self, text: str) -> None:
        if control := yaml.reader.Reader.NON_PRINTABLE.search(text):
            problem = f"the control character {control[0]!r} is not allowed"
            raise _fault_at(text, control.start(), problem)
        self._events: Iterator[Any] = yaml.parse(
            text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)
        )
        self._anchors: dict[str, tuple[Any, int, int]] = {}  # value, size, height
        self._size = self._aliased = self._deepest = 0
        self._most = math.inf

    def document(self) -> Any:
        found = None
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                value = self._value(next(self._events), 0)
                if found is None:
                    found = value
                elif value is not None:
                    raise _fault(event, "a second document starts here; a file holds only one")
        return found

    def items(self) -> Iterator[Any]:
        first = next((event for event in self._events if isinstance(event, yaml.NodeEvent)), None)
        if not isinstance(first, yaml.SequenceStartEvent):
            problem = f"this is no list, and holds more values than the limit of {MAX_VALUES:,}"
            raise _fault(first, problem) if first else _fault_at("", 0, "the file holds nothing")
        for event in self._children():
            self._most = self._size + MAX_ALIASED
            yield self._value(event, 1)
        for event in self._events:
            if isinstance(event, yaml.ScalarEvent) and _scalar(event) is None:
                continue
            if isinstance(event, yaml.NodeEvent):
                raise _fault(event, "a second document starts here; a file holds only one")

    def _value(self, event: Any, depth: int) -> Any:
        if self._size > self._most:
            raise _fault(event, f"this item is longer than the limit of {MAX_ALIASED:,} characters")
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event, depth)
        if event.tag is not None and event.tag not in _TEXT_TAGS:
            raise _fault(event, f"the tag {brief(event.tag)} is not supported")
        start, deepest = self._size, self._deepest
        self._size += 16
        self._deepest = depth
        if isinstance(event, yaml.ScalarEvent):
            self._size += len(event.value)
            value = _scalar(event)
        else:
            self._reach(event, depth + 1)
            if isinstance(event, yaml.SequenceStartEvent):
                value = [self._value(item, depth + 1) for item in self._children()]
            else:
                value = self._mapping(depth + 1)
        if event.anchor:
            self._anchors[event.anchor] = (value, self._size - start, self._deepest - depth)
        self._deepest = max(deepest, self._deepest)
        return value

    def _children(self) -> Iterator[Any]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _mapping(self, depth: int) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for key in self._children():
            if not isinstance(key, yaml.ScalarEvent):
                raise _fault(key, "a key must be plain text")
            if key.value in own:
                raise _fault(key, f"the key {brief(key.value)} appears twice")
            self._size += len(key.value)
            value = self._value(next(self._events), depth)
            if key.value != "<<" or key.style:
                own[key.value] = value
                continue
            for other in reversed(value) if isinstance(value, list) else [value]:
                if not isinstance(other, dict):
                    raise _fault(key, "<< can merge only mappings")
                merged.update(other)
        return {**merged, **own}

    def _alias(self, event: Any, depth: int) -> Any:
        if event.anchor not in self._anchors:
            raise _fault(event, f"no anchor {brief(event.anchor)} is complete before this alias")
        value, size, height = self._anchors[event.anchor]
        self._reach(event, depth + height)
        self._size += size
        self._aliased += size
        if self._aliased > MAX_ALIASED:
            raise _fault(event, f"aliases repeat more than the limit of {MAX_ALIASED:,} characters")
        return deepcopy(value)  # a copy, so that a change to one spares the other

    def _reach(self, event: Any, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise _fault(event, f"nested deeper than the limit of {MAX_DEPTH} levels")
        self._deepest = max(self._deepest, depth)


def _scalar(event: Any) -> Any:
    text = event.value
    if event.style or event.tag:
        return text
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if _INTEGER.fullmatch(text):
        return int(text)
    if _DECIMAL.fullmatch(text) and math.isfinite(number := typed(text)):
        return number
    return text


def _fault(event: Any, problem: str) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=event.start_mark)


def _fault_at(text: str, index: int, problem: str) -> yaml.MarkedYAMLError:
    line, column = text.count("\n", 0, index), index - text.rfind("\n", 0, index) - 1
    mark = yaml.Mark("", index, line, column, None, 0)
    return yaml.MarkedYAMLError(problem=problem, problem_mark=mark)
