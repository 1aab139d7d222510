"""Flow rules, meters and groups as plain values, and the connection to a switch that takes them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from enum import IntEnum
from typing import NamedTuple, Protocol, Union

from ncp_ryu.control.base.loop import Future

IN_PORT, TABLE, CONTROLLER = 0xFFFFFFF8, 0xFFFFFFF9, 0xFFFFFFFD
FAILOVER = 1 << 32
"""Added to a port in a rule's output: send by that port's `Group`."""
GROUP_PORTS = range(1, 0xFF00)
PUSH, POP = 1, -1
VLAN_PRESENT = 0x1000
TAP_TAG = 1 << 32
"""Marks the rules that copy a trace's probe to us. No chain has this number."""
GUARD_TAG = 1 << 24
"""Added to a chain's number on its guards."""
RETURN_TAG = GUARD_TAG
"""Added to a function's number on the rule that takes its packets back from an appliance."""

Value = Union[int, tuple[int, int]]
"""A field's value, or its (value, mask). Addresses are numbers too."""
Fields = tuple[tuple[str, Value], ...]


class Table(IntEnum):
    ADMIT = 0
    STEER = 1
    CLASSIFY = 2
    FORWARD = 3
    PUNT = 4
    FLOOD = 5


def fields(**values: Value) -> Fields:
    """A match, by OpenFlow's field names, in the one order that makes equal matches equal."""
    return tuple(sorted(values.items()))


def on_vlan(vlan: int) -> Value:
    """The value of `vlan_vid`. VLAN 0 has the frames with no tag, and those tagged with 0."""
    return VLAN_PRESENT | vlan if vlan else (0, 0xFFF)


def to_ports(ports: tuple[int, ...]) -> int | tuple[int, ...] | None:
    """A rule's `output`: None for no port, a number for one, and a tuple for several."""
    return ports if len(ports) > 1 else ports[0] if ports else None


class Rule(NamedTuple):
    """Meter, push or pop a VLAN tag, set fields, output, go to a table. With none it drops.

    `tag` is the low part of the cookie. Entries and guards have their chain's number in it.
    """

    table: int
    priority: int
    match: Fields
    output: int | tuple[int, ...] | None = None
    """A port, or two or more."""
    goto: int | None = None
    meter: int | None = None
    rewrite: Fields = ()
    tag: int = 0
    vlan: int = 0

    @property
    def key(self) -> Hashable:
        return self[:3]


class Meter(NamedTuple):
    id: int
    kbps: int
    burst_kbits: int

    @property
    def key(self) -> Hashable:
        return self.id

    @classmethod
    def limiting(cls, meter_id: int, bits_per_second: int) -> Meter:
        """A third of a second of burst lets TCP fill the rate; ten packets let it start."""
        kbps = min(max(1, -(-bits_per_second // 1000)), 0xFFFFFFFF)
        return cls(meter_id, kbps, min(max(kbps // 3, 128), 1_000_000))


class Group(NamedTuple):
    """A port's fast-failover group. It sends by the port while that is up.

    Otherwise it hands the packet back to the first table, as if it had come in by that port, with
    `labels.BOUNCED` as its source. A bucket can have no meter, but the rule that takes over can.

    Each bucket must watch something, so the second watches group 0, which is always live.
    """

    port: int
    intact: bool = True
    """False for one that was read from a switch, and is not as we write it."""

    @property
    def key(self) -> Hashable:
        return f"group {self.port}"


Item = Union[Rule, Meter, Group]
Placed = tuple[str, Item]
"""A rule, meter or group, with the name of its switch."""


class Change(NamedTuple):
    """What a switch has under some key, and what it should have."""

    old: Item | None
    new: Item | None


class Counted(NamedTuple):
    rule: Rule
    packets: int
    bytes: int


class Metered(NamedTuple):
    passed_bytes: int
    dropped_packets: int


class ForeignRule(NamedTuple):
    """A rule that is not ours. A field of its match that we cannot judge matches everything."""

    table: int
    priority: int
    match: Fields
    text: str

    @property
    def key(self) -> Hashable:
        return self[:3]


def port_meter_ids(max_meters: int) -> range:
    """The upper half of a switch's meter ids is ours. Its first quarter goes by port number.

    No port has the number 0, so that meter is for floods.
    """
    return range(max_meters // 2 + 1, max_meters // 2 + 1 + max_meters // 8)


def chain_meter_ids(max_meters: int) -> range:
    return range(port_meter_ids(max_meters).stop, max_meters + 1)


class Channel(Protocol):
    """One connection to a switch. No call blocks; futures are refused when it closes."""

    ports: dict[int, int]
    """The speed in bit/s of each port that is up."""
    max_meters: int
    offers_groups: bool
    closed: bool
    title: str
    """What the switch calls itself, and where it connects from."""

    def apply(self, changes: Sequence[Change]) -> Future[dict[Hashable, str]]:
        """Send changes in order, then a barrier. Gives the switch's complaint for each bad key."""

    def barrier(self) -> Future[None]: ...

    def read_rules(self) -> Future[tuple[list[Rule], list[ForeignRule]]]: ...

    def read_counters(self, number: int) -> Future[list[Counted]]:
        """The rules that have a chain's or a function's number in their tag."""

    def read_rule(self, rule: Rule) -> Future[Counted | None]:
        """What the switch has of ours under this rule's key."""

    def count_rules(self) -> Future[int]:
        """Ours and others' together."""

    def read_meters(self) -> Future[list[Meter]]:
        """Our meters."""

    def read_groups(self) -> Future[list[Group]]:
        """Our groups."""

    def read_meter(self, meter_id: int) -> Future[Metered]: ...

    def send_frame(self, frame: bytes, ports: Iterable[int], in_port: int = CONTROLLER) -> None: ...

    def close(self, why: str) -> None: ...
