"""One controller with 500 emulated switches and 10,000 chains."""

from __future__ import annotations

import os
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from statistics import median

import ncp_ryu.openflow  # noqa: F401  (makes Ryu importable)

# isort: split
from ryu.ofproto import ofproto_protocol
from ryu.ofproto import ofproto_v1_3 as ofp
from ryu.ofproto import ofproto_v1_3_parser as parser

from ncp_ryu import Client
from ncp_ryu.lab.etcd import Etcd
from ncp_ryu.lab.process import run as run_command
from scripts.benchmarks.emulation import End
from scripts.benchmarks.rig import Json, Rig, poll, running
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
        yield from _cut_during_restart(rig)
        yield from _takeover(rig)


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
        (end, users), found = _link_with(client, affected), rig.logged("link.up")
        with Client() as listener:
            events = listener.events()
            began = rig.network("cut", end)
            for _ in users:
                next(event for event in events if event["type"] == "chain.active")
            times.append(time.monotonic() - began)
        rig.network("cut", end, False)
        poll(lambda: rig.logged("link.up") > found, "the link to return")  # noqa: B023
        _wait_until_quiet(rig)
    return round(1000 * median(times))


def _link_with(client: Client, chains: int) -> tuple[End, list[Json]]:
    """One end of a link that has a way round and about so many chains, and those chains."""
    users = defaultdict(list)
    for chain in client.chains():
        paths = [leg["path"] for leg in chain["legs"]]
        for pair in {frozenset(pair) for path in paths for pair in zip(path, path[1:])}:
            users[pair].append(chain)
    links = client.network()["links"]
    degree = Counter(link["source"] for link in links)
    on_links = {
        (link["source"], link["source_port"]): users[frozenset((link["source"], link["target"]))]
        for link in links
        if min(degree[link["source"]], degree[link["target"]]) > 2
    }
    return min(on_links.items(), key=lambda link: abs(len(link[1]) - chains))


def _wait_until_quiet(rig: Rig) -> None:
    counts = [None]
    poll(lambda: counts.append(rig.network("counts")) or counts[-1] == counts[-2], "quiet", 1.5)  # type: ignore[func-returns-value]


def _restart(rig: Rig) -> Iterator[Row]:
    yield from _return(rig, "restart", rig.start)


def _takeover(rig: Rig) -> Iterator[Row]:
    with Etcd(rig.folder) as etcd:
        rig.controller.stop()
        run_command(sys.executable, "-m", "ncp_ryu", "store", "copy", rig.folder, etcd.store())
        os.environ["NCP_STORE"] = etcd.store()
        rig.start()
        _wait_until_active(rig)
        yield from _return(rig, "takeover", rig.start_standby())
        rig.controller.kill()


def _return(rig: Rig, what: str, start: Callable[[], object]) -> Iterator[Row]:
    _wait_until_quiet(rig)
    rig.controller.kill()
    before, began = rig.network("counts"), time.monotonic()
    start()
    _wait_until_active(rig)
    yield Row(f"{what} until all are active", round(time.monotonic() - began, 1), "s")
    _wait_until_quiet(rig)
    sent = sum((rig.network("counts") - before).values())
    yield Row("rules, meters, groups and instances sent by it", sent, "", 0)


def _cut_during_restart(rig: Rig) -> Iterator[Row]:
    """The link is cut as the controller begins to answer, which is before any switch is back."""
    with Client(timeout=900) as client:
        end, users = _link_with(client, AFFECTED)
    rig.controller.kill()
    rig.start()
    began = rig.network("cut", end)
    with Client(timeout=900) as client:
        for chain in users:
            poll(lambda: client.get(chain["name"])["legs"] != chain["legs"], "a repair")  # noqa: B023
    moved = round(time.monotonic() - began, 1)
    _wait_until_active(rig)
    rest, note = round(time.monotonic() - began, 1), "baseline: until all are active"
    yield Row(f"repair of {len(users)} chains during a restart", moved, "s", rest, rest, note=note)


def _wait_until_active(rig: Rig) -> None:
    poll(lambda: rig.logged("chain.active") >= MANY, "all chains to be active")
