"""A chain at one time, down to its ports. Its rules and instances follow from this alone."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from ncp_ryu.model.ledger import Usage
from ncp_ryu.model.placement import Placement
from ncp_ryu.model.request import Request


class Address(NamedTuple):
    """An IP address on a VLAN. The same one on another VLAN is another machine's."""

    ip: str
    vlan: int = 0

    def __str__(self) -> str:
        return f"{self.ip} on VLAN {self.vlan}" if self.vlan else self.ip

    @property
    def is_link_local(self) -> bool:
        """Every interface gives itself such an address, even one that is a switch's port."""
        return self.ip.startswith(("fe80:", "169.254."))

    def as_json(self) -> dict[str, object]:
        return self._asdict() if self.vlan else {"ip": self.ip}


def addresses(request: Request) -> tuple[Address, Address]:
    """Of the source and the destination."""
    vlan = request.vlan or 0
    return Address(request.source, vlan), Address(request.destination, vlan)


def nat_addresses(request: Request) -> list[Address]:
    return [Address(ip, request.vlan or 0) for ip in request.nat_addresses]


class End(NamedTuple):
    """Where one of a chain's endpoints is, or last was."""

    switch: str
    port: int
    mac: int
    masks_ports: bool

    @property
    def place(self) -> tuple[str, int]:
        return self.switch, self.port


class Hop(NamedTuple):
    switch: str
    in_port: int
    out_port: int


Place = tuple[str, int]
"""A switch, and one of its ports."""
Detour = tuple[Hop, ...]
"""A way round a link. Its first input and its last output are the ports of that link."""


def reverse(hops: tuple[Hop, ...]) -> tuple[Hop, ...]:
    return tuple(Hop(hop.switch, hop.out_port, hop.in_port) for hop in hops[::-1])


class Policer(NamedTuple):
    """The meter at the start of a leg, in one direction."""

    leg: int
    backward: bool
    switch: str
    meter: int


@dataclass(frozen=True)
class Route:
    """A placement, down to ports and instance numbers. A leg inside a host has no hops."""

    lane: int
    hosts: tuple[str, ...]
    instances: tuple[int, ...]
    legs: tuple[tuple[Hop, ...], ...]
    policers: tuple[Policer, ...]
    policed: bool
    """False if a switch had no meter for one of the policers that the chain needs."""
    usage: Usage
    appliances: tuple[int, ...] = ()
    """The positions of the functions that are on appliances. Those have numbers, but no agent."""
    ungrouped: tuple[str, ...] = ()
    """The switches that had no groups for it. They send its packets straight to their ports."""

    @cached_property
    def switches(self) -> list[str]:
        return list(dict.fromkeys(hop.switch for leg in self.legs for hop in leg))

    @property
    def placement(self) -> Placement:
        legs = (tuple(f"{hop.switch}:{hop.out_port}>" for hop in leg[:-1]) for leg in self.legs)
        return Placement(self.hosts, tuple(legs))

    @property
    def on_agents(self) -> list[tuple[int, str, int]]:
        """The position, host and number of each instance that an agent runs."""
        instances = enumerate(zip(self.hosts, self.instances))
        return [(at, host, number) for at, (host, number) in instances if at not in self.appliances]

    def hops(self, leg: int, backward: bool) -> tuple[Hop, ...]:
        """A leg as the packets of one direction cross it."""
        return reverse(self.legs[leg]) if backward else self.legs[leg]

    def links(self, backward: bool = False) -> Iterator[tuple[Place, Place]]:
        """The ports by which packets leave a switch and reach the next."""
        for leg in self.legs:
            for a, b in zip(leg, leg[1:]):
                ends = (a.switch, a.out_port), (b.switch, b.in_port)
                yield ends[::-1] if backward else ends


@dataclass(frozen=True, eq=False)
class Version:
    """A chain that is down has no route, and `reason` says why."""

    number: int
    request: Request
    algorithm: str
    ends: tuple[End, End]
    route: Route | None
    reason: str | None = None
    optimal: bool | None = None
    """Whether the solver that placed it proved the placement best."""

    @property
    def directions(self) -> tuple[bool, ...]:
        """For each direction in which it carries packets, whether that is backward."""
        return (False, True) if self.request.symmetric else (False,)


def twins(old: Request, new: Request) -> dict[int, int]:
    """For each position in `new` with a function that `old` has too, its position there."""
    before, after = ([(f.type, f.params) for f in each.functions] for each in (old, new))
    found = {at: at for at, (a, b) in enumerate(zip(before, after)) if a == b}
    for at, kind in enumerate(after):
        spare = [
            was for was, each in enumerate(before) if each == kind and was not in found.values()
        ]
        if at not in found and spare:
            found[at] = spare[0]
    return found
