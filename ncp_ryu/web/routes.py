"""The REST routes, each over one northbound method, and the status of each kind of refusal."""

from __future__ import annotations

import re
from typing import NamedTuple

STATUS = {
    "invalid": 400,
    "unauthorized": 401,
    "not_found": 404,
    "exists": 409,
    "overlap": 409,
    "no_capacity": 409,
    "no_bandwidth": 409,
    "stateful": 409,
    "too_large": 413,
    "unknown_endpoint": 422,
    "no_route": 422,
    "too_slow": 422,
    "switch_error": 502,
    "function_error": 502,
    "busy": 503,
    "standby": 503,
}


class Route(NamedTuple):
    verb: str
    path: str
    method: str
    summary: str

    @property
    def has_body(self) -> bool:
        return self.verb in ("POST", "PUT")

    def match(self, path: str) -> dict[str, str] | None:
        """The values in a path, if it is this route's."""
        found = re.fullmatch(self.path.replace("{", "(?P<").replace("}", ">[^/]+)"), path)
        return found.groupdict() if found else None


_CHAIN = "/v1/chains/{name}"
ROUTES = (
    Route("GET", "/v1/chains", "chain.list", "List the chains"),
    Route("POST", "/v1/chains", "chain.create", "Create a chain, and wait until it is active"),
    Route("POST", "/v1/plan", "chain.plan", "Show what creating a chain would do"),
    Route("GET", _CHAIN, "chain.get", "Show a chain"),
    Route("PUT", _CHAIN, "chain.update", "Change a chain; if that is refused, the old one stands"),
    Route("DELETE", _CHAIN, "chain.delete", "Delete a chain"),
    Route("GET", _CHAIN + "/stats", "chain.stats", "Read a chain's counters"),
    Route("POST", _CHAIN + "/trace", "chain.trace", "Send a probe through a chain"),
    Route("GET", _CHAIN + "/functions/{function}/log", "chain.log", "Read a function's output"),
    Route("GET", "/v1/network", "network.get", "Show the network"),
    Route("POST", "/v1/repack", "network.repack", "Move chains to raise the objective"),
    Route("POST", "/v1/hosts/{name}/drain", "host.drain", "Move all functions off a host"),
    Route("POST", "/v1/hosts/{name}/resume", "host.resume", "Let a drained host be used again"),
)
