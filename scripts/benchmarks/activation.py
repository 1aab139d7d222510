"""From a request to an active chain of three functions, on a grid of 50 switches in Mininet."""

from __future__ import annotations

import re
from collections.abc import Iterator
from random import Random
from statistics import median
from time import perf_counter

from ncp_ryu.lab.lab import Lab
from scripts.benchmarks.rows import Row

CHAINS, FEW = 100, 9
FUNCTIONS = [
    {"type": "firewall", "cpu": 1, "params": {"rules": [{"action": "drop", "source_port": 23}]}},
    {"type": "ratelimit", "cpu": 1, "params": {"rate": 1}},
    {"type": "monitor", "cpu": 1},
]


def run(trials: int) -> Iterator[Row]:
    random, times = Random(0), []
    with Lab("mesh,5,10") as lab, lab.client() as client:
        for number in range(CHAINS):
            source, destination = random.sample(lab.layout.endpoints, 2)
            request = {
                "name": f"c{number}",
                "source": source.ip,
                "destination": destination.ip,
                "bandwidth": 1,
                "match": {"protocol": "udp", "destination_port": 10_000 + number},
                "functions": FUNCTIONS,
            }
            start = perf_counter()
            client.create(request)
            times.append(1000 * (perf_counter() - start))
        logs = "".join(agent.log() for agent in lab.agents.values())
    # A chain's functions start side by side, so it waits for the slowest.
    starts = [
        max(map(int, re.findall(rf"started .*\bc{number}\b.* in (\d+) ms", logs)))
        for number in range(CHAINS)
    ]
    yield Row(f"median of {CHAINS}", round(median(times)), "ms", 150, note=f"most {max(times):.0f}")
    for what, count in (("100th beside first", 1), (f"last {FEW} beside first {FEW}", FEW)):
        first, last = median(times[:count]), median(times[-count:])
        yield Row(what, round(last), "ms", round(1.5 * first), round(first))
    share = median(start / whole for start, whole in zip(starts, times))
    yield Row("starting functions", round(100 * share), "%", note=f"median {median(starts):.0f} ms")
