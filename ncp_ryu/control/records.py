"""Everything that outlives the controller. These classes are the stored format: see store.py."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Optional

from ncp_ryu.model.ledger import Usage
from ncp_ryu.model.request import Request


@dataclass(frozen=True)
class SwitchRecord:
    max_meters: int
    masks_ports: bool
    speeds: dict[int, int]
    peers: dict[int, tuple[str, int]]


@dataclass(frozen=True)
class HostRecord:
    switch: str
    port: int
    capacity: int
    bandwidth: Optional[int]


@dataclass(frozen=True)
class EndpointRecord:
    switch: str
    port: int
    mac: int
    senders: list[str]
    """The switches from which traffic has been sent to it."""


@dataclass(frozen=True)
class End:
    """Where one of a chain's endpoints is, or last was."""

    switch: str
    port: int
    mac: int
    masks_ports: bool


class Hop(NamedTuple):
    switch: str
    in_port: int
    out_port: int


class Policer(NamedTuple):
    """The meter at the start of a leg, in one direction."""

    leg: int
    backward: bool
    switch: str
    meter: int


@dataclass(frozen=True)
class Route:
    """A placement, down to ports and instance numbers. A leg inside one host has no hops."""

    lane: int
    hosts: tuple[str, ...]
    instances: tuple[int, ...]
    legs: tuple[tuple[Hop, ...], ...]
    policers: tuple[Policer, ...]
    policed: bool
    """False if a switch had no meter for one of the policers that the chain needs."""
    usage: Usage

    @property
    def switches(self) -> list[str]:
        return list(dict.fromkeys(hop.switch for leg in self.legs for hop in leg))


@dataclass(frozen=True)
class Version:
    """A chain at one time. Its rules and instances follow from this alone.

    A chain that is down has no route, and `reason` says why.
    """

    number: int
    request: Request
    algorithm: str
    ends: tuple[End, End]
    route: Optional[Route]
    reason: Optional[str] = None
