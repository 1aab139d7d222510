"""Nodes and links: as a file has them, and as they are once every value is known."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

from ncp_ryu.errors import InputError

T = TypeVar("T")

MOST = {"node": 10_000, "edge": 50_000}
_WITH_UNIT = re.compile(
    r"(.+?)(?:\s*[(\[]\s*(\S{1,8}?)\s*[)\]]|[ _]([kmgt]?b(?:ps|its?/s|/s)|[mun]s|km))",
    re.IGNORECASE,
)


def split_unit(name: str) -> tuple[str, str | None]:
    """A name such as `bandwidth (Gb/s)` or `delay_us` without its unit, and that unit."""
    found = _WITH_UNIT.fullmatch(name)
    return (found[1], found[2] or found[3]) if found else (name, None)


class Node(NamedTuple):
    """A switch, with a compute host unless `capacity` is 0. Labels need not be unique."""

    id: str
    capacity: float
    label: str = ""


class Link(NamedTuple):
    """Both directions between two nodes, in Mb/s and ms."""

    source: str
    target: str
    bandwidth: float
    delay: float = 0


class Range(NamedTuple):
    """A range to draw values from. They are whole numbers if both ends are."""

    low: float
    high: float


class Defaults(NamedTuple):
    """What the user gave: values for those that the file lacks, and the attributes to read."""

    capacity: float | Range | None = None
    bandwidth: float | Range | None = None
    delay: float | Range | None = None
    network_seed: int = 0
    id_from: str | None = None
    capacity_from: str | None = None
    bandwidth_from: str | None = None
    delay_from: str | None = None


NO_DEFAULTS = Defaults()
STATED = Defaults(capacity=8, bandwidth=1000, delay=0)
"""The values to take when neither the file nor the flags give one."""


def too_many(noun: str) -> str:
    return f"there are more {noun}s than the limit of {MOST[noun]:,}"


class Located(dict[str, Any]):
    """Attributes that know on which line of their file they start."""

    def __init__(self, line: int) -> None:
        self.line = line


class Record:
    """The attributes of a graph, node or edge. Names may have any case, and blanks are missing."""

    def __init__(self, attributes: object, file: str, where: str = "") -> None:
        if isinstance(attributes, Located) and where:
            where = f"line {attributes.line}"
        self.place = f"{file}, {where}" if where else file
        if not isinstance(attributes, Mapping):
            raise self.fault("must be a mapping of attributes")
        self._values: dict[str, list[tuple[str, Any]]] = {}
        self._asked: set[str] = set()
        self._with_units: dict[str, tuple[str, str]] = {}
        for key, value in attributes.items():
            value = value.strip() if isinstance(value, str) else value
            if value is not None and value != "":
                self._values.setdefault(str(key).strip().lower(), []).append((str(key), value))
                bare, unit = split_unit(name := str(key).strip()[:100])
                if unit:
                    self._with_units[bare.lower()] = name, unit

    def which(self, *names: str) -> str | None:
        """The first of `names` that is there."""
        return next((name for name in names if name.lower() in self._values), None)

    def measure(self, *names: str) -> tuple[str | None, str | None]:
        """The first of `names` that is there, perhaps with a unit in its name, and that unit."""
        for name in names:
            if name.lower() in self._values:
                return name, split_unit(name)[1]
            if name.lower() in self._with_units:
                return self._with_units[name.lower()]
        return None, None

    def get(self, name: str | None, read: Callable[[Any], T]) -> T | None:
        """An attribute's value, by way of `read`, which raises ValueError with the cause."""
        if not name or name.lower() not in self._values:
            return None
        self._asked.add(name.lower())
        (key, value), *others = self._values[name.lower()]
        for other, differing in others:
            if differing != value:
                raise self.fault(f"{key} and {other} are one attribute, but their values differ")
        try:
            return read(value)
        except ValueError as error:
            raise self.fault(f"{key} {error}") from None

    def need(self, name: str, read: Callable[[Any], T]) -> T:
        value = self.get(name, read)
        if value is None:
            raise self.fault(f"{name} is missing")
        return value

    def unused(self) -> Iterable[str]:
        return (found[0][0] for name, found in self._values.items() if name not in self._asked)

    def fault(self, problem: str) -> InputError:
        return InputError(f"{self.place}: {problem}")
