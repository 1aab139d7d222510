"""How long the chains on a link lose traffic when it is cut, with and without a controller.

All chains cross one link of a ring of five switches. They take turns to send, 2,000 packets a
second in all. The outage runs from the first packet that any of them loses to the last. With the
controller running, that includes moving them to new paths. Otherwise that is measured apart.
"""

from __future__ import annotations

import select
import socket
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from statistics import median
from threading import Event
from typing import Any

from ncp_ryu.errors import NcpError
from ncp_ryu.lab import faults
from ncp_ryu.lab.lab import Lab
from ncp_ryu.lab.process import run as run_command
from ncp_ryu.topologies.networks import ComputeHost, Endpoint, Layout, Link
from scripts.benchmarks.rig import poll
from scripts.benchmarks.rows import Row

COUNTS, RATE, TARGET = (1, 500), 2000, 50
PORT, FIRST_SOURCE_PORT = 9001, 10_000
RING = Layout(
    tuple(f"s{n}" for n in range(1, 6)),
    tuple(Link(f"s{n}", f"s{n % 5 + 1}", 1000) for n in range(1, 6)),
    (ComputeHost("e1", "s1", 100),),
    (Endpoint(1, "s1"), Endpoint(2, "s3")),
)
_FORCE_RECEIVE_BUFFER = 33  # SO_RCVBUFFORCE


def run(trials: int) -> Iterator[Row]:
    with Lab(RING) as lab:
        for switch in RING.switches:
            run_command("ovs-vsctl", "set", "controller", switch, "max_backoff=1000")
        for count in COUNTS:
            with lab.client() as client:
                for number in range(len(client.chains()), count):
                    client.create(_request(number))
            chains = f"{count} chain{'s' * (count > 1)}"
            running = [_trial(lab, count, kill=False)[0] for _ in range(trials)]
            killed, moves = zip(*(_trial(lab, count, kill=True) for _ in range(trials)))
            for state, outages in (("running", running), ("killed", killed)):
                note = f"worst of {trials}; median {median(outages):.0f} ms"
                yield Row(
                    f"{chains}, controller {state}", round(max(outages)), "ms", TARGET, note=note
                )
            note = f"in {trials} restarts"
            yield Row(f"{chains}, moved off the detour", sum(moves), "packets", 0, note=note)


def _request(number: int) -> dict[str, Any]:
    return {
        "name": f"c{number}",
        "source": RING.endpoints[0].ip,
        "destination": RING.endpoints[1].ip,
        "bandwidth": 1.5,
        "match": {"protocol": "udp", "source_port": FIRST_SOURCE_PORT + number},
        "functions": [{"type": "monitor", "cpu": 0.1}],
    }


def _trial(lab: Lab, count: int, kill: bool) -> tuple[float, int]:
    """The outage in ms, and the packets lost after a killed controller was started again."""

    def chains_once(field: str, value: object) -> list[dict[str, Any]]:
        def listed() -> list[dict[str, Any]] | None:
            with lab.client() as client:
                chains = client.chains()
            return chains if all(chain[field] == value for chain in chains) else None

        return list(poll(listed, f"{field} to be {value}", 0.5, 120))

    lab.wait_until_ready()
    ways = {tuple(chain["legs"][-1]["path"]) for chain in chains_once("protected", True)}
    if len(ways) > 1:
        raise NcpError(f"the chains do not share their links: {ways}")
    restarted = float("inf")
    with ExitStack() as later, _traffic(lab, count) as lost:
        time.sleep(1)
        if kill:
            lab.controller.kill()
        later.enter_context(faults.link_down(lab, *ways.pop()[1:3]))
        time.sleep(1)
        if kill:
            restarted = time.monotonic()
            lab.start_controller()
        chains_once("state", "active")
        time.sleep(0.5)
    to_the_cut = [sent for sent in lost if sent < restarted]
    outage = max(to_the_cut) - min(to_the_cut) + 1 / RATE if to_the_cut else 0
    return 1000 * outage, len(lost) - len(to_the_cut)


@contextmanager
def _traffic(lab: Lab, count: int) -> Iterator[list[float]]:
    """A list that, after the block, has the time at which each lost packet was sent."""
    lost: list[float] = []
    under_way: dict[bytes, float] = {}
    stopping = Event()

    def receive(until: float) -> None:
        while select.select([receiver], [], [], max(0, until - time.monotonic()))[0]:
            under_way.pop(receiver.recv(8), None)

    def send() -> None:
        number, due = 0, time.monotonic()
        while not stopping.is_set():
            packet, now = number.to_bytes(8, "big"), time.monotonic()
            under_way[packet] = now
            senders[number % count].sendto(packet, (RING.endpoints[1].ip, PORT))
            number, due = number + 1, max(due + 1 / RATE, now)
            receive(due)
        receive(time.monotonic() + 0.5)

    with ExitStack() as held:

        def bound(host: str, port: int) -> socket.socket:
            opened = held.enter_context(lab.open_socket(host, socket.AF_INET, socket.SOCK_DGRAM))
            opened.bind(("", port))
            return opened

        receiver = bound("h2", PORT)
        receiver.setsockopt(socket.SOL_SOCKET, _FORCE_RECEIVE_BUFFER, 1 << 24)
        senders = [bound("h1", FIRST_SOURCE_PORT + number) for number in range(count)]
        held.callback(held.enter_context(ThreadPoolExecutor(1)).submit(send).result)
        held.callback(stopping.set)
        yield lost
    lost += under_way.values()
