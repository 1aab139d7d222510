"""The shapes of the methods' results, for the OpenAPI document. Tests hold the two together."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Optional, Union

from pydantic import BaseModel, ConfigDict, Field

from ncp_ryu.model.request import Request

Mbps = Annotated[float, Field(description="Mb/s")]
Ms = Annotated[float, Field(description="ms")]


class Result(BaseModel):
    model_config = ConfigDict(extra="allow")  # later releases may add fields


class PlacedFunction(Result):
    type: str
    cpu: float
    host: Optional[str]


class Leg(Result):
    path: list[str]
    bandwidth: Mbps


class Move(Result):
    """A chain as a move leaves it."""

    name: str
    functions: list[PlacedFunction]
    legs: list[Leg]


class UnreadableRequest(Result):
    """All that is known of a stored chain whose record cannot be read."""

    name: str
    source: None
    destination: None


class Chain(Result):
    name: str
    state: Literal["active", "pending", "down", "planned", "deleted"]
    reason: Optional[str] = None
    algorithm: str
    optimal: Optional[bool] = None
    request: Union[Request, UnreadableRequest]
    functions: list[PlacedFunction]
    legs: list[Leg]
    delay: Optional[Ms]
    mtu: Optional[int]
    enforced: bool
    protected: Annotated[bool, Field(description="Each link that it crosses has a detour ready.")]
    on_detour: Annotated[bool, Field(description="A link is down, and a detour carries it.")]
    moves: Optional[list[Move]] = None


class FunctionStats(Result):
    type: str
    host: Optional[str]
    packets: Optional[int]
    bytes: Optional[int]
    dropped: Optional[int]
    cpu_seconds: Optional[float] = None
    throttled_seconds: Optional[float] = None


class Stats(Result):
    name: str
    packets: int
    bytes: int
    dropped: int
    policed: int
    guarded: int
    functions: list[FunctionStats]


class SwitchHop(Result):
    switch: str
    in_port: int
    detour: Optional[bool] = None


class FunctionHop(Result):
    function: str
    position: int
    host: str


class Trace(Result):
    name: str
    ok: bool
    hops: list[Union[SwitchHop, FunctionHop]]
    reason: Optional[str]
    dropped_by: Optional[int]
    probe: Optional[dict[str, Any]]


class Log(Result):
    log: str


class Switch(Result):
    name: str
    dpid: int
    label: Optional[str] = None
    meters: bool


class Link(Result):
    source: str
    source_port: int
    target: str
    target_port: int
    bandwidth: Mbps
    reserved: Mbps
    delay: Ms


class Host(Result):
    name: str
    switch: str
    port: int
    capacity: float
    used: float
    bandwidth: Mbps
    mtu: Optional[int]
    ports: Optional[list[int]] = None
    types: list[str]


class Endpoint(Result):
    name: Optional[str] = None
    ip: str
    vlan: Optional[int] = None
    mac: str
    switch: str
    port: int


class Avoided(Result):
    kind: Literal["host", "switch"]
    name: str
    reason: str
    seconds: int


class Network(Result):
    switches: list[Switch]
    links: list[Link]
    hosts: list[Host]
    endpoints: list[Endpoint]
    avoided: list[Avoided]
    names: dict[str, str]
    drained: list[str]
    warnings: list[str]
    objective: float


class Repacked(Result):
    moves: list[Move]
    objective_before: float
    objective: float
    emptied: list[str]


class HostState(Result):
    name: str
    drained: bool
    moves: Optional[list[Move]] = None


class ErrorData(Result):
    reason: str
    field: Optional[str] = None
    chain: Optional[str] = None


class Error(Result):
    message: str
    reason: str
    data: ErrorData


class Refused(Result):
    error: Error


RESULTS: dict[str, Any] = {
    **{f"chain.{verb}": Chain for verb in ("create", "plan", "get", "update", "delete")},
    "chain.list": list[Chain],
    "chain.stats": Stats,
    "chain.trace": Trace,
    "chain.log": Log,
    "network.get": Network,
    "network.repack": Repacked,
    "host.drain": HostState,
    "host.resume": HostState,
}
