"""Finds an algorithm by name, and runs any of them behind one interface."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Callable, NamedTuple

from ncp_ryu.errors import GET_STUDY, InputError, Refusal, brief, nearest
from ncp_ryu.model.ledger import Ledger
from ncp_ryu.model.network import Network
from ncp_ryu.model.placement import Demand, Placement
from ncp_ryu.model.schema import NAME
from ncp_ryu.placement import baselines, joint, mini, plugins, tight

Place = Callable[[Network, Demand], Placement]


class Options(NamedTuple):
    seed: int = 0
    time_limit: float = 10.0
    """Seconds that `exact` may search."""
    make_room: bool = False
    """For the requests that do not say."""


class Decision(NamedTuple):
    """A placement for each demand. `optimal` says whether a solver proved it best."""

    placements: tuple[Placement, ...]
    optimal: bool | None = None


Decide = Callable[[Ledger, Sequence[Demand], Options], Decision]
"""Places all demands together, or refuses. It leaves the ledger as it found it."""

QUICK: dict[str, Place] = {
    "mini": mini.place,
    "joint": joint.place,
    "tight": tight.place,
    "random": baselines.at_random,
    "first-fit": baselines.first_fit,
}
"""These take about a millisecond, so the controller runs them in its own process."""
_SOLVERS = {"ga": None, "exact": "ortools"}
"""Modules here with a `decide` function, and the package that each needs."""
BUILT_IN = (*QUICK, *_SOLVERS)
RESERVED = set(BUILT_IN) - {"tight", "random", "first-fit"}
"""The names that no plug-in can have. Users may have had the others before we did."""


def quick(name: str) -> Place | None:
    """None for an algorithm that is slow, or a user's own."""
    return QUICK.get(name) if is_built_in(name) else None


def is_built_in(name: str) -> bool:
    return name in RESERVED or (name in BUILT_IN and name not in plugins.installed())


def names() -> list[str]:
    return list(dict.fromkeys([*BUILT_IN, *plugins.installed()]))


def check(name: str) -> None:
    """Refuse a name that is no algorithm, without importing or running anything."""
    if name not in BUILT_IN and name not in plugins.installed():
        raise Refusal(
            "invalid",
            f"unknown algorithm {brief(name)}{nearest(name, names())}",
            {"field": "algorithm"},
        )
    if (package := _SOLVERS.get(name)) and not find_spec(package):
        raise Refusal("invalid", f"the algorithm {name} needs the extra `study`: {GET_STUDY}")


def title(algorithm: str | Place) -> str:
    return algorithm if isinstance(algorithm, str) else getattr(algorithm, "__name__", "plug-in")


def load(name: str | Place) -> Decide:
    """An algorithm by its name or, for a plug-in, by its function or the path of its `.py` file."""
    if not isinstance(name, str):
        return partial(_in_turn, plugins.contain(title(name), name))
    if place := quick(name):
        return partial(_in_turn, place)
    if not name.endswith(".py"):
        check(name)
    if name in _SOLVERS:
        decide: Decide = import_module(f"ncp_ryu.placement.{name}").decide
        return decide
    return partial(_in_turn, plugins.load(name))


def _in_turn(place: Place, ledger: Ledger, demands: Sequence[Demand], _: Options) -> Decision:
    if len(demands) == 1:
        return Decision((place(ledger, demands[0]),))
    scratch, placements = ledger.copy(), []
    for number, demand in enumerate(demands):
        try:
            placements.append(place(scratch, demand))
            scratch.reserve(str(number), scratch.price(demand, placements[-1]))
        except Refusal as refusal:
            raise Refusal(refusal.reason, refusal.message, {"request": number}) from None
    return Decision(tuple(placements))


def for_controller(algorithm: str | None) -> tuple[str | None, str]:
    """A controller's name for an algorithm or a plug-in's file, and the NCP_PLUGINS it needs."""
    name, paths = algorithm, plugins.files()
    if algorithm and algorithm.endswith(".py"):
        load(algorithm)  # a broken file is an error now, not a refusal of each request
        name = Path(algorithm).stem.lower()
        paths[name] = algorithm
        if name in RESERVED or not re.fullmatch(NAME, name):
            raise InputError(f"{algorithm}: the controller cannot call a plug-in {brief(name)}")
    elif algorithm:
        check(algorithm)
    return name, os.pathsep.join(map(os.path.abspath, paths.values()))
