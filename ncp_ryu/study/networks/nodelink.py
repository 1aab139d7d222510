"""What a node-link document means. Every format is read into that form first."""

from __future__ import annotations

import math
import re
from collections import Counter, defaultdict, deque
from collections.abc import Container, Iterable, Mapping, Sequence
from decimal import Decimal
from functools import partial
from random import Random
from typing import Any

from ncp_ryu.errors import InputError, brief, nearest
from ncp_ryu.model import units
from ncp_ryu.study.networks import speeds
from ncp_ryu.study.networks.notes import Notes, some
from ncp_ryu.study.networks.records import (
    MOST,
    STATED,
    Defaults,
    Link,
    Node,
    Range,
    Record,
    too_many,
)

KM_PER_MS = 200
"""The speed of light in fibre."""

_EARTH_RADIUS = 6371
_CAPACITY = ("capacity", "NodeCap", "cpu")
_BANDWIDTH = ("bandwidth", "LinkFwdCap", "bw", "capacity")
_DELAY = ("delay", "LinkDelay", "latency")
_DISTANCE = ("dist", "distance")
_COORDINATES = {("Latitude", "lat"): 90, ("Longitude", "lon", "lng"): 180}
_UNITS = {"capacity": "", "bandwidth": " Mb/s", "delay": " ms"}
_UNIT_NAMES = {
    "bandwidth": ("bandwidth_unit", "capacity_unit"),
    "delay": ("delay_unit", "latency_unit"),
    "distance": ("distance_unit", "length_unit"),
}
_KM: dict[str, Decimal | int] = {"km": 1, "m": Decimal("0.001"), "mi": Decimal("1.609344")}


class Reading:
    """The `nodes`, `links` and `notes` of one document."""

    def __init__(self, document: object, defaults: Defaults, place: str) -> None:
        if not isinstance(document, Mapping):
            raise InputError(
                f"{place} is {'empty' if document is None else 'not a network'}; expected GML, "
                "GraphML, CSV, SNDlib's or BRITE's format, or JSON or YAML with `nodes` and `edges`"
            )
        self._defaults = defaults
        self._lacking: set[str] = set()
        self._notes = Notes()
        self._positions: dict[str, tuple[float, float] | None] = {}

        top = Record(document, place)
        nodes, edges = _lists(top, place)
        about = top.get("graph", lambda value: value)
        self._about = [top, Record(about if isinstance(about, Mapping) else {}, place, "graph")]
        self._random = {flag: Random(f"{flag} {defaults.network_seed}") for flag in _UNITS}
        self._names: dict[str, str] = {}
        """The id that each node has for us, by the one that it has in the file."""
        for flag, records in (
            ("id", nodes),
            ("capacity", nodes),
            ("bandwidth", edges),
            ("delay", edges),
        ):
            _check_present(flag, getattr(defaults, f"{flag}_from"), records, place)
        self.nodes = [self._node(record) for record in nodes]
        directed = bool(top.get("directed", _truth))
        self._loops: set[Record] = set()
        self.links = self._links(edges, directed)
        edges = [record for record in edges if record not in self._loops]

        self._note_shape()
        for flag in _UNITS:
            if getattr(defaults, flag) is not None and flag not in self._lacking:
                self._notes.add(f"--{flag} is not used: the network lacks no {flag}")
        for kind, records in (("Top-level", [top]), ("Node", nodes), ("Link", edges)):
            unused = {name for record in records for name in record.unused()}
            if unused := unused - {"graph", "multigraph", "key", "id"}:
                self._notes.add(f"{kind} attributes that are not used: {some(sorted(unused), 20)}")
        self.notes = list(self._notes.sentences({"node": len(nodes), "link": len(self.links)}))

    def _node(self, record: Record) -> Node:
        own = record.need("id", _id)
        name = record.need(self._defaults.id_from or "id", _id)
        if own in self._names:
            raise record.fault(f"the node id {brief(own)} appears twice")
        self._names[own] = name
        if name in self._positions:
            raise record.fault(f"the node id {brief(name)} appears twice")
        self._positions[name] = self._position(record, name)
        key, _ = record.measure(*self._keys("capacity", _CAPACITY))
        capacity = record.get(key, _number)
        if capacity is None:
            capacity = self._default("capacity", "node", name)
        elif key != "capacity":
            self._notes.add(f"Capacity is read from {key}", "node", name)
        return Node(name, capacity, record.get(record.which("label", "name"), units.as_typed) or "")

    def _keys(self, flag: str, usual: Sequence[str]) -> Sequence[str]:
        chosen = getattr(self._defaults, f"{flag}_from")
        return [chosen] if chosen else usual

    def _unit(self, record: Record, quantity: str) -> str | None:
        """The unit that a link states, or else its graph, in the way of FNSS."""
        stated = (
            each.get(each.which(*_UNIT_NAMES[quantity]), str) for each in (record, *self._about)
        )
        return next(filter(None, stated), None)

    def _position(self, record: Record, name: str) -> tuple[float, float] | None:
        angles = [record.get(record.which(*keys), _angle) for keys in _COORDINATES]
        if angles == [None, None]:
            return None
        valid = [
            math.radians(angle)
            for angle, most in zip(angles, _COORDINATES.values())
            if angle is not None and abs(angle) <= most
        ]
        if len(valid) < 2:
            self._notes.add("Coordinates that are not a place on Earth are not used", "node", name)
            return None
        return valid[0], valid[1]

    def _links(self, edges: list[Record], directed: bool) -> list[Link]:
        links: list[Link] = []
        one_way: dict[tuple[str, str], deque[int]] = defaultdict(deque)
        for record in edges:
            source, target = (record.need(end, self._known) for end in ("source", "target"))
            name = f"{source}-{target}"
            if source == target:
                self._notes.add("Self-loops are left out", "edge", name)
                self._loops.add(record)
                continue
            if status := record.get("LinkStatus", str):
                self._notes.add(f"LinkStatus {brief(status)} is taken as in service", "link", name)
            link = Link(
                source, target, self._bandwidth(record, name), self._delay(record, source, target)
            )
            own = record.get("directed", _truth)
            if not (directed if own is None else own):
                links.append(link)
            elif opposite := one_way[target, source]:
                index = opposite.popleft()
                links[index] = self._join(links[index], link)
            else:
                one_way[source, target].append(len(links))
                links.append(link)
        for (source, target), indexes in one_way.items():
            for _ in indexes:
                fact = "A directed edge with no opposite is used in both directions"
                self._notes.add(fact, "link", f"{source}-{target}")
        return links

    def _known(self, value: object) -> str:
        if (name := find_id(_id(value), self._names)) is None:
            raise ValueError(
                f"{brief(_id(value))} is not a node's id{nearest(_id(value), self._names)}"
            )
        return self._names[name]

    def _join(self, there: Link, back: Link) -> Link:
        fact = "Opposite directed edges are joined into one link"
        if there[2:] != back[2:]:
            fact += ", with the lower bandwidth and the longer delay of the two"
        self._notes.add(fact, "link", f"{there.source}-{there.target}")
        return there._replace(
            bandwidth=min(there.bandwidth, back.bandwidth), delay=max(there.delay, back.delay)
        )

    def _bandwidth(self, record: Record, name: str) -> float:
        key, unit = record.measure(*self._keys("bandwidth", _BANDWIDTH))
        unit, fact = unit or self._unit(record, "bandwidth"), ""
        bandwidth = record.get(key, lambda value: units.bandwidth(in_unit(value, unit)))
        if bandwidth is None and not self._defaults.bandwidth_from:
            bandwidth, fact = speeds.of_zoo_link(record)
        elif bandwidth is not None and (key != "bandwidth" or unit):
            fact = f"Bandwidth is read from {key}, as {unit or 'Mb/s'}"
        if fact:
            self._notes.add(fact, "link", name)
        if bandwidth is None:
            return self._default("bandwidth", "link", name)
        return units.plain(bandwidth)

    def _delay(self, record: Record, source: str, target: str) -> float:
        name = f"{source}-{target}"
        key, unit = record.measure(*self._keys("delay", _DELAY))
        unit = unit or self._unit(record, "delay")
        if (delay := record.get(key, lambda x: units.milliseconds(in_unit(x, unit)))) is not None:
            if key != "delay" or unit:
                self._notes.add(f"Delay is read from {key}, as {unit or 'ms'}", "link", name)
            return delay
        if self._defaults.delay_from:
            return self._default("delay", "link", name)
        key, unit = record.measure(*_DISTANCE, "length")
        unit = unit or self._unit(record, "distance")
        if key == "length" and not unit:  # it may be on a drawing
            key = None
        km, origin = (
            record.get(key, partial(_kilometres, unit or "km")),
            f"{key}, as {unit or 'km'},",
        )
        start, end = self._positions[source], self._positions[target]
        if km is None and start and end:
            km, origin = _great_circle(start, end), "the great-circle distance"
        if km is None:
            return self._default("delay", "link", name)
        self._notes.add(f"Delay is worked out from {origin} at {KM_PER_MS} km a ms", "link", name)
        return _number(km / KM_PER_MS)

    def _default(self, flag: str, noun: str, name: str) -> float:
        self._lacking.add(flag)
        value, origin = getattr(self._defaults, flag), f"from --{flag}"
        if value is None:
            value, origin = getattr(STATED, flag), f"by default (--{flag} sets it)"
        if isinstance(value, Range):
            (low, high), draw = value, self._random[flag]
            fact = f"drawn from {low} to {high}{_UNITS[flag]}"
            fact += f", with --network-seed {self._defaults.network_seed}"
            whole = low % 1 == high % 1 == 0
            value = _number(draw.randint(int(low), int(high)) if whole else draw.uniform(low, high))
        else:
            value = _number(value)
            fact = f"taken as {value}{_UNITS[flag]} {origin}"
        self._notes.add(f"Missing {flag} is {fact}", noun, name)
        return float(value) if value % 1 else int(value)

    def _note_shape(self) -> None:
        seen = set()
        for source, target, *_ in self.links:
            if frozenset((source, target)) in seen:
                self._notes.add("Parallel links are kept apart", "link", f"{source}-{target}")
            seen.add(frozenset((source, target)))
        labels = Counter(node.label for node in self.nodes if node.label)
        for node in self.nodes:
            if labels[node.label] > 1:
                self._notes.add("Labels repeat, so only ids tell nodes apart", "node", node.id)
            if node.label != node.id and node.label in self._positions:
                fact = "A label is another node's id, and requests name ids (see --id-from)"
                self._notes.add(fact, "node", f"{node.id} is labelled {node.label}")
        parts = components(self.nodes, self.links)
        for part in parts[1:]:
            for name in part:
                fact = (
                    f"No chain can cross between the {len(parts)} components; outside the largest"
                )
                self._notes.add(fact, "node", name)


def components(nodes: Iterable[Node], links: Iterable[Link]) -> list[list[str]]:
    """The node ids of each connected part, largest first."""
    part = {node.id: [node.id] for node in nodes}
    for link in links:
        small, large = sorted((part[link.source], part[link.target]), key=len)
        if small is not large:
            large += small
            part.update(dict.fromkeys(small, large))
    return sorted((ids for name, ids in part.items() if ids[0] == name), key=len, reverse=True)


def find_id(name: str, ids: Container[str]) -> str | None:
    """An id as it was typed or, for a whole number, in the other spelling that files have."""
    other = re.sub(r"^([0-9]+)\.0+$", r"\1", name) if "." in name else f"{name}.0"
    return next((each for each in (name, name.strip(), other) if each in ids), None)


def in_unit(value: object, unit: str | None) -> object:
    """A value with the stated unit added, unless it has one of its own."""
    bare = re.fullmatch(r"[-+.0-9]+([eE][-+]?[0-9]+)?", str(value))
    return f"{value} {unit}" if unit and bare else value


def _kilometres(unit: str, value: object) -> float:
    if unit.lower() not in _KM:
        raise ValueError(f"is in {brief(unit)}, but must be in {', '.join(_KM)}")
    return units.plain(units.amount(value, _KM[unit.lower()]))


def _check_present(flag: str, key: str | None, records: list[Record], place: str) -> None:
    if key and not any(record.measure(key)[0] for record in records):
        known = {name for record in records for name in record.unused()}
        raise InputError(
            f"{place} has no attribute {brief(key)} for --{flag}-from{nearest(key, known)}"
        )


def _lists(top: Record, place: str) -> tuple[list[Record], list[Record]]:
    if top.which("edges") and top.which("links"):
        raise top.fault("it has both edges and links; keep one list")
    key = top.which("edges", "links") or "edges"
    nodes, edges = top.need("nodes", _list), top.need(key, _list)
    if not nodes:
        raise top.fault("the network has no nodes")
    for noun, items in (("node", nodes), ("edge", edges)):
        if len(items) > MOST[noun]:
            raise top.fault(too_many(noun))
    nodes = [{"id": node} if isinstance(node, (str, int, float)) else node for node in nodes]
    return (
        [Record(node, place, f"nodes[{index}]") for index, node in enumerate(nodes)],
        [Record(edge, place, f"{key}[{index}]") for index, edge in enumerate(edges)],
    )


def _list(value: object) -> Sequence[Any]:
    if not isinstance(value, (list, tuple)):
        raise ValueError(f"must be a list, not {brief(value)}")
    return value


def _id(value: object) -> str:
    if isinstance(value, (list, tuple)) and value:  # NetworkX's grids have pairs
        return ",".join(map(_id, value))
    if isinstance(value, bool) or not isinstance(value, (str, int, float)):
        raise ValueError(f"must be text or a number, not {brief(value)}")
    return units.as_typed(value)


def _truth(value: object) -> bool:
    word = str(value).lower()
    if word not in ("true", "yes", "1", "false", "no", "0"):
        raise ValueError(f"must be true or false, not {brief(value)}")
    return word in ("true", "yes", "1")


def _number(value: object) -> float:
    return units.plain(units.amount(value))


def _angle(value: object) -> float:
    try:
        return float(str(value))
    except ValueError:
        return math.nan


def _great_circle(start: tuple[float, float], end: tuple[float, float]) -> float:
    """Kilometres between two (latitude, longitude) in radians."""
    north, east = (math.sin((a - b) / 2) ** 2 for a, b in zip(start, end))
    haversine = north + math.cos(start[0]) * math.cos(end[0]) * east
    return 2 * _EARTH_RADIUS * math.asin(min(1, math.sqrt(haversine)))
