"""The one place that reads users' files, however they were saved."""

from __future__ import annotations

import codecs
import json
import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Union

import yaml

from ncp_ryu.errors import InputError, brief

MAX_BYTES = 16 << 20
MAX_DEPTH = 64
MAX_ALIASED = 4 << 20
"""How much text YAML aliases may repeat in one file, counting 16 characters more for each value."""
_LOCATABLE = 1 << 20

Path = Union[str, "os.PathLike[str]"]

_MARKS = [  # UTF-32 comes first: its little-endian mark begins with that of UTF-16
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "UTF-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "UTF-16"),
]
_UNMARKED = {"x000": "UTF-32-LE", "000x": "UTF-32-BE", "x0x0": "UTF-16-LE", "0x0x": "UTF-16-BE"}
_DECLARED = re.compile(  # by XML, for the encodings that leave the declaration readable
    rb"""\s{0,99}<\?xml[^>]{0,99}encoding\s?=\s?["']"""
    rb"((?:iso-?8859|latin|windows|cp|koi8|gb|big5|shift|euc)[-\w]{0,9})",
    re.IGNORECASE,
)

_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
_INTEGER = re.compile(r"[-+]?(0|[1-9][0-9]{0,99})")
_DECIMAL = re.compile(r"[-+]?((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_TEXT_TAGS = ("!", "tag:yaml.org,2002:str")
_JSON_START = re.compile(r'[\s\[]*\{\s*"')
_STRING = r'"[^"\\]*(?:\\.[^"\\]*)*"?'
_SLASH_COMMENT = re.compile(r"/[/*]")
_HINTS = {  # causes of errors that a parser does not name, mostly in pasted text
    "\u00a0": "a no-break space, which is not a space here",
    r"^[ \t]*/[/*]": "a comment that does not start with #",
    r"^```": "a Markdown fence",
}


def label(path: Path) -> str:
    """What messages call the file."""
    return "standard input" if path == "-" else os.fspath(path)


def read_text(path: Path, limit: int = MAX_BYTES) -> str:
    """The text of a file of at most `limit` bytes, with `\\n` line ends. `-` is standard input."""
    return decode(read_bytes(path, limit), label(path))


def read_bytes(path: Path, limit: int = MAX_BYTES) -> bytes:
    try:
        if path == "-":
            data = sys.stdin.buffer.read(limit + 1)
        else:
            with open(path, "rb") as file:
                data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {label(path)}: {error.strerror or error}") from None
    if len(data) > limit:
        raise InputError(f"{label(path)} is larger than the limit of {limit:,} bytes")
    return data


def decode(data: bytes, place: str, unmarked: str = "UTF-8") -> str:
    """Text with `\\n` line ends, in the encoding that `data` marks or declares, else `unmarked`."""
    encoding = _encoding(data) or unmarked
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"{place}, line {line}: byte {data[error.start]:#04x} is not {encoding} text; "
            "save the file as UTF-8"
        ) from None
    if "\0" in text:
        raise InputError(f"{place} is not a text file: it holds NUL bytes")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def read_document(path: Path, limit: int = MAX_BYTES) -> Any:
    """The content of a JSON or YAML file; see `parse_document`."""
    return parse_document(read_text(path, limit), label(path))


def where(path: Path, *keys: str | int) -> str:
    """A file's label with the line of the value under some keys, or of the nearest above it.

    For an error message, after `read_document`. Keys are found in any letter case.
    """
    line = None
    with suppress(InputError, yaml.YAMLError, RecursionError):
        text = "" if str(path) == "-" else read_text(path, _LOCATABLE)
        node = yaml.compose(text.replace("\t", " "), yaml.SafeLoader)
        for key in keys:
            entries: dict[object, tuple[yaml.Node, yaml.Node]] = {}
            if isinstance(node, yaml.SequenceNode):
                entries = {at: (item, item) for at, item in enumerate(node.value)}
            elif isinstance(node, yaml.MappingNode):
                entries = {str(k.value).strip().lower(): (k, v) for k, v in node.value}
            found = entries.get(key.strip().lower() if isinstance(key, str) else key)
            if found is None:
                break
            line, node = found[0].start_mark.line + 1, found[1]
    return f"{label(path)}, line {line}" if line else label(path)


def parse_document(text: str, place: str) -> Any:
    """JSON or YAML as values that JSON can hold, or None if empty. Errors begin with `place`.

    Keys are always text. So is every YAML value but decimal numbers, `true`, `false` and `null`:
    `no`, `2024-01-31`, `22:30` and `007` stay as they were typed.
    """
    try:
        return _parse(text)
    except json.JSONDecodeError as error:
        line, column, problem = error.lineno, error.colno, error.msg
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        line, column = (mark.line + 1, mark.column + 1) if mark else (1, 1)
        problem = ", ".join(filter(None, [error.context, error.problem]))
        if re.match(r" *\t", "".join(text.split("\n")[line - 1 : line])):
            problem += "; this line is indented with a tab, and YAML allows only spaces"
    for pattern, hint in _HINTS.items():
        if found := re.search(pattern, text, re.MULTILINE):
            number = text.count("\n", 0, found.start()) + 1
            problem += f"; line {number} has {hint}"
    raise InputError(f"{place}, line {line}, column {column}: {problem}")


def _encoding(data: bytes) -> str | None:
    for marks, name in _MARKS:
        if data.startswith(marks):
            return name
    if declared := _DECLARED.match(data):
        with suppress(LookupError):
            return codecs.lookup(declared[1].decode()).name
    return _UNMARKED.get("".join("x" if byte else "0" for byte in data[:4]))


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


def _json(text: str) -> Any:
    def finite(number: str) -> float:
        if math.isfinite(value := float(number)):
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

    def _value(self, event: Any, depth: int) -> Any:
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
        return json.loads(json.dumps(value))  # a copy, so that a change to one spares the other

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
    if _DECIMAL.fullmatch(text) and math.isfinite(number := float(text)):
        return number
    return text


def _fault(event: Any, problem: str) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=event.start_mark)


def _fault_at(text: str, index: int, problem: str) -> yaml.MarkedYAMLError:
    line, column = text.count("\n", 0, index), index - text.rfind("\n", 0, index) - 1
    mark = yaml.Mark("", index, line, column, None, 0)
    return yaml.MarkedYAMLError(problem=problem, problem_mark=mark)
