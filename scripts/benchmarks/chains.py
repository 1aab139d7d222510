"""One controller with 500 emulated switches and 10,000 chains."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Iterator
from statistics import median

import ncp_ryu.openflow  # noqa: F401  (makes Ryu importable)

# isort: split
from ryu.ofproto import ofproto_protocol
from ryu.ofproto import ofproto_v1_3 as ofp
from ryu.ofproto import ofproto_v1_3_parser as parser

from ncp_ryu import Client
from scripts.benchmarks.rig import Rig, poll, running
from scripts.benchmarks.rows import Row

FEW, SOME, MANY = 100, 1000, 10_000
AFFECTED = 20


def run(trials: int) -> Iterator[Row]:
    with running() as rig, Client(timeout=900) as client:
        rig.wait_for_all()
        rig.pipeline("chain.create", (rig.request() for _ in range(FEW)))
        early = _create_time(rig, client, 10 * trials)
        early_cost = _create_cost(rig)
        rig.pipeline("chain.create", (rig.request() for _ in range(SOME - FEW)))
        early_repair = _repair_time(rig, client, AFFECTED, trials)

        before, began = rig.network("counts"), time.monotonic()
        rig.pipeline("chain.create", (rig.request() for _ in range(MANY - SOME)))
        rate = (MANY - SOME) / (time.monotonic() - began)
        each = (rig.network("counts") - before)["flow_mods"] / (MANY - SOME)
        limit = _ryus_flow_mods_per_second(rig.network("last_flow_mods"))
        note = f"Ryu serialises {limit:,.0f} flow-mods a second; a chain takes {each:.0f}"
        ceiling = limit / each
        yield Row(
            "sustained creates", round(rate), "/s", round(ceiling / 2), round(ceiling), True, note
        )

        late = _create_time(rig, client, 10 * trials)
        yield Row(
            f"a create at {MANY:,} chains", late, "ms", 2 * early, early, note=f"baseline: at {FEW}"
        )
        late = _create_cost(rig)
        yield Row("its cost when 100 come at once", late, "ms", 2 * early_cost, early_cost)
        late = _repair_time(rig, client, AFFECTED, trials)
        note = f"baseline: among {SOME:,}"
        yield Row(
            f"repair of {AFFECTED} chains among {MANY:,}",
            late,
            "ms",
            2 * early_repair,
            early_repair,
            note=note,
        )
        late = _repair_time(rig, client, 10 * AFFECTED, 3)
        yield Row(f"repair of {10 * AFFECTED} chains among {MANY:,}", late, "ms")
        memory = rig.peak_memory()
        yield from _restart(rig)
        note = f"{rig.network('rules'):,} rules"
        yield Row("peak memory", max(memory, rig.peak_memory()), "MB", 1000, note=note)


def _ryus_flow_mods_per_second(samples: list[bytes]) -> float:
    """How fast Ryu builds and serialises the very flow-mods that the switches were sent."""
    datapath, rates = ofproto_protocol.ProtocolDesc(ofp.OFP_VERSION), []
    parsed = [parser.OFPFlowMod.parser(datapath, 4, 14, len(s), 0, s) for s in samples]
    parts = [(dict(each.match.items()), each.instructions) for each in parsed]
    for _ in range(5):
        began = time.perf_counter()
        for fields, instructions in parts:
            match = parser.OFPMatch(**fields)
            parser.OFPFlowMod(datapath, match=match, instructions=instructions).serialize()
        rates.append(len(parts) / (time.perf_counter() - began))
    return median(rates)


def _create_time(rig: Rig, client: Client, count: int) -> float:
    times = []
    for _ in range(count):
        request, began = rig.request(), time.monotonic()
        client.create(request)
        times.append(time.monotonic() - began)
        client.delete(request["name"])
    return round(1000 * median(times), 1)


def _create_cost(rig: Rig) -> float:
    """The time that each create adds when the controller is kept busy, so with no waits in it."""
    times = []
    for _ in range(5):
        began = time.monotonic()
        chains = rig.pipeline("chain.create", (rig.request() for _ in range(100)))
        times.append((time.monotonic() - began) / 100)
        rig.pipeline("chain.delete", ({"name": chain["name"]} for chain in chains))
    return round(1000 * median(times), 1)


def _repair_time(rig: Rig, client: Client, affected: int, trials: int) -> float:
    """From a link going down until its chains are active, for links with about so many chains."""
    times = []
    for _ in range(trials):
        users: Counter[frozenset[str]] = Counter()
        for chain in client.chains():
            paths = [leg["path"] for leg in chain["legs"]]
            users.update({frozenset(pair) for path in paths for pair in zip(path, path[1:])})
        links = client.network()["links"]
        degree = Counter(link["source"] for link in links)
        link = min(
            (link for link in links if min(degree[link["source"]], degree[link["target"]]) > 2),
            key=lambda link: abs(users[frozenset((link["source"], link["target"]))] - affected),
        )
        end, found = (link["source"], link["source_port"]), rig.logged("link.up")
        with Client() as listener:
            events = listener.events()
            began = rig.network("cut", end)
            for _ in range(users[frozenset((link["source"], link["target"]))]):
                next(event for event in events if event["type"] == "chain.active")
            times.append(time.monotonic() - began)
        rig.network("cut", end, False)
        poll(lambda: rig.logged("link.up") > found, "the link to return")  # noqa: B023
        _wait_until_quiet(rig)
    return round(1000 * median(times))


def _wait_until_quiet(rig: Rig) -> None:
    counts = [None]
    poll(lambda: counts.append(rig.network("counts")) or counts[-1] == counts[-2], "quiet", 1.5)  # type: ignore[func-returns-value]


def _restart(rig: Rig) -> Iterator[Row]:
    _wait_until_quiet(rig)
    rig.controller.kill()
    before, began = rig.network("counts"), time.monotonic()
    rig.start()
    poll(lambda: rig.logged("chain.active") >= MANY, "all chains to be active", 1)
    yield Row("restart until all are active", round(time.monotonic() - began), "s")
    _wait_until_quiet(rig)
    sent = sum((rig.network("counts") - before).values())
    yield Row("rules, meters and instances sent by it", sent, "", 0)
