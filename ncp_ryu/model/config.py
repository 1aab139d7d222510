"""The controller's config file: what LLDP cannot tell."""

from __future__ import annotations

import re
from functools import cached_property
from typing import Annotated, Optional

from pydantic import BeforeValidator, Field, field_validator, model_validator

from ncp_ryu.errors import brief
from ncp_ryu.model.request import BUILT_IN
from ncp_ryu.model.schema import (
    Address,
    Amount,
    AmountOrZero,
    Bandwidth,
    Name,
    PrefixText,
    Schema,
    Word,
)


def _switch(value: object) -> str:
    found = re.fullmatch(r"[sS]([0-9]{1,20})", str(value).strip())
    if not found:
        raise ValueError(
            f"must be 's' and a datapath id in decimal, such as s1, not {brief(value)}"
        )
    return f"s{int(found[1])}"


Switch = Annotated[str, BeforeValidator(_switch)]
PortNumber = Annotated[int, Field(ge=1, lt=1 << 32)]


class Edge(Schema):
    """Both directions of the links between two switches. A port picks one of parallel links."""

    source: Switch
    target: Switch
    source_port: Optional[int] = None
    target_port: Optional[int] = None
    bandwidth: Optional[Bandwidth] = None
    delay: AmountOrZero = 0

    @property
    def ends(self) -> frozenset[tuple[str, int | None]]:
        return frozenset([(self.source, self.source_port), (self.target, self.target_port)])


class PortSpeed(Schema):
    """The true speed of a port, whatever its switch reports."""

    switch: Switch
    port: PortNumber
    bandwidth: Bandwidth


class Appliance(Schema):
    """A transparent device on two ports of a switch. Forward traffic goes into the first."""

    name: Name
    type: Word
    capacity: Amount
    switch: Switch
    ports: Annotated[list[PortNumber], Field(min_length=2, max_length=2)]

    @field_validator("type")
    @classmethod
    def _needs_no_params(cls, kind: str) -> str:
        if kind in BUILT_IN and any(f.is_required() for f in BUILT_IN[kind].model_fields.values()):
            raise ValueError(f"{kind} needs params, which an appliance cannot be given; rename it")
        return kind


class Config(Schema):
    algorithm: Word = "mini"
    make_room: bool = False
    cache_lag: AmountOrZero = 15
    default_bandwidth: Optional[Bandwidth] = None
    default_forwarding: bool = True
    endpoints_per_port: Annotated[int, Field(ge=1)] = 64
    edges: list[Edge] = []
    ports: list[PortSpeed] = []
    appliances: list[Appliance] = []
    floating: list[PrefixText] = []
    names: dict[Name, Address] = {}
    labels: dict[Switch, Annotated[str, Field(max_length=100)]] = {}

    @field_validator("cache_lag")
    @classmethod
    def _bearable(cls, ms: float) -> float:
        if ms > 5000:
            raise ValueError(f"is in ms, and must be at most 5000, not {ms:g}")
        return ms

    @model_validator(mode="after")
    def _no_contradiction(self) -> Config:
        for number, edge in enumerate(self.edges):
            last = self._by_ends[edge.ends]
            if (last.bandwidth, last.delay) != (edge.bandwidth, edge.delay):
                raise ValueError(
                    f"edges[{number}]: {edge.source} to {edge.target} is given again with other "
                    "values; tell parallel links apart with source_port"
                )
        for number, each in enumerate(self.ports):
            if self.speeds[each.switch, each.port] != each.bandwidth:
                raise ValueError(
                    f"ports[{number}]: {each.switch}:{each.port} is given again with another speed"
                )
        taken: dict[str, str] = {}
        for number, box in enumerate(self.appliances):
            for what in (f"the name {box.name}", *(f"port {box.switch}:{n}" for n in box.ports)):
                if what in taken:
                    raise ValueError(f"appliances[{number}]: {what} is taken by {taken[what]}")
                taken[what] = box.name
        return self

    @cached_property
    def speeds(self) -> dict[tuple[str, int], float]:
        return {(each.switch, each.port): each.bandwidth for each in self.ports}

    @cached_property
    def _by_ends(self) -> dict[frozenset[tuple[str, int | None]], Edge]:
        return {edge.ends: edge for edge in self.edges}

    def edge(self, a: tuple[str, int], b: tuple[str, int]) -> Edge | None:
        """The most exact entry for the link between two (switch, port) pairs."""
        if not self.edges:
            return None
        any_a, any_b = (a[0], None), (b[0], None)
        for ends in ((a, b), (a, any_b), (any_a, b), (any_a, any_b)):
            if edge := self._by_ends.get(frozenset(ends)):
                return edge
        return None
