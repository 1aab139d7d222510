"""Seeded traces of requests, with Poisson arrivals and exponential stays. See docs/study.md."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from ipaddress import IPv4Address
from random import Random
from statistics import fmean
from typing import Any, Callable, NamedTuple

from ncp_ryu.errors import InputError
from ncp_ryu.model.network import Network
from ncp_ryu.model.units import LARGEST, ONE
from ncp_ryu.study.requests import Arrival

MAX_REQUESTS = 200_000
MEAN_STAY = 100
STAYS_TO_FILL = 3
"""After so many mean stays, a network holds 95% of what it will hold in the long run."""

_LENGTH, _CPU, _BANDWIDTH = (2, 6), (1, 8), (10, 100)
_NAT_POOL = IPv4Address("100.64.0.1")  # RFC 6598


class _Service(NamedTuple):
    name: str
    functions: tuple[str, ...]
    bandwidth: float
    max_delay: int


_SERVICES = [
    _Service("voip", ("nat", "firewall", "monitor", "firewall", "nat"), 0.064, 100),
    _Service("video", ("nat", "firewall", "monitor", "ratelimit", "dpi"), 4, 100),
    _Service("gaming", ("nat", "firewall", "ratelimit", "dpi"), 4, 80),
    _Service("ar", ("nat", "firewall", "monitor", "dpi"), 100, 10),
]
_SERVICE_CPU = {"nat": 1, "firewall": 2, "monitor": 1, "ratelimit": 1, "dpi": 4}


def _uniform(random: Random, number: int) -> dict[str, Any]:
    length = random.randint(*_LENGTH)
    return {
        "name": f"c{number}",
        "bandwidth": random.randint(*_BANDWIDTH),
        "functions": [{"type": "monitor", "cpu": random.randint(*_CPU)} for _ in range(length)],
    }


def _service(random: Random, number: int) -> dict[str, Any]:
    service = random.choice(_SERVICES)
    functions = []
    for position, kind in enumerate(service.functions):
        function: dict[str, Any] = {"type": kind, "cpu": _SERVICE_CPU[kind]}
        if kind == "nat":  # no two share an address
            function["params"] = {"address": str(_NAT_POOL + 2 * number + bool(position))}
        elif kind == "ratelimit":
            function["params"] = {"rate": service.bandwidth}
        elif kind == "dpi":
            function["params"] = {"patterns": ["malware"]}
        functions.append(function)
    return {
        "name": f"{service.name}-{number}",
        "bandwidth": service.bandwidth,
        "max_delay": service.max_delay,
        "functions": functions,
    }


class _Kind(NamedTuple):
    chain: Callable[[Random, int], dict[str, Any]]
    mean_cpu: float


KINDS = {
    "uniform": _Kind(_uniform, fmean(_LENGTH) * fmean(_CPU)),
    "services": _Kind(
        _service, fmean(sum(_SERVICE_CPU[kind] for kind in s.functions) for s in _SERVICES)
    ),
}


def too_short(requests: Sequence[Arrival], warm_up: int) -> str | None:
    """A warning, if a trace's figures are mostly those of a network that is still filling."""
    stays = [request.duration for request in requests if request.duration is not None]
    span = max(x.time for x in requests) - min(x.time for x in requests) if requests else 0
    if warm_up > span:
        return f"the warm-up is longer than the trace, which lasts {span / ONE:,.0f} s"
    filling = STAYS_TO_FILL * fmean(stays) - warm_up if stays else 0
    if filling > (span - warm_up) / 4:
        return (
            f"the network takes about {(filling + warm_up) / ONE:,.0f} s to fill, and the trace "
            f"lasts {span / ONE:,.0f} s; use a longer trace, and --warm-up"
        )
    return None


def generate(
    network: Network, kind: str, requests: int, load: float, seed: int
) -> Iterator[dict[str, Any]]:
    """Requests that, were all accepted, would hold `load` times the network's cpu on average.

    A seed gives the same chains at every load, only closer together or further apart.
    """
    nodes = sorted(network.outgoing)
    capacity = sum(host.capacity for host in network.hosts.values()) / ONE
    if not capacity:
        raise InputError("no node of the network has any capacity, so it can have no load")
    gap = KINDS[kind].mean_cpu * MEAN_STAY / (load * capacity)
    if gap * (requests + 100) > LARGEST / 2:
        raise InputError(f"at a load of {load:g} this trace would last over {LARGEST // 2:.0e} s")

    def trace() -> Iterator[dict[str, Any]]:
        random, now = Random(seed), 0.0
        for number in range(requests):
            now += random.expovariate(1) * gap
            source, destination = random.sample(nodes, 2) if len(nodes) > 1 else nodes * 2
            chain = KINDS[kind].chain(random, number)
            yield {
                "name": chain["name"],
                "source": source,
                "destination": destination,
                **chain,
                # A port each, so that on a live network two chains between one pair do not overlap.
                "match": {"protocol": "udp", "destination_port": 10_000 + number % 50_000},
                "arrival": round(now, 6),
                "duration": round(random.expovariate(1) * MEAN_STAY, 6),
            }

    return trace()
