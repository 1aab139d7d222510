"""Planning a repack of 1,000 chains on 100 nodes, which MINI has placed as chains came and went."""

from __future__ import annotations

from collections.abc import Iterator
from random import Random
from time import process_time

from ncp_ryu.model.ledger import Ledger
from ncp_ryu.model.units import ONE
from ncp_ryu.placement.moves import Resident
from ncp_ryu.placement.repack import repack
from ncp_ryu.study import networks
from ncp_ryu.study.networks import Graph
from ncp_ryu.study.simulator import simulate
from scripts.benchmarks.rows import Row
from scripts.benchmarks.workload import arrivals, equipped

CHAINS = 1000


def run(trials: int) -> Iterator[Row]:
    for what, bandwidth in (("ample links", 100_000), ("scarce links", 6000)):
        small = equipped(networks.load("topohub:gabriel/100/0"), bandwidth, Random(0))
        nodes = tuple(node._replace(capacity=16 * node.capacity) for node in small.nodes)
        ledger, residents = _worn(Graph(nodes, small.links))
        before, used, began = ledger.objective, _in_use(ledger), process_time()
        moves, objective = repack(ledger, residents)
        seconds = round(process_time() - began, 1)
        for name, placement in moves:
            ledger.reserve(name, ledger.price(residents[name].demand, placement))
        note = (
            f"{len(moves)} moves take the objective from {before / ONE**2:,.0f} to "
            f"{objective / ONE**2:,.0f}, and the hosts in use from {used} to {_in_use(ledger)}"
        )
        yield Row(f"{len(residents):,} chains, {what}", seconds, "s", 10, note=note)


def _worn(graph: Graph) -> tuple[Ledger, dict[str, Resident]]:
    """Twice as many chains come as stay."""
    requests = [each._replace(duration=None) for each in arrivals(graph, 2 * CHAINS)]
    _, outcomes, ledger, *_ = simulate(graph.ledger(), requests, "mini")
    placed = {
        x.request.name: Resident(x.request.demand, x.placement) for x in outcomes if x.placement
    }
    for name in Random(0).sample(sorted(placed), len(placed) - CHAINS):
        ledger.release(name)
        del placed[name]
    return ledger, placed


def _in_use(ledger: Ledger) -> int:
    return sum(host.free < host.capacity for host in ledger.hosts.values())
