"""Fault files: what breaks and is mended during an experiment, and when."""

from __future__ import annotations

from typing import Annotated, NamedTuple, Optional

from pydantic import Field, PlainValidator

from ncp_ryu import documents, files
from ncp_ryu.errors import InputError, Refusal, brief, nearest
from ncp_ryu.lab.lab import Lab
from ncp_ryu.model.schema import AmountOrZero, Schema, Word, parse
from ncp_ryu.model.units import amount
from ncp_ryu.study.networks import Graph
from ncp_ryu.study.requests import Label, place_of

MAX_FAULTS = 10_000

_ACTIONS = {  # and the parts that each is for
    "cut": ("link", "host"),
    "silence": ("link", "host"),
    "restore": ("link", "host"),
    "stop": ("agent", "switch"),
    "start": ("agent", "switch"),
    "restart": (),
}


class Fault(NamedTuple):
    """`time` is in microseconds, `names` are the lab's, and `label` is in the user's terms."""

    time: int
    action: str
    part: str = "controller"
    names: tuple[str, ...] = ()
    parallel: int = 0
    label: str = "the controller"

    @property
    def target(self) -> object:
        return self.part, self.names, self.parallel

    def __str__(self) -> str:
        return f"{self.action} {self.label}"


def _pair(value: object) -> list[str]:
    if not isinstance(value, list) or [type(x) in (str, int, float) for x in value] != [True] * 2:
        raise ValueError(f"must be two node ids, such as [a, b], not {brief(value)}")
    return list(map(str, value))


class _Entry(Schema):
    at: AmountOrZero
    action: Word
    link: Optional[Annotated[list[str], PlainValidator(_pair)]] = None
    parallel: Optional[Annotated[int, Field(ge=1)]] = None
    host: Optional[Label] = None
    agent: Optional[Label] = None
    switch: Optional[Label] = None


def read(path: files.Path, graph: Graph) -> list[Fault]:
    """The faults of a JSON or YAML list, in order of time."""
    text, place = files.read_text(path), files.label(path)
    document = documents.parse_document(text, place)
    if document is None:
        raise InputError(f"{place} holds no faults")
    items = document if isinstance(document, list) else [document]
    if len(items) > MAX_FAULTS:
        raise InputError(f"{place} holds {len(items):,} faults; the limit is {MAX_FAULTS:,}")
    faults = {}
    broken: set[object] = set()
    try:
        for number, item in enumerate(items, 1):
            faults[number] = _fault(parse(_Entry, item), graph)
        order = sorted(faults, key=lambda each: faults[each].time)
        for number in order:
            _follow(faults[number], broken)
    except (Refusal, ValueError) as error:
        where = place_of(text, number).replace("request", "fault")
        raise InputError(f"{place}, {where}: {error}") from None
    return [faults[number] for number in order]


def _fault(entry: _Entry, graph: Graph) -> Fault:
    time, action = amount(entry.at), entry.action
    if action not in _ACTIONS:
        raise ValueError(f"action: must be one of {', '.join(_ACTIONS)}, not {brief(action)}")
    if entry.parallel and not entry.link:
        raise ValueError("parallel: this chooses among links, so it needs `link`")
    parts = [part for part in ("link", "host", "agent", "switch") if getattr(entry, part)]
    if action == "restart":
        if parts:
            raise ValueError(f"restart is for the controller, so it takes no `{parts[0]}`")
        return Fault(time, action)
    if len(parts) != 1 or parts[0] not in _ACTIONS[action]:
        raise ValueError("{} needs either `{}` or `{}`".format(action, *_ACTIONS[action]))

    [part], switches = parts, graph.switches(by_name=True)
    nodes = [x if x in switches else x.strip() for x in entry.link or [getattr(entry, part)]]
    for node in nodes:
        if node not in switches:
            hint = nearest(node, switches)
            raise ValueError(f"{part}: the network has no node {brief(node)}{hint}")
    label = f"{part} {'-'.join(nodes)}"
    names = sorted(switches[node] for node in nodes)
    if part == "link":
        count = sum({link.source, link.target} == set(nodes) for link in graph.links)
        between = "between {} and {}".format(*map(brief, nodes))
        if not count:
            raise ValueError(f"link: the network has no link {between}")
        if (entry.parallel or 0) > count or (count > 1 and not entry.parallel):
            raise ValueError(f"parallel: must say which link {between}, from 1 to {count}")
        label += f" ({entry.parallel})" if count > 1 else ""
    elif part != "switch":
        if not any(node.id == nodes[0] and node.capacity for node in graph.nodes):
            raise ValueError(f"{part}: {brief(nodes[0])} has no capacity, so no compute host")
        names.insert(0, "e" + names[0][1:])
    return Fault(time, action, part, tuple(names), (entry.parallel or 1) - 1, label)


def _follow(fault: Fault, broken: set[object]) -> None:
    """Check that each fault breaks something that works, or mends something that is broken."""
    if fault.action != "restart":
        mends = fault.action in ("restore", "start")
        if mends != (fault.target in broken):
            raise ValueError(f"cannot {fault}: it is {'not' if mends else 'already'} broken then")
        broken ^= {fault.target}


class Wrecker:
    """Causes and mends faults in a lab."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._cables: dict[object, Fault] = {}

    def do(self, fault: Fault) -> None:
        lab, name = self._lab, "".join(fault.names[:1])
        if fault.part == "controller":
            lab.controller.kill()
            lab.start_controller()
        elif fault.part == "agent":
            (lab.agents[name].stop if fault.action == "stop" else lab.agents[name].start)()
        elif fault.part != "switch":
            getattr(lab.fabric, fault.action)(*fault.names, fault.parallel)
            self._cables[fault.target] = fault
        elif fault.action == "stop":
            lab.fabric.stop_switch(name)
        else:
            lab.fabric.start_switch(name)
            for last in self._cables.values():  # a switch that starts resets its ports
                if name in last.names and last.action != "restore":
                    self.do(last)
