"""Users' algorithms: where they are found, and how their mistakes are contained."""

from __future__ import annotations

import os
import random
import runpy
import sys
import traceback
from contextlib import redirect_stdout
from functools import cache, partial
from importlib import import_module, invalidate_caches, metadata
from importlib.util import find_spec
from pathlib import Path
from time import perf_counter
from typing import Any, Callable

from ncp_ryu.errors import InputError, Refusal, brief
from ncp_ryu.model.ledger import Ledger
from ncp_ryu.model.network import Network
from ncp_ryu.model.placement import Demand, Placement

ENTRY_POINTS = "ncp_ryu.algorithms"
_REASONS = ("no_capacity", "no_bandwidth", "no_route", "too_slow")
_folders: list[str] = []
"""Those that are on the module path for plug-ins' sake, the latest first."""


def installed() -> dict[str, Callable[[], Any]]:
    """How to load each plug-in, by name: entry points, then the files in NCP_PLUGINS."""
    return {
        **_entry_points(),
        **{name: partial(_from_file, path) for name, path in files().items()},
    }


def files() -> dict[str, str]:
    """The paths in NCP_PLUGINS, by the name of their algorithm."""
    found = {}
    for path in filter(None, os.environ.get("NCP_PLUGINS", "").split(os.pathsep)):
        if not os.path.isfile(path):
            raise InputError(f"NCP_PLUGINS: there is no file {path}")
        found[Path(path).stem.lower()] = path
    return found


def load(name: str) -> Callable[[Network, Demand], Placement]:
    """A plug-in by name or by the path of its file, made safe to call."""
    try:
        with redirect_stdout(sys.stderr):
            place = _from_file(name) if name.endswith(".py") else installed()[name]()
        if not callable(place):
            raise TypeError("it must have a function place(network, demand)")
    except (Exception, SystemExit) as error:
        raise Refusal("invalid", f"cannot load the algorithm {name}: {_describe(error)}") from None
    return contain(name, place)


def contain(name: str, place: Any) -> Callable[[Network, Demand], Placement]:
    return partial(_contained, name, place)


def seed(number: int) -> None:
    """Seed the generators that a plug-in is likely to draw from."""
    random.seed(number)
    if find_spec("numpy"):
        import_module("numpy.random").seed(number % 2**32)


class Overhead:
    """The seconds spent so far on copying and checking for plug-ins. Timings leave them out."""

    seconds = 0.0


@cache
def _entry_points() -> dict[str, Callable[[], Any]]:
    return {
        entry.name.lower(): entry.load
        for distribution in metadata.distributions()
        for entry in distribution.entry_points
        if entry.group == ENTRY_POINTS
    }


def _from_file(path: str) -> Any:
    """Run a plug-in's file, and give its `place`.

    Its folder goes near the end of the module path, so that it can import its neighbours but cannot
    hide an installed module.
    """
    folder = os.path.dirname(os.path.abspath(path))
    others = [each for each in _folders if each != folder]
    for name, module in list(sys.modules.items()):  # two plug-ins may each have a `helper`
        top, file = name.partition(".")[0], getattr(module, "__dict__", {}).get("__file__") or ""
        theirs = tuple(
            os.path.join(other, top + end) for other in others for end in (".py", os.sep)
        )
        if file.startswith(theirs) and any(Path(folder, top + end).exists() for end in ("", ".py")):
            del sys.modules[name]
    if folder not in sys.path or folder in _folders:
        _folders[:] = [folder, *others]
        sys.path[:] = [*(each for each in sys.path if each not in _folders), *_folders]
    invalidate_caches()
    return runpy.run_path(os.path.join(folder, os.path.basename(path))).get("place")


def _contained(name: str, place: Any, network: Network, demand: Demand) -> Placement:
    def timed(copy: Network, demand: Demand) -> object:
        Overhead.seconds += perf_counter()
        try:
            return place(copy, demand)
        finally:
            Overhead.seconds -= perf_counter()

    Overhead.seconds -= perf_counter()
    try:
        return _checked(name, timed, network, demand)
    finally:
        Overhead.seconds += perf_counter()


def _checked(name: str, place: Any, network: Network, demand: Demand) -> Placement:
    """The plug-in gets a copy of the network, and whatever it does wrong becomes a refusal."""
    assert isinstance(network, Ledger)
    try:
        with redirect_stdout(sys.stderr):
            answer = place(network.copy(), demand)
    except Refusal as refusal:
        reason = refusal.reason if refusal.reason in _REASONS else "invalid"
        raise Refusal(reason, str(refusal.message)[:2000]) from None
    except (Exception, SystemExit) as error:
        raise Refusal("invalid", f"the algorithm {name} failed: {_describe(error)}") from None
    try:
        if not isinstance(answer, Placement):
            raise TypeError(f"{brief(answer)} is no Placement")
        placement = Placement(_texts(answer.hosts), tuple(map(_texts, answer.legs)))
        network.check("", network.price(demand, placement))
    except (Refusal, TypeError) as error:
        raise Refusal("invalid", f"the algorithm {name} gave a wrong placement: {error}") from None
    return placement


def _texts(values: Any) -> tuple[str, ...]:
    texts = tuple(values)
    if isinstance(values, str) or not all(type(text) is str for text in texts):
        raise TypeError(f"{brief(values)} is no sequence of names")
    return texts


def _describe(error: BaseException) -> str:
    """An exception, with the last place in the plug-in's own code."""
    frames = traceback.extract_tb(error.__traceback__)
    ours = (str(Path(__file__).parents[1]), "<frozen", runpy.__file__ or "<")
    theirs = [frame for frame in frames if not frame.filename.startswith(ours)]
    place = f" at {theirs[-1].filename}, line {theirs[-1].lineno}" if theirs else ""
    return f"{type(error).__name__}: {str(error)[:500]}".removesuffix(": ") + place
