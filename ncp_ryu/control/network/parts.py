"""Switches, their ports and compute hosts, as the controller knows them.

Only `Topology` writes to these.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum

from ncp_ryu.control.base.loop import Timer
from ncp_ryu.control.base.rules import Channel
from ncp_ryu.control.base.version import Address
from ncp_ryu.model.config import Appliance
from ncp_ryu.model.network import Site


class Muted(IntEnum):
    """What a switch keeps from the controller, of all that one port sends."""

    NOTHING = 0
    ALL_BUT_PROBES = 1
    ALL = 2


@dataclass(eq=False)
class Switch:
    dpid: int
    name: str
    ports: dict[int, Port] = field(default_factory=dict, repr=False)
    """Only the ports that are up."""
    max_meters: int = 0
    masks_ports: bool = False
    has_groups: bool = False
    channel: Channel | None = None
    """Set while the switch is ready."""
    avoided: bool = False
    timer: Timer = field(default_factory=Timer)


@dataclass(eq=False)
class Port:
    switch: Switch
    number: int
    speed: int
    trunk: bool = False
    """It has led to a switch since it came up, so no machine is learned on it."""
    peer: Port | None = field(default=None, repr=False)
    confirmed: bool = False
    """Whether the link to `peer` is ready."""
    bridged: bool = False
    """Whether an ordinary switch lies in that link."""
    blocked: bool = False
    """It leads to a segment that another of our ports serves, and so carries only probes."""
    appliance: bool = False
    """The config gives it to an appliance, so it is never a link and has no endpoints."""
    host: ComputeHost | None = field(default=None, repr=False)
    endpoints: dict[Address, None] = field(default_factory=dict)
    """Addresses, the longest unchecked first."""
    muted: Muted = Muted.NOTHING
    link_mtu: int | None = None
    """Of the link to `peer`, once that is measured."""

    def __str__(self) -> str:
        return f"{self.switch.name}:{self.number}"

    def __lt__(self, other: Port) -> bool:
        return (self.switch.dpid, self.number) < (other.switch.dpid, other.number)

    @property
    def up(self) -> bool:
        return self.switch.ports.get(self.number) is self

    @property
    def is_edge(self) -> bool:
        """Whether machines are served by it."""
        return self.up and not (self.trunk or self.blocked or self.appliance)

    @property
    def place(self) -> tuple[str, int]:
        return self.switch.name, self.number

    @property
    def mtu(self) -> int | None:
        """None for an endpoint's port: OpenFlow does not tell."""
        return self.host.mtu if self.host else self.link_mtu

    @property
    def site(self) -> Site:
        return Site(self.switch.name, f"{self}<")

    @property
    def out(self) -> str:
        """The ledger's id for the link that leaves by this port."""
        return f"{self}>"


@dataclass(eq=False)
class ComputeHost:
    name: str
    capacity: int
    bandwidth: int | None
    types: frozenset[str] = frozenset()
    appliance: Appliance | None = None
    mtu: int | None = None
    port: Port | None = None
    """Of an appliance, the first of its two."""
    key: bytes | None = None
    """What its agent signs LLDP with. Set while the agent is connected."""
    confirmed: bool = False
    timer: Timer = field(default_factory=Timer)
