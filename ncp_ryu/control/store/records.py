"""Everything that outlives the controller. These classes are the stored format: see store.py.

The bounds on fields, and `is_sound`, are checked only when a record is read from the store.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from ipaddress import ip_address
from typing import Annotated, NamedTuple, Optional

from pydantic import Field

from ncp_ryu.model.labels import MAX_WAYPOINT
from ncp_ryu.model.ledger import Usage
from ncp_ryu.model.request import Request
from ncp_ryu.model.schema import NAME

_SWITCH = "s(?:0|[1-9][0-9]{0,19})"

SwitchName = Annotated[str, Field(pattern=f"^{_SWITCH}$")]
Number = Annotated[int, Field(ge=0, lt=1 << 32)]
Size = Annotated[int, Field(ge=0)]
Mac = Annotated[int, Field(ge=0, lt=1 << 48)]
Waypoint = Annotated[int, Field(ge=1, le=MAX_WAYPOINT)]


@dataclass(frozen=True)
class SwitchRecord:
    max_meters: Number
    masks_ports: bool
    speeds: dict[Number, Size]
    peers: dict[Number, tuple[SwitchName, Number]]

    def is_sound(self, name: str) -> bool:
        return bool(re.fullmatch(_SWITCH, name)) and self.peers.keys() <= self.speeds.keys()


@dataclass(frozen=True)
class HostRecord:
    switch: SwitchName
    port: Number
    capacity: Size
    bandwidth: Optional[Size]

    def is_sound(self, name: str) -> bool:
        return bool(re.fullmatch(NAME, name))


@dataclass(frozen=True)
class EndpointRecord:
    switch: SwitchName
    port: Number
    mac: Mac
    senders: list[str]
    """The switches from which traffic has been sent to it."""

    def is_sound(self, name: str) -> bool:
        return str(ip_address(name)) == name


@dataclass(frozen=True)
class End:
    """Where one of a chain's endpoints is, or last was."""

    switch: SwitchName
    port: Number
    mac: Mac
    masks_ports: bool


class Hop(NamedTuple):
    switch: SwitchName
    in_port: Number
    out_port: Number


class Policer(NamedTuple):
    """The meter at the start of a leg, in one direction."""

    leg: int
    backward: bool
    switch: SwitchName
    meter: Number


@dataclass(frozen=True)
class Route:
    """A placement, down to ports and instance numbers. A leg inside one host has no hops."""

    lane: Annotated[int, Field(ge=0, le=1)]
    hosts: tuple[str, ...]
    instances: tuple[Waypoint, ...]
    legs: tuple[tuple[Hop, ...], ...]
    policers: tuple[Policer, ...]
    policed: bool
    """False if a switch had no meter for one of the policers that the chain needs."""
    usage: Usage

    @cached_property
    def switches(self) -> list[str]:
        return list(dict.fromkeys(hop.switch for leg in self.legs for hop in leg))


@dataclass(frozen=True)
class Version:
    """A chain at one time. Its rules and instances follow from this alone.

    A chain that is down has no route, and `reason` says why.
    """

    number: Waypoint
    request: Request
    algorithm: str
    ends: tuple[End, End]
    route: Optional[Route]
    reason: Optional[str] = None
    optimal: Optional[bool] = None
    """Whether the solver that placed it proved the placement best."""

    def is_sound(self, name: str) -> bool:
        count, route = len(self.request.functions), self.route
        if route is None:
            return name == self.request.name
        places = (None, *route.hosts, None)
        return (
            name == self.request.name
            and len(route.hosts) == len(route.instances) == len(route.legs) - 1 == count
            and all(bool(leg) == (a != b) for leg, a, b in zip(route.legs, places, places[1:]))
            and all(re.fullmatch(f"{_SWITCH}:[0-9]+[<>]", link) for link in route.usage.bandwidth)
        )
