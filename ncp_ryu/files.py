"""The one place that reads users' files, however they were saved."""

from __future__ import annotations

import codecs
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Union

import yaml

from ncp_ryu.documents import parse_document
from ncp_ryu.errors import InputError

MAX_BYTES = 16 << 20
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

_LINE = re.compile(r"^[ \t\ufeff]*(?!#|//)([^\s\ufeff].*)", re.MULTILINE)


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
    """The content of a JSON or YAML file; see `documents.parse_document`."""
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


def lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines, but for blank ones and comments. Joined files have a BOM in the middle."""
    number, counted = 1, 0
    for found in _LINE.finditer(text):
        number += text.count("\n", counted, found.start())
        counted = found.start()
        yield number, found[1].rstrip()


def _encoding(data: bytes) -> str | None:
    for marks, name in _MARKS:
        if data.startswith(marks):
            return name
    if declared := _DECLARED.match(data):
        with suppress(LookupError):
            return codecs.lookup(declared[1].decode()).name
    return _UNMARKED.get("".join("x" if byte else "0" for byte in data[:4]))
