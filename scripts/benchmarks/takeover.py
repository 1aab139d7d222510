"""How soon a standby answers requests and repairs chains, when the leader is lost.

Two controllers and a three-member etcd run a ring of five switches. At the moment of the fault a
link of one chain is cut, and a client that was connected to the old leader asks for a new chain.
A stream of 1,000 packets a second crosses a third chain meanwhile, until the old leader is back.
"""

from __future__ import annotations

import random
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from statistics import median
from typing import Any, NamedTuple

from ncp_ryu.lab import faults
from ncp_ryu.lab.lab import Lab
from ncp_ryu.lab.process import wait_for
from ncp_ryu.lab.stream import Stream
from scripts.benchmarks.rows import Row
from scripts.soaking.coups import COUPS, Coup

Json = dict[str, Any]


class Trial(NamedTuple):
    request: float
    repair: float
    sent: int
    lost: int


def run(trials: int) -> Iterator[Row]:
    every: list[Trial] = []
    with Lab("ring,5", standby=1) as lab:
        with lab.client() as client:
            steady = client.create(_request("steady", 1, 2))
        for how, coup in COUPS.items():
            results = [_trial(lab, coup, _links(steady)) for _ in range(trials)]
            every += results
            for what in ("request", "repair"):
                times = [1000 * getattr(result, what) for result in results]
                note = f"worst of {trials}; median {median(times):.0f} ms"
                target = 1000 if how == "stopped" else 5000
                yield Row(f"leader {how}: {what}", round(max(times)), "ms", target, note=note)
    note = f"of {sum(each.sent for each in every):,} in {len(every)} takeovers"
    yield Row("lost meanwhile", sum(each.lost for each in every), "packets", 0, note=note)


def _trial(lab: Lab, coup: Coup, spared: set[frozenset[str]]) -> Trial:
    lab.start_controller()
    lab.wait_until_ready()
    leader = lab.standby.leader()
    with lab.client() as client, lab.client() as watcher, ThreadPoolExecutor(2) as pool:
        chain = client.create(_request("cut", 3, 5))
        link = random.choice(list(_links(chain) - spared))

        def request() -> float:
            client.create(_request("new", 4, 1))
            return time.monotonic() - began

        def repaired() -> bool:
            chain = watcher.get("cut")
            return chain["state"] == "active" and link not in _links(chain)

        with Stream(lab, "h1", "h2", rate=1000) as stream:
            stream.wait()
            time.sleep(random.uniform(1, 1.5))  # switches call a restarted standby once a second
            began = time.monotonic()
            with coup(lab, leader), faults.link_down(lab, *link):
                answered = pool.submit(request)
                lab.standby.leader(but=leader)
                elected = time.monotonic() - began  # what the old leader still did does not count
                wait_for(repaired, "the repair")
                repair = time.monotonic() - began
                answered.result()
            lab.start_controller()
            stream.wait(300)
        for name in ("cut", "new"):
            client.delete(name)
    return Trial(max(elected, answered.result()), repair, stream.sent, stream.lost)


def _request(name: str, source: int, destination: int) -> Json:
    ends = {"source": f"10.0.0.{source}", "destination": f"10.0.0.{destination}"}
    return {"name": name, **ends, "bandwidth": 10, "functions": [{"type": "firewall", "cpu": 1}]}


def _links(chain: Json) -> set[frozenset[str]]:
    return {frozenset(hop) for leg in chain["legs"] for hop in zip(leg["path"], leg["path"][1:])}
