"""Request files: chain requests between the nodes of a network, with the times that they stay."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from itertools import islice
from typing import Annotated, Any, NamedTuple, Optional
from unicodedata import normalize

import yaml
from pydantic import Field, PlainValidator, model_validator

from ncp_ryu import documents, files
from ncp_ryu.errors import InputError, Refusal, brief, nearest
from ncp_ryu.model.network import Site
from ncp_ryu.model.placement import Demand
from ncp_ryu.model.request import MAX_FUNCTIONS, FunctionSize, Request
from ncp_ryu.model.schema import AmountOrZero, parse
from ncp_ryu.model.units import ONE, amount, as_typed, milliseconds
from ncp_ryu.placement import algorithms
from ncp_ryu.study.foreign import refuse_binary
from ncp_ryu.study.networks.nodelink import find_id, in_unit
from ncp_ryu.study.networks.records import split_unit
from ncp_ryu.study.tables import Table

MAX_LINES = 20_000_000
MAX_BYTES = 128 << 20

_MATCH = ("protocol", "source_port", "destination_port", "dscp")
_TRUTH = {**dict.fromkeys(("true", "yes", "1"), True), **dict.fromkeys(("false", "no", "0"), False)}


class Arrival(NamedTuple):
    """A request as the simulator takes it. Times are in microseconds."""

    name: str
    demand: Demand
    time: int = 0
    duration: int | None = None
    algorithm: str | None = None
    pinned: frozenset[int] = frozenset()
    make_room: bool | None = None


def _label(value: object) -> str:
    if (
        isinstance(value, bool)
        or not isinstance(value, (str, int, float))
        or not str(value).strip()
    ):
        raise ValueError(f"must be a text or a number, not {brief(value)}")
    return as_typed(value)


def _type(value: object) -> str:
    return normalize("NFKC", _label(value)).strip().lower()


Label = Annotated[str, PlainValidator(_label)]


class _Function(FunctionSize):
    type: Annotated[str, PlainValidator(_type)]
    params: Optional[dict[str, Any]] = None


class _Request(Request):
    """A live request, but its ends are nodes, and its functions need not be ones that can run."""

    source: Optional[Label] = None  # type: ignore[assignment]
    destination: Optional[Label] = None  # type: ignore[assignment]
    functions: Annotated[list[_Function], Field(min_length=1, max_length=MAX_FUNCTIONS)]  # type: ignore[assignment]
    arrival: Optional[AmountOrZero] = None
    duration: Optional[AmountOrZero] = None

    @model_validator(mode="after")
    def _consistent(self) -> _Request:
        if (self.source is None) != (self.destination is None):
            raise ValueError("give both source and destination, or neither")
        return self


def read(path: files.Path, nodes: Collection[str]) -> list[Arrival]:
    """The requests of a file, in its order: JSON Lines, a JSON or YAML list, or CSV."""
    place = files.label(path)
    text, trace = _text(files.read_bytes(path, MAX_BYTES), place), Trace(nodes)
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{place} has more lines than the limit of {MAX_LINES:,}")
    items: Iterator[tuple[int, object]]
    if by_line := _is_json_lines(text):
        items = _json_lines(text, place)
    elif table := _table(text):
        by_line, items = True, _rows(table, place)
    else:
        items = enumerate(documents.parse_items(text, place, "requests"), 1)
    for number, item in items:
        try:
            trace.add(item)
        except Refusal as refusal:
            where = f"line {number}" if by_line else place_of(text, number)
            raise InputError(f"{place}, {where}: {refusal}") from None
    return trace.arrivals


class Trace:
    """Checks requests one by one, and collects them as `arrivals`."""

    def __init__(self, nodes: Collection[str]) -> None:
        self.arrivals: list[Arrival] = []
        self._sites = {node: Site(node) for node in nodes}
        self._names: set[str] = set()
        self._algorithms: set[str | None] = {None}

    def add(self, item: object) -> None:
        request = parse(_Request, item)
        if request.name in self._names:
            raise Refusal("invalid", f"name: an earlier request is called {request.name} too")
        if request.algorithm and request.algorithm not in self._algorithms:
            algorithms.check(
                request.algorithm
            )  # also, a file of requests must not name code to run
        ends: list[Any] = [self._site(request, end) for end in ("source", "destination")]
        time = self.arrivals[-1].time if self.arrivals else 0
        if request.arrival is not None:
            time = amount(request.arrival)
        duration = None if request.duration is None else amount(request.duration)
        self._names.add(request.name)
        self._algorithms.add(request.algorithm)
        self.arrivals.append(
            Arrival(
                request.name,
                request.demand(*ends)._replace(arrival=time, duration=duration),
                time,
                duration,
                request.algorithm,
                request.pinned,
                request.make_room,
            )
        )

    def _site(self, request: _Request, end: str) -> Site | None:
        if (node := getattr(request, end)) is None:
            return None
        if (found := find_id(node, self._sites)) is not None:
            return self._sites[found]
        raise Refusal(
            "invalid", f"{end}: the network has no node {brief(node)}{nearest(node, self._sites)}"
        )


def _text(data: bytes, place: str) -> str:
    refuse_binary(data, place)
    try:
        return files.decode(data, place)
    except InputError:
        if not _table(data[: 1 << 16].decode("ISO-8859-1")):
            raise
        return files.decode(data, place, "Windows-1252")  # as Excel saves CSV


def _table(text: str) -> Table | None:
    """Either pair of columns marks a table, so that a missing column is reported as that."""
    return Table.find(text, ("name", "functions")) or Table.find(text, ("source", "destination"))


def _rows(table: Table, place: str) -> Iterator[tuple[int, object]]:
    for line, row in table.rows(place):
        request: dict[str, Any] = {}
        for column, cell in row.items():
            name, unit = split_unit(column)
            name = re.sub("[ -]", "_", name.lower())
            try:
                value = _cell(table, name, cell, unit)
            except ValueError as error:
                raise InputError(f"{place}, line {line}: {column} {error}") from None
            (request.setdefault("match", {}) if name in _MATCH else request)[name] = value
        yield line, request


def _cell(table: Table, column: str, cell: str, unit: str | None) -> object:
    if column == "functions":  # such as `fw:2 > nat`
        words = re.split(
            r"(?:[\s>|+;\u2192]|->|(?<![0-9]),|,(?![0-9]))+", re.sub(r"\s*:\s*", ":", cell)
        )
        functions = (word.partition(":") for word in words if word)
        return [{"type": kind, "cpu": table.number(cpu) or None} for kind, _, cpu in functions]
    if column in ("symmetric", "movable", "make_room"):
        return _TRUTH.get(cell.lower(), cell)
    if column in ("priority", "vlan", *_MATCH):
        return int(float(cell)) if re.fullmatch(r"-?[0-9]{1,9}(\.0+)?", cell) else cell
    if column in ("arrival", "duration"):
        return round(milliseconds(in_unit(table.number(cell), unit or "s")) * 1000) / ONE
    if column == "max_delay":
        return milliseconds(in_unit(table.number(cell), unit))
    return in_unit(table.number(cell), unit) if column == "bandwidth" else cell


def _is_json_lines(text: str) -> bool:
    first, second, *_ = [line for _, line in islice(files.lines(text), 2)] + ["", ""]
    whole = first.count("{") == first.count("}")
    return first.lstrip().startswith("{") and (whole or second.startswith("{"))


def _json_lines(text: str, place: str) -> Iterator[tuple[int, object]]:
    for number, line in files.lines(text):
        try:
            item = documents.parse_document(line, place)
        except InputError:  # again, where the error will name the right line
            item = documents.parse_document("\n" * (number - 1) + line, place)
        yield number, item


def place_of(text: str, number: int) -> str:
    """The line on which an item of a list begins. It reads the file again, so call it on errors."""
    depth = seen = 0
    try:
        for event in yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)):
            if isinstance(event, yaml.NodeEvent):
                seen += depth == 1 or (not depth and not isinstance(event, yaml.SequenceStartEvent))
                if seen == number and event.start_mark:
                    return f"line {event.start_mark.line + 1}, request {number}"
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
    except yaml.YAMLError:  # some JSON is not YAML
        pass
    return f"request {number}"
