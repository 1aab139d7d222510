"""How long a chain's traffic is lost when something on its way fails.

A stream of 1,000 packets a second crosses a chain of two functions on a ring of five switches. An
outage is the longest gap between arrivals. Each trial has a new chain, and starts only when the
controller lists the whole network again, because a link that keeps returning is held down.
"""

from __future__ import annotations

import random
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from statistics import median
from typing import Any

from ncp_ryu.lab import faults
from ncp_ryu.lab.lab import Lab
from ncp_ryu.lab.process import wait_for
from ncp_ryu.lab.stream import Stream
from scripts.benchmarks.rows import Row

Chain = dict[str, Any]
Fault = Callable[[Lab, Chain], AbstractContextManager[None]]

RATE = 1000
REQUEST = {
    "name": "measured",
    "source": "10.0.0.1",
    "destination": "10.0.0.3",
    "bandwidth": 10,
    "functions": [{"type": "firewall", "cpu": 1}, {"type": "monitor", "cpu": 1}],
}


def run(trials: int) -> Iterator[Row]:
    cases: list[tuple[str, Fault, int]] = [
        ("link down", lambda lab, chain: faults.link_down(lab, *_link(chain)), 150),
        ("link silent", lambda lab, chain: faults.link_silent(lab, *_link(chain)), 2000),
        ("host's link down", lambda lab, chain: faults.link_down(lab, *_host(chain)), 1000),
    ]
    with Lab("ring,5") as lab:
        for what, fault, target in cases:
            gaps = [1000 * _trial(lab, fault).longest_gap for _ in range(trials)]
            note = f"worst of {trials}; median {median(gaps):.0f} ms"
            yield Row(what, round(max(gaps)), "ms", target, note=note)
        streams = [_trial(lab, _restart) for _ in range(trials)]
        lost, sent = sum(each.lost for each in streams), sum(each.sent for each in streams)
        note = f"of {sent:,} in {trials} restarts"
        yield Row("controller killed and restarted", lost, "packets", 0, note=note)


def _trial(lab: Lab, fault: Fault) -> Stream:
    def active() -> bool:
        with lab.client() as client:
            return bool(client.get("measured")["state"] == "active")

    lab.wait_until_ready()
    with lab.client() as client:
        chain = client.create(REQUEST)
    with Stream(lab, "h1", "h3", rate=RATE) as stream:
        stream.wait()
        time.sleep(random.uniform(0, 0.5))  # any moment between two probes of a link
        with fault(lab, chain):
            stream.wait(100)
            wait_for(active, "the chain")
            stream.wait(300)
    with lab.client() as client:
        client.delete("measured")
    return stream


@contextmanager
def _restart(lab: Lab, _: Chain) -> Iterator[None]:
    lab.controller.kill()
    time.sleep(1)
    lab.start_controller()
    lab.wait_until_ready()
    yield


def _link(chain: Chain) -> tuple[str, str]:
    return random.choice(
        [hop for leg in chain["legs"] for hop in zip(leg["path"], leg["path"][1:])]
    )


def _host(chain: Chain) -> tuple[str, str]:
    return chain["functions"][0]["host"], chain["legs"][0]["path"][-1]
