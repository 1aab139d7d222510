"""`ncp_ryu.simulate`: a simulation from Python's own objects. See docs/python.md."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Iterable, Mapping
from typing import Any

from ncp_ryu.errors import InputError, NcpError, Refusal, brief, nearest
from ncp_ryu.model.units import amount
from ncp_ryu.placement.algorithms import Options, Place
from ncp_ryu.study import networks, simulator
from ncp_ryu.study.networks.records import Defaults, Range
from ncp_ryu.study.requests import Arrival, Trace, read


def simulate(
    graph: Any,
    requests: Iterable[Mapping[str, Any]] | str | os.PathLike[str],
    algorithm: str | os.PathLike[str] | Place | None = None,
    *,
    seed: int = 0,
    batch: bool = False,
    make_room: bool = False,
    warm_up: float = 0,
    time_limit: float = Options().time_limit,
    **network: Any,
) -> dict[str, Any]:
    """Place `requests` on `graph` as they come and go. Gives what `ncp simulate --json` prints.

    `graph` is a NetworkX graph, a path, or a name such as "ring,8". `requests` are dictionaries, or
    a path. `algorithm` is a name, a plug-in's function or its file; by default each request's own,
    or "mini". The other arguments are the command's flags, such as `capacity=(50, 100)`.
    """
    loaded = _graph(graph, _defaults(network))
    for note in loaded.notes:
        print(f"Note: {note}", file=sys.stderr)
    ledger = loaded.ledger()
    if isinstance(algorithm, os.PathLike):
        algorithm = os.fspath(algorithm)
    if isinstance(algorithm, str) and not algorithm.endswith(".py"):
        algorithm = algorithm.strip().lower()
    options, arrivals = Options(seed, time_limit, make_room), _arrivals(requests, ledger.outgoing)
    result = simulator.simulate(
        ledger, arrivals, algorithm, options, batch=batch, warm_up=amount(warm_up)
    )
    if fault := result.fault():
        raise NcpError(fault)
    chains = list(result.chains())
    return {**result.figures(), "seconds_each": result.seconds_each(), "chains": chains}


def _defaults(given: dict[str, Any]) -> Defaults:
    for name in given.keys() - Defaults._fields:
        raise TypeError(f"simulate() takes no argument {name!r}{nearest(name, Defaults._fields)}")
    ranges = {name: Range(*sorted(x)) for name, x in given.items() if isinstance(x, (tuple, list))}
    return Defaults(**{**given, **ranges})


def _graph(graph: Any, defaults: Defaults) -> networks.Graph:
    if isinstance(graph, (str, os.PathLike)):
        return networks.load(os.fspath(graph), defaults)
    if hasattr(graph, "is_directed"):
        graph = {
            "directed": graph.is_directed(),
            "graph": graph.graph,
            "nodes": [{**data, "id": _id(node)} for node, data in graph.nodes(data=True)],
            "edges": [
                {**data, "source": _id(a), "target": _id(b)}
                for a, b, data in graph.edges(data=True)
            ],
        }
    return networks.Graph.from_node_link(_plain(graph), defaults, "the graph")


def _arrivals(requests: Any, nodes: Mapping[str, object]) -> list[Arrival]:
    if isinstance(requests, (str, os.PathLike)):
        return read(requests, nodes)
    if hasattr(requests, "to_dict"):  # a table of pandas
        requests = requests.to_dict("records")
    if isinstance(requests, Mapping) or not isinstance(requests, Iterable):
        raise InputError(
            f"requests must be a list of dictionaries or a path, not {brief(requests)}"
        )
    trace = Trace(nodes)
    for number, given in enumerate(requests):
        request = _plain(given)
        if isinstance(request, dict):
            request.update(
                {
                    end: _id(given[end])
                    for end in ("source", "destination")
                    if request.get(end) is not None
                }
            )
        try:
            trace.add(request)
        except Refusal as refusal:
            raise InputError(f"requests[{number}]: {refusal}") from None
    return trace.arrivals


def _id(node: object) -> str:
    """Any hashable thing can be a node of NetworkX. Its grids have pairs."""
    return ",".join(map(_id, node)) if isinstance(node, tuple) else str(node)


def _plain(value: Any, depth: int = 0) -> Any:
    """NumPy's numbers and arrays as Python's own. In pandas, NaN is a missing value."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping) and depth < 8:
        return {key: _plain(each, depth + 1) for key, each in value.items()}
    if isinstance(value, (list, tuple)) and depth < 8:
        return [_plain(each, depth + 1) for each in value]
    return None if isinstance(value, float) and math.isnan(value) else value
