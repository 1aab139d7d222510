"""A chain request, checked and put in one spelling, so that equal requests compare equal."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, Literal, Optional, Union

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    ValidationInfo,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from ncp_ryu.errors import Refusal, brief
from ncp_ryu.model.match import IPV6_EXTENSIONS, PROTOCOLS, WITH_PORTS, Match, port_range, prefix
from ncp_ryu.model.network import Site
from ncp_ryu.model.placement import Demand, Function
from ncp_ryu.model.schema import (
    Address,
    Amount,
    AmountOrZero,
    Bandwidth,
    Name,
    PrefixText,
    Schema,
    Word,
    lower,
    parse,
)
from ncp_ryu.model.units import amount

MAX_FUNCTIONS = 32
MAX_PRIORITY = 10_000
MAX_PARAMS = 64 * 1024


def _protocol(value: object) -> int | str:
    value = lower(value)
    if isinstance(value, str) and value in PROTOCOLS:
        return value
    if not re.fullmatch(r"[0-9]{1,3}", str(value)) or int(str(value)) > 255:
        raise ValueError(f"must be {', '.join(PROTOCOLS)} or a number to 255, not {brief(value)}")
    number = int(str(value))
    return next((name for name in PROTOCOLS if PROTOCOLS[name] == number), number)


def _ports(value: object) -> int | str:
    found = re.fullmatch(r" *([0-9]{1,5}) *(?:- *([0-9]{1,5}) *)?", str(value))
    low, high = (int(found[1]), int(found[2] or found[1])) if found else (1, 0)
    if not low <= high <= 65535:
        raise ValueError(f"must be a port to 65535 or a range 'low-high', not {brief(value)}")
    return low if low == high else f"{low}-{high}"


def _pattern(text: str) -> str:
    if not 1 <= len(text.encode()) <= 128:
        raise ValueError("must be 1 to 128 bytes long")
    return text


def _integer_or(maximum: int, text: dict[str, Any]) -> WithJsonSchema:
    number = {"type": "integer", "minimum": 0, "maximum": maximum}
    return WithJsonSchema({"anyOf": [number, {"type": "string", **text}]})


Protocol = Annotated[
    Union[int, str], PlainValidator(_protocol), _integer_or(255, {"enum": list(PROTOCOLS)})
]
PortRange = Annotated[
    Union[int, str], PlainValidator(_ports), _integer_or(65535, {"pattern": "^[0-9]+-[0-9]+$"})
]
Action = Annotated[Literal["accept", "drop"], BeforeValidator(lower)]


class MatchFields(Schema):
    protocol: Optional[Protocol] = None
    source_port: Optional[PortRange] = None
    destination_port: Optional[PortRange] = None
    dscp: Optional[Annotated[int, Field(ge=0, le=63)]] = None
    source: Optional[PrefixText] = None
    destination: Optional[PrefixText] = None

    @property
    def has_ports(self) -> bool:
        return self.source_port is not None or self.destination_port is not None

    def packets(self, source: str, destination: str) -> Match:
        """What these fields match. The addresses or prefixes given stand in for absent ones."""
        protocol = self.protocol
        if isinstance(protocol, str):
            protocol = PROTOCOLS["icmpv6" if protocol == "icmp" and ":" in source else protocol]
        return Match(
            prefix(self.source or source),
            prefix(self.destination or destination),
            protocol,
            port_range(self.source_port),
            port_range(self.destination_port),
            self.dscp,
        )

    @model_validator(mode="after")
    def _possible(self) -> MatchFields:
        if self.has_ports and self.protocol not in (None, *WITH_PORTS.values()):
            raise ValueError(f"the protocol {self.protocol} has no ports")
        if self.source and self.destination and (":" in self.source) != (":" in self.destination):
            raise ValueError("source and destination must both be IPv4 or both be IPv6")
        return self


class FirewallRule(MatchFields):
    action: Action


class MonitorParams(Schema):
    pass


class FirewallParams(Schema):
    rules: Annotated[list[FirewallRule], Field(max_length=500)] = []
    default: Action = "accept"


class NatParams(Schema):
    address: Address


class DpiParams(Schema):
    patterns: Annotated[
        list[Annotated[str, AfterValidator(_pattern)]], Field(min_length=1, max_length=64)
    ]


class RatelimitParams(Schema):
    rate: Bandwidth


BUILT_IN: dict[str, type[Schema]] = {
    "monitor": MonitorParams,
    "firewall": FirewallParams,
    "nat": NatParams,
    "dpi": DpiParams,
    "ratelimit": RatelimitParams,
}
STATELESS = ("monitor", "dpi", "ratelimit")


class FunctionSize(Schema):
    """What placement needs to know of a function."""

    type: Word
    cpu: Amount = 1
    bandwidth: Optional[Bandwidth] = None


class FunctionRequest(FunctionSize):
    params: dict[str, Any] = Field(default={}, validate_default=True)

    @field_validator("params")
    @classmethod
    def _suit_the_type(cls, params: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        if schema := BUILT_IN.get(info.data.get("type", "")):
            try:
                return parse(schema, params).as_json()
            except Refusal as refusal:
                raise ValueError(refusal.message) from None
        if len(json.dumps(params, allow_nan=False)) > MAX_PARAMS:
            raise ValueError("must be at most 64 KiB of JSON")
        return params


def with_addresses(request: object, names: Mapping[str, str]) -> object:
    """A request as it was given, but with addresses for the endpoints that it calls by name."""
    if not isinstance(request, dict) or not names:
        return request
    ends = [key for key in request if str(key).strip().lower() in ("source", "destination")]
    named = {
        key: names[request[key]]
        for key in ends
        if isinstance(request[key], str) and request[key] in names
    }
    return {**request, **named}


class Request(Schema):
    """A chain of functions that traffic from one endpoint to another must cross."""

    name: Name
    source: Address
    destination: Address
    functions: Annotated[list[FunctionRequest], Field(min_length=1, max_length=MAX_FUNCTIONS)]
    bandwidth: Bandwidth
    match: Optional[MatchFields] = None
    vlan: Optional[Annotated[int, Field(ge=1, le=4094)]] = None
    priority: Annotated[int, Field(ge=-MAX_PRIORITY, le=MAX_PRIORITY)] = 0
    symmetric: bool = Field(default=False, validate_default=True)
    max_delay: Optional[AmountOrZero] = None
    on_failure: Annotated[Literal["drop", "bypass"], BeforeValidator(lower)] = "drop"
    algorithm: Optional[Word] = None
    movable: Optional[bool] = None
    make_room: Optional[bool] = None

    @field_validator("symmetric")
    @classmethod
    def _nat_needs_replies(cls, symmetric: bool, info: ValidationInfo) -> bool:
        return symmetric or any(f.type == "nat" for f in info.data.get("functions", ()))

    @model_validator(mode="after")
    def _consistent(self) -> Request:
        fields = self.match or MatchFields()
        if self.source == self.destination:
            raise ValueError(f"source and destination are both {self.source}")
        if fields.has_ports and fields.protocol is None:
            raise ValueError("match: a port needs a protocol: tcp, udp or sctp")
        for address in (self.destination, fields.source, fields.destination, *self.nat_addresses):
            if address and (":" in address) != (":" in self.source):
                raise ValueError(f"{self.source} and {address} must both be IPv4 or both be IPv6")
        if fields.protocol == "icmpv6" and ":" not in self.source:
            raise ValueError("match: icmpv6 needs IPv6 endpoints")
        if fields.protocol in IPV6_EXTENSIONS and ":" in self.source:
            raise ValueError(
                f"match: protocol {fields.protocol} is an IPv6 extension header, which switches "
                "skip; name the protocol that follows it"
            )
        return self

    @property
    def pinned(self) -> frozenset[int]:
        """The positions of the functions that would lose state by moving, and so stay."""
        kinds = () if self.movable else (function.type for function in self.functions)
        return frozenset(at for at, kind in enumerate(kinds) if kind not in STATELESS)

    @property
    def nat_addresses(self) -> list[str]:
        return [f.params["address"] for f in self.functions if f.type == "nat"]

    @cached_property
    def matches(self) -> tuple[Match, ...]:
        """The packets that enter at the source, then if symmetric those at the destination."""
        forward = (self.match or MatchFields()).packets(self.source, self.destination)
        if not self.symmetric:
            return (forward,)
        nats = self.nat_addresses
        return forward, forward.replies(prefix(nats[-1]) if nats else None)

    @property
    def leg_bandwidths(self) -> list[float]:
        return [self.bandwidth, *(f.bandwidth or self.bandwidth for f in self.functions)]

    def demand(self, source: Site, destination: Site) -> Demand:
        return Demand(
            tuple(Function(f.type, amount(f.cpu)) for f in self.functions),
            tuple(map(amount, self.leg_bandwidths)),
            source,
            destination,
            self.symmetric,
            None if self.max_delay is None else amount(self.max_delay),
        )
