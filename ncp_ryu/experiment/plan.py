"""From a simulator's network and trace to a lab, live requests, and the order of events."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from ipaddress import IPv4Address
from itertools import accumulate, count
from typing import Any, NamedTuple, Union

from ncp_ryu.errors import InputError, brief
from ncp_ryu.experiment.faults import Fault
from ncp_ryu.lab.lab import Lab
from ncp_ryu.model.request import BUILT_IN
from ncp_ryu.model.units import LARGEST, ONE, plain
from ncp_ryu.placement import algorithms
from ncp_ryu.study.networks import Graph
from ncp_ryu.study.requests import Arrival
from ncp_ryu.study.simulator import DEFAULT
from ncp_ryu.topologies.networks import Endpoint

MAX_REQUESTS = 50_000
_FIRST_PORT = 10_000
_TWIN = 1000
"""Added to an endpoint's number, for a second endpoint on its switch."""
_NAT_POOL = IPv4Address("10.128.0.0")


class Departure(NamedTuple):
    time: int
    name: str


Event = Union[Arrival, Departure, Fault]


class Algorithm(NamedTuple):
    """`name` is what the controller calls it; None leaves the choice to each request."""

    label: str
    name: str | None
    plugins: str

    @classmethod
    def find(cls, label: str | None, requests: Sequence[Arrival]) -> Algorithm:
        """By its name or the path of its file, as in the simulator."""
        name, paths = algorithms.for_controller(label)
        label = label or "+".join(sorted({each.algorithm or DEFAULT for each in requests}))
        return cls(label, name, paths)


class Plan:
    """What every run of an experiment shares. `traffic` caps the Mb/s of all chains together."""

    def __init__(
        self, graph: Graph, requests: Sequence[Arrival], faults: Sequence[Fault], traffic: float
    ) -> None:
        if not 0 < len(requests) <= MAX_REQUESTS:
            raise InputError(
                f"an experiment takes 1 to {MAX_REQUESTS:,} requests, not {len(requests):,}"
            )
        self.requests = requests
        # Where chains move, a stand-in must have state, as the function that it stands for has.
        self._stand_in = "firewall" if any(each.make_room for each in requests) else "monitor"
        self.events = _in_order(requests, faults)
        self._layout = graph.layout(by_name=True)
        self._switches = graph.switches(by_name=True)
        self._nodes = {int(switch[1:]): node for node, switch in self._switches.items()}
        self._ports = {each.name: port for port, each in enumerate(requests, _FIRST_PORT)}
        self._nat_addresses = (str(_NAT_POOL + number) for number in count(1))
        ends = {end for each in requests for end in self.ends(each)}
        self._layout = self._layout._replace(endpoints=tuple(sorted(ends)))

        # One scale for all algorithms, so it must allow for every request being accepted.
        rates = {each.name: min(each.demand.bandwidths) for each in requests}
        changes = (
            rates[event.name] * (1 if isinstance(event, Arrival) else -1)
            for event in self.events
            if not isinstance(event, Fault)
        )
        self.scale = min(1.0, traffic * ONE / max(accumulate(changes)))

    def lab(self, algorithm: Algorithm, userspace: bool) -> Lab:
        return Lab(
            self._layout,
            userspace=userspace,
            # The simulator has no links to hosts and endpoints, so here they must never fill.
            config={"default_bandwidth": LARGEST},
            # Ties between parallel links go by port, compared as text, where 10 comes before 9.
            first_link_port=10_000,
            environment={"NCP_PLUGINS": algorithm.plugins},
        )

    def ends(self, request: Arrival) -> tuple[Endpoint, Endpoint]:
        source, destination = request.demand.source, request.demand.destination
        if not source or not destination:
            raise InputError(
                f"request {request.name} has no source and destination, which a live chain needs; "
                "give it both, or use `ncp simulate`"
            )
        first, last = self._switches[source.switch], self._switches[destination.switch]
        twin = _TWIN if first == last else 0
        return Endpoint(int(first[1:]), first), Endpoint(int(last[1:]) + twin, last)

    def port(self, request: Arrival) -> int:
        return self._ports[request.name]

    def rate(self, request: Arrival) -> float:
        """The bit/s to offer a chain."""
        return self.scale * min(request.demand.bandwidths)

    def node(self, name: str) -> str:
        """The id of the node that a switch or compute host of the lab stands for."""
        return self._nodes.get(int(name[1:]), name)

    def live(self, request: Arrival, algorithm: Algorithm) -> dict[str, Any]:
        """The request for the controller."""
        demand, port = request.demand, self.port(request)
        source, destination = self.ends(request)
        return {
            "name": request.name,
            "source": source.ip,
            "destination": destination.ip,
            # With one port only, the replies of a symmetric chain would overlap other chains.
            "match": {"protocol": "udp", "source_port": port, "destination_port": port},
            "bandwidth": plain(demand.bandwidths[0]),
            "functions": [
                {
                    "type": function.type if function.type in BUILT_IN else self._stand_in,
                    "cpu": plain(function.cpu),
                    "bandwidth": plain(bandwidth),
                    "params": self._params(function.type, plain(bandwidth)),
                }
                for function, bandwidth in zip(demand.functions, demand.bandwidths[1:])
            ],
            "symmetric": demand.symmetric,
            "max_delay": None if demand.max_delay is None else plain(demand.max_delay),
            "algorithm": algorithm.name or request.algorithm or DEFAULT,
            "movable": not request.pinned,
            "make_room": request.make_room,
        }

    def notes(self) -> Iterator[str]:
        """Where the lab departs from the letter of the requests."""
        labels = {function.type for each in self.requests for function in each.demand.functions}
        if others := sorted(labels - set(BUILT_IN)):
            shown = ", ".join(map(brief, others[:5])) + (" and more" if others[5:] else "")
            yield f"Types that are no built-in function run as {self._stand_in}s: {shown}."
        if loops := [x.name for x in self.requests if x.demand.source == x.demand.destination]:
            yield (
                "A chain from a node to itself runs between two endpoints on that switch: "
                f"{len(loops):,} of the requests, such as {loops[0]}."
            )

    def _params(self, kind: str, bandwidth: float) -> dict[str, Any]:
        """Params that let the experiment's traffic through."""
        if kind == "nat":
            return {"address": next(self._nat_addresses)}
        if kind == "dpi":
            return {"patterns": ["in no packet"]}
        return {"rate": bandwidth} if kind == "ratelimit" else {}


def _in_order(requests: Sequence[Arrival], faults: Sequence[Fault]) -> list[Event]:
    """At one instant: departures, faults, then arrivals in the file's order."""
    keyed: list[tuple[tuple[int, ...], Event]] = [((each.time, 1), each) for each in faults]
    for number, request in enumerate(requests):
        keyed.append(((request.time, 2, number), request))
        if request.duration is not None:
            end = request.time + request.duration
            key = (end, 0) if request.duration else (end, 2, number, 1)  # never before it has come
            keyed.append((key, Departure(end, request.name)))
    return [event for _, event in sorted(keyed, key=lambda each: each[0])]
