"""The soak's rounds: a burst of faults, then all is mended and every promise is checked."""

from __future__ import annotations

import random
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field

from ncp_ryu import layouts
from ncp_ryu.errors import NcpError
from ncp_ryu.lab import faults, ovs
from ncp_ryu.lab.lab import Lab
from ncp_ryu.lab.process import wait_for
from scripts.soaking import moods
from scripts.soaking.coups import leader_now, quorum_lost
from scripts.soaking.mischief import Mischief
from scripts.soaking.tenant import Tenant
from scripts.soaking.witness import Witness

NETWORK = "ring,5,capacity=12"
"""An odd ring has one shortest path between any two switches, so its tables are predictable."""
TENANTS = (
    (1, 3, 2, "plain"),
    (2, 5, 3, "plain"),
    (4, 1, 1, "plain"),
    (3, 5, 2, "symmetric"),
    (2, 4, 2, "nat"),
    (5, 1, 2, "ipv6"),
)
ROUND = 20
PATIENCE = 40


@dataclass
class Report:
    faults: Counter[str] = field(default_factory=Counter)
    sent: int = 0
    delivered: int = 0
    skipped: int = 0
    lost: list[str] = field(default_factory=list)
    leaks: list[str] = field(default_factory=list)
    tracebacks: list[str] = field(default_factory=list)
    overbooked: list[str] = field(default_factory=list)
    second_writers: list[str] = field(default_factory=list)
    witnessed: str = ""
    moves: int = 0
    detours: int = 0
    """How often a chain went round a link that was cut while nobody led."""

    @property
    def ok(self) -> bool:
        findings = self.lost, self.leaks, self.tracebacks, self.overbooked, self.second_writers
        return not (self.skipped or any(findings))


def new_lab(standby: int = 0) -> Lab:
    layout = layouts.load(NETWORK)
    return Lab(layout, agent_arguments=moods.agent_arguments(layout), standby=standby)


def soak(lab: Lab, count: int, seed: int, tell: Callable[[str], None]) -> Report:
    report, chance = Report(), random.Random(seed)
    tenants = [Tenant(lab, number, *shape) for number, shape in enumerate(TENANTS, 1)]
    _introduce(lab)
    empty = _contents(lab)
    with ExitStack() as running:
        callers = running.enter_context(ThreadPoolExecutor(len(tenants) + 4))
        mischief = Mischief(lab, tenants, callers, chance, tell)
        witness = running.enter_context(Witness(lab)) if len(lab.controllers) > 1 else None
        for tenant in tenants:
            running.enter_context(tenant.stream)
        for done in range(0, count, ROUND):
            for tenant in tenants:
                if tenant.promised == [None]:
                    tenant.ask(tenant.draft(chance))
            for _ in range(min(ROUND, count - done)):
                report.faults[mischief.strike()] += 1
                mischief.wait(chance.uniform(0, 2))
            mischief.mend_all()
            _check(lab, tenants, report)
            if witness:
                ovs.call_every_second(lab.layout.switches)  # a switch that was stopped forgets
                _cut_with_no_leader(lab, tenants, chance, report)
                _check(lab, tenants, report)
                report.second_writers = witness.second_writers()
                report.overbooked, report.witnessed = witness.overbookings(), witness.summary()
            report.skipped = sum(len(tenant.skipped()) for tenant in tenants)
            tell(f"checked: {len(report.lost)} lost, {report.skipped} skipped")
    for tenant in tenants:
        report.sent += tenant.stream.sent
        report.delivered += len(tenant.stream.arrivals)
        for number, arrived, crossed in tenant.skipped()[:20]:
            ago = time.monotonic() - arrived
            tell(f"{ago:.2f} s ago, packet {number} of {tenant.name} crossed {crossed} functions")
        tenant.ask(None)
    report.skipped = sum(len(tenant.skipped()) for tenant in tenants)
    _introduce(lab)
    report.leaks += _lasting(lambda: [*_overheld(lab), *sorted(_contents(lab) - empty)])
    report.moves = sum(daemon.log().count("\nchain.moved ") for daemon in lab.controllers)
    for daemon in (*lab.controllers, *lab.agents.values()):
        for text in daemon.log().split("Traceback (most recent call last):")[1:]:
            report.tracebacks.append("\n".join([daemon.name, *text.splitlines()[1:30]]))
    return report


def _check(lab: Lab, tenants: list[Tenant], report: Report) -> None:
    """With the network whole again, each promised chain must be active and carry traffic."""

    def ready() -> list[str]:
        lab.wait_until_ready()
        return []

    def inactive() -> list[str]:
        with lab.client() as client:
            chains = [chain for chain in client.chains() if chain["state"] != "active"]
        return [f"{chain['name']} is {chain['state']}: {chain.get('reason')}" for chain in chains]

    if trouble := _lasting(ready):
        raise NcpError(f"the network did not come back: {trouble[0]}")
    report.lost += _lasting(inactive)
    with lab.client() as client:
        chains = {chain["name"]: chain for chain in client.chains()}
    for tenant in tenants:
        if not tenant.is_kept(chains.get(tenant.name)):
            report.lost.append(f"{tenant.name} is not as it was acknowledged")
        elif tenant.name in chains:
            try:
                tenant.stream.wait(5, PATIENCE)
            except NcpError:
                report.lost.append(f"{tenant.name} carries no traffic: {chains[tenant.name]}")
    report.leaks += _lasting(lambda: _overheld(lab))


def _cut_with_no_leader(
    lab: Lab, tenants: list[Tenant], chance: random.Random, report: Report
) -> None:
    """Without a quorum nobody repairs, and yet each protected chain must survive a cut link."""
    with lab.client() as client:
        protected = {chain["name"]: chain for chain in client.chains() if chain.get("protected")}
    hops = {
        name: {tuple(sorted(hop)) for x in chain["legs"] for hop in zip(x["path"], x["path"][1:])}
        for name, chain in protected.items()
    }
    if not (used := sorted(set().union(*hops.values()))):
        return
    link = chance.choice(used)
    with quorum_lost(lab, lab.standby.etcd.members[:2]):
        wait_for(lambda: not leader_now(lab), "the leader to step down")
        with faults.link_down(lab, *link):
            for tenant in (each for each in tenants if each.name in protected):
                try:
                    tenant.stream.wait(20, 5)
                    report.detours += link in hops[tenant.name]
                except NcpError:
                    report.lost.append(f"{tenant.name} took no detour round {'-'.join(link)}")


def _overheld(lab: Lab) -> list[str]:
    """How namespaces and reservations differ from the sum of the chains."""
    with lab.client() as client:
        chains, network = client.chains(), client.network()
    functions = [function for chain in chains for function in chain["functions"]]
    reserved: Counter[tuple[str, str]] = Counter()
    for chain in chains:
        for leg in chain["legs"]:
            for a, b in zip(leg["path"], leg["path"][1:]):
                reserved[a, b] += leg["bandwidth"]
                reserved[b, a] += leg["bandwidth"] if chain["request"].get("symmetric") else 0
    books = [
        (f"Mb/s on {x['source']}>{x['target']}", x["reserved"], reserved[x["source"], x["target"]])
        for x in network["links"]
    ]
    for host in network["hosts"]:
        name = host["name"]
        cpus = [function["cpu"] for function in functions if function["host"] == name]
        books.append((f"cpu on {name}", host["used"], sum(cpus)))
        books.append((f"namespaces on {name}", len(lab.instances(name)), len(cpus)))
    return [f"{held} {what}, not {due}" for what, held, due in books if held != due]


def _lasting(complaints: Callable[[], list[str]]) -> list[str]:
    """The complaints that remain after the controller has had its time."""
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            found = complaints()
        except NcpError as error:
            found = [str(error)]
        if not found or time.monotonic() > deadline:
            return found
        time.sleep(0.2)


def _introduce(lab: Lab) -> None:
    """Have the controller learn every address, for each brings rules of its own."""

    def known() -> bool:
        seen = {endpoint["ip"] for endpoint in lab.network()["endpoints"]}
        return all({end.ip, end.ip6} <= seen for end in lab.layout.endpoints)

    ends = lab.layout.endpoints
    for end, other in zip(ends, [*ends[1:], ends[0]]):
        node = lab.net[end.name]
        node.cmd("ip neighbour flush all")
        node.cmd(f"ping -c 1 -W 3 {other.ip}; ping -c 1 -W 3 {other.ip6}")
    with suppress(NcpError):
        wait_for(known, "the endpoints", 5)


def _contents(lab: Lab) -> set[str]:
    """All rules and meters, but for those of link-local addresses, which come and go."""
    tables = lab.tables().items()
    return {
        f"{name}: {entry}" for name, entries in tables for entry in entries if "fe80:" not in entry
    }
