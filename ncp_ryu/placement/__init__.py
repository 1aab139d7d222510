"""Placement algorithms. Each reads a network and returns a placement, or raises a `Refusal`."""

from __future__ import annotations

from typing import Callable

from ncp_ryu.errors import Refusal, brief, nearest
from ncp_ryu.model.network import Network
from ncp_ryu.model.placement import Demand, Placement
from ncp_ryu.placement import mini

Algorithm = Callable[[Network, Demand], Placement]

_ALGORITHMS: dict[str, Algorithm] = {"mini": mini.place}


def find(name: str) -> Algorithm:
    if name not in _ALGORITHMS:
        raise Refusal("invalid", f"unknown algorithm {brief(name)}{nearest(name, _ALGORITHMS)}")
    return _ALGORITHMS[name]
