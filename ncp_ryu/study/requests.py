"""Request files: chain requests between the nodes of a network, with the times that they stay."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from itertools import islice
from typing import Annotated, Any, NamedTuple, Optional
from unicodedata import normalize

import yaml
from pydantic import Field, PlainValidator, model_validator

from ncp_ryu import files
from ncp_ryu.errors import InputError, Refusal, brief, nearest
from ncp_ryu.model.network import Site
from ncp_ryu.model.placement import Demand
from ncp_ryu.model.request import MAX_FUNCTIONS, FunctionSize, Request
from ncp_ryu.model.schema import AmountOrZero, parse
from ncp_ryu.model.units import amount
from ncp_ryu.placement import algorithms

MAX_BYTES = 128 << 20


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
    if type(value) not in (str, int, float) or not str(value).strip():
        raise ValueError(f"must be a text or a number, not {brief(value)}")
    return str(value)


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
    """The requests of a file, in its order: JSON Lines, or a JSON or YAML list."""
    text, place = files.read_text(path, MAX_BYTES), files.label(path)
    by_line = _is_json_lines(text)
    trace = Trace(nodes)
    for number, item in _json_lines(text, place) if by_line else _items(text, place):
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
                request.demand(*ends),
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
        if site := self._sites.get(node) or self._sites.get(node.strip()):
            return site
        raise Refusal(
            "invalid", f"{end}: the network has no node {brief(node)}{nearest(node, self._sites)}"
        )


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines, but for blank ones and comments. Joined files have a BOM in the middle."""
    for number, line in enumerate(text.split("\n"), 1):
        line = line.lstrip("\ufeff").rstrip()
        if line and not line.lstrip().startswith(("#", "//")):
            yield number, line


def _is_json_lines(text: str) -> bool:
    first, second, *_ = [line for _, line in islice(_lines(text), 2)] + ["", ""]
    whole = first.count("{") == first.count("}")
    return first.lstrip().startswith("{") and (whole or second.startswith("{"))


def _json_lines(text: str, place: str) -> Iterator[tuple[int, object]]:
    for number, line in _lines(text):
        try:
            item = files.parse_document(line, place)
        except InputError:  # again, where the error will name the right line
            item = files.parse_document("\n" * (number - 1) + line, place)
        yield number, item


def _items(text: str, place: str) -> Iterator[tuple[int, object]]:
    document = files.parse_document(text, place)
    if document is None:
        raise InputError(f"{place} holds no requests")
    return enumerate(document if isinstance(document, list) else [document], 1)


def place_of(text: str, number: int) -> str:
    """Where an item of a list begins. Only an error is worth this second reading."""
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
