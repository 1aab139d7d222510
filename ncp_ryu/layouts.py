"""From the name of a built-in network to its layout."""

from __future__ import annotations

from contextlib import suppress

from ncp_ryu.errors import InputError, brief, nearest
from ncp_ryu.topologies.networks import NETWORKS, Layout, built_in


def is_built_in(network: str) -> bool:
    return network.partition(",")[0].strip().lower() in NETWORKS


def load(network: str) -> Layout:
    """A built-in network, written as for `mn --topo`: `ring`, `ring,8` or `ring,size=8`."""
    name, *words = (word.strip() for word in network.lower().split(","))
    if name not in NETWORKS:
        raise InputError(f"no network is called {brief(name)}{nearest(name, NETWORKS)}")
    values, named = [], {}
    for word in words:
        key, equals, value = (part.strip() for part in word.rpartition("="))
        if key in named:
            raise InputError(f"{name}: {brief(key)} is given twice")
        if equals:
            named[key] = _number(value)
        else:
            values.append(_number(value))
    try:
        return built_in(name, *values, **named)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None


def _number(text: str) -> object:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text
