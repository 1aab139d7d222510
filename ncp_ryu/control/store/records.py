"""The stored format: one JSON record for each chain, and for each part of the network.

These types are the store's alone. They ask only for what the controller needs in order to use a
record, so a stricter check on requests never locks a stored chain out. A field that is added here
needs a default, and a new `FORMAT`.

    1  chain, switch, host, endpoint
    2  adds the records counters, station and drained; VLANs; appliances; a request's movable and
       make_room; a switch's bridged, blocked and trunk ports; which switches have groups
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from ipaddress import ip_address
from typing import Annotated, Any, Literal, Optional, Union

from pydantic import ConfigDict, Field

from ncp_ryu.control.base.version import End, Hop, Policer, Route, Version
from ncp_ryu.model.labels import MAX_WAYPOINT
from ncp_ryu.model.ledger import Usage
from ncp_ryu.model.match import ALL_PORTS, WITH_PORTS
from ncp_ryu.model.request import FunctionRequest, MatchFields, Request

FORMAT = 2

_SWITCH = "s(?:0|[1-9][0-9]{0,19})"

SwitchName = Annotated[str, Field(pattern=f"^{_SWITCH}$")]
Number = Annotated[int, Field(ge=0, lt=1 << 32)]
Size = Annotated[int, Field(ge=0)]
Mac = Annotated[int, Field(ge=0, lt=1 << 48)]
Waypoint = Annotated[int, Field(ge=1, le=MAX_WAYPOINT)]
Amount = Union[int, float]


class Record:
    __pydantic_config__ = ConfigDict(extra="forbid")

    def check(self, name: str) -> None:
        """ValueError if a record that has the right types makes no sense under this name."""


@dataclass(frozen=True)
class SwitchRecord(Record):
    max_meters: Number
    masks_ports: bool
    speeds: dict[Number, Size]
    peers: dict[Number, tuple[SwitchName, Number]]
    bridged: list[Number] = field(default_factory=list)
    blocked: list[Number] = field(default_factory=list)
    has_groups: bool = False
    trunks: list[Number] = field(default_factory=list)
    """The ports that have led to a switch, and have no link now."""

    def check(self, name: str) -> None:
        _require(re.fullmatch(_SWITCH, name), "that is no switch's name")
        _require(self.peers.keys() <= self.speeds.keys(), "a link is on no port")


@dataclass(frozen=True)
class HostRecord(Record):
    switch: SwitchName
    port: Number
    capacity: Size
    bandwidth: Optional[Size]


@dataclass(frozen=True)
class DrainedRecord(Record):
    """It has a host's name, and outlasts the host's own record."""


@dataclass(frozen=True)
class StationRecord(Record):
    """Its name is made from its MAC, in hexadecimal, by `scoped`."""

    switch: SwitchName
    port: Number
    senders: list[str]
    """The switches from which traffic has been sent to it."""

    def check(self, name: str) -> None:
        _require(re.fullmatch("[0-9a-f]{12}", unscoped(name)[0]), "that is no MAC")


@dataclass(frozen=True)
class EndpointRecord(Record):
    """Its name is made from its address by `scoped`."""

    switch: SwitchName
    port: Number
    mac: Mac
    senders: list[str] = field(default_factory=list)
    """Since format 2 its station has these."""

    def check(self, name: str) -> None:
        ip = unscoped(name)[0]
        _require(str(ip_address(ip)) == ip, "that is no address")


@dataclass(frozen=True)
class CountersRecord(Record):
    """What the rules, meters and instances that a chain no longer has had counted."""

    number: Waypoint
    chain: dict[str, Size]
    functions: list[dict[str, Size]]


@dataclass(frozen=True)
class _Function(Record):
    type: str
    cpu: Amount
    bandwidth: Optional[Amount]
    params: dict[str, Any]


@dataclass(frozen=True)
class _Match(Record):
    protocol: Union[Annotated[int, Field(ge=0, le=255)], str, None]
    source_port: Union[int, str, None]
    destination_port: Union[int, str, None]
    dscp: Optional[Annotated[int, Field(ge=0, le=63)]]
    source: Optional[str]
    destination: Optional[str]


@dataclass(frozen=True)
class _Request(Record):
    name: str
    source: str
    destination: str
    functions: Annotated[list[_Function], Field(min_length=1)]
    bandwidth: Amount
    match: Optional[_Match]
    priority: Annotated[int, Field(ge=-10_000, le=10_000)]
    symmetric: bool
    max_delay: Optional[Amount]
    on_failure: Literal["drop", "bypass"]
    algorithm: Optional[str]
    vlan: Optional[Annotated[int, Field(ge=1, le=4094)]] = None
    movable: Optional[bool] = None
    make_room: Optional[bool] = None

    @cached_property
    def revived(self) -> Request:
        """The request as it was accepted, without today's checks."""
        functions = [FunctionRequest.model_construct(**vars(each)) for each in self.functions]
        match = self.match and MatchFields.model_construct(**vars(self.match))
        return Request.model_construct(**{**vars(self), "functions": functions, "match": match})


@dataclass(frozen=True)
class _End(Record):
    switch: SwitchName
    port: Number
    mac: Mac
    masks_ports: bool


@dataclass(frozen=True)
class _Route(Record):
    lane: Annotated[int, Field(ge=0, le=1)]
    hosts: tuple[str, ...]
    instances: tuple[Waypoint, ...]
    legs: tuple[tuple[tuple[SwitchName, Number, Number], ...], ...]
    """Switch, input port and output port."""
    policers: tuple[tuple[Size, bool, SwitchName, Number], ...]
    """Leg, whether it is for the way back, switch and meter."""
    policed: bool
    usage: tuple[
        dict[str, Size], dict[Annotated[str, Field(pattern=f"^{_SWITCH}:[0-9]+[<>]$")], Size]
    ]
    """Cpu by host, and bandwidth by link."""
    appliances: tuple[Size, ...] = ()
    ungrouped: Optional[tuple[SwitchName, ...]] = None
    """None stands for all of its switches."""

    def revive(self) -> Route:
        legs = tuple(tuple(map(Hop._make, leg)) for leg in self.legs)
        policers = tuple(map(Policer._make, self.policers))
        ungrouped = self.ungrouped
        if ungrouped is None:
            ungrouped = tuple(dict.fromkeys(hop.switch for leg in legs for hop in leg))
        return Route(
            self.lane,
            self.hosts,
            self.instances,
            legs,
            policers,
            self.policed,
            Usage(*self.usage),
            self.appliances,
            ungrouped,
        )


@dataclass(frozen=True)
class ChainRecord(Record):
    number: Waypoint
    request: _Request
    algorithm: str
    ends: tuple[_End, _End]
    route: Optional[_Route]
    reason: Optional[str] = None
    optimal: Optional[bool] = None

    @classmethod
    def of(cls, version: Version) -> ChainRecord:
        request, route = version.request, version.route
        asked = _declared(_Request, request)
        asked["functions"] = [_Function(**_declared(_Function, f)) for f in request.functions]
        asked["match"] = request.match and _Match(**_declared(_Match, request.match))
        return cls(
            version.number,
            _Request(**asked),
            version.algorithm,
            (_End(*version.ends[0]), _End(*version.ends[1])),
            _Route(**_declared(_Route, route)) if route else None,
            version.reason,
            version.optimal,
        )

    def revive(self) -> Version:
        ends = End(**vars(self.ends[0])), End(**vars(self.ends[1]))
        request, route = self.request.revived, self.route.revive() if self.route else None
        return Version(self.number, request, self.algorithm, ends, route, self.reason, self.optimal)

    def check(self, name: str) -> None:
        request = self.request.revived
        _require(name == request.name, "it holds a chain of another name")
        sizes = [*request.leg_bandwidths, *(f.cpu for f in request.functions)]
        _require(all(1e-6 <= size <= 1e12 for size in sizes), "a bandwidth or cpu is out of range")
        _require(0 <= (request.max_delay or 0) <= 1e12, "max_delay is out of range")
        addresses = [request.source, request.destination, *request.nat_addresses]
        families = {_family(address) for address in addresses}
        match = request.matches[0]
        families |= {match.source.version, match.destination.version}
        _require(len(families) == 1, "it mixes IPv4 and IPv6")
        for low, high in {match.source_ports, match.destination_ports} - {ALL_PORTS}:
            _require(low <= high <= 65535 and match.protocol in WITH_PORTS, "its ports are wrong")
        if route := self.route:
            places, count = (None, *route.hosts, None), len(request.functions)
            _require(
                len(route.hosts) == len(route.instances) == len(route.legs) - 1 == count
                and all(
                    bool(leg) == (places[at] != places[at + 1] or at in route.appliances)
                    for at, leg in enumerate(route.legs)
                )
                and all(at < count for at in route.appliances)
                and all(leg <= count for leg, *_ in route.policers),
                "its route does not fit its functions",
            )


@lru_cache(maxsize=4096)
def _family(address: str) -> int:
    return ip_address(address).version


def scoped(name: str, vlan: int) -> str:
    return f"{name}@{vlan}" if vlan else name


def unscoped(text: str) -> tuple[str, int]:
    name, _, vlan = text.partition("@")
    _require(0 <= int(vlan or 0) < 4096, "that is no VLAN")
    return name, int(vlan or 0)


def _declared(kind: Any, source: object) -> dict[str, Any]:
    return {name: getattr(source, name) for name in kind.__dataclass_fields__}


def _require(condition: object, otherwise: str) -> None:
    if not condition:
        raise ValueError(otherwise)
