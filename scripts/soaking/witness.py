"""Evidence that there were never two writers, from etcd's history and Open vSwitch's own log."""

from __future__ import annotations

import json
import re
from base64 import b64decode, b64encode
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException
from itertools import cycle, groupby
from threading import Event
from typing import Any, NamedTuple

from ncp_ryu.errors import NcpError
from ncp_ryu.lab.lab import Lab
from ncp_ryu.lab.process import run, wait_for
from ncp_ryu.settings import Address

_SITE = b"/ncp/ncp/"
_KEYS = {"key": b64encode(_SITE).decode(), "range_end": b64encode(_SITE + b"\xff").decode()}
_LOGGED = re.compile(
    r"tcp:\S+:(\d+): (?:received|sent).*?: OFPT_(\w+_MOD|ROLE_\w+|ERROR) .*?xid=(\w+)\):?(.*)"
)


class Change(NamedTuple):
    revision: int
    key: str
    value: str | None
    """None if the key was deleted."""


class Witness:
    """It watches while its `with` block runs, and etcd's history from the beginning."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._history: list[Change] = []
        self._done = Event()

    def __enter__(self) -> Witness:
        self._known = len(self._lab.vswitchd.log())
        run("ovs-appctl", "vlog/disable-rate-limit", "vconn")
        run("ovs-appctl", "vlog/set", "vconn:console:dbg")
        self._pool = ThreadPoolExecutor(1)
        self._watcher = self._pool.submit(self._watch)
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._pool.shutdown()
        run("ovs-appctl", "vlog/set", "vconn:console:info")

    def history(self) -> list[Change]:
        """Every change of the site's keys up to now. It needs a quorum."""

        def latest() -> int | None:
            with suppress(OSError, HTTPException):
                for answer in ask_etcd(self._lab.standby.etcd.addresses[0], "kv/range", _KEYS):
                    return max((int(x["mod_revision"]) for x in answer.get("kvs", ())), default=0)
            return None

        def caught_up() -> bool:
            if self._watcher.done():
                self._watcher.result()
            return bool(self._history) and self._history[-1].revision >= revision

        revision = wait_for(latest, "etcd to answer")
        wait_for(caught_up, "etcd's history")
        return list(self._history)

    def openflow(self) -> str:
        return self._lab.vswitchd.log()[self._known :]

    def second_writers(self) -> list[str]:
        return [*in_the_store(self.history()), *in_the_switches(self.openflow())]

    def overbookings(self) -> list[str]:
        capacities = {host.name: host.capacity for host in self._lab.layout.hosts}
        bandwidths = {frozenset(link[:2]): link.bandwidth for link in self._lab.layout.links}
        return list(overbooked(self.history(), capacities, bandwidths))

    def summary(self) -> str:
        history = self.history()
        terms = sum(each.key == "meta/leader" and bool(each.value) for each in history)
        mods = sum(kind.endswith("_MOD") for _, kind, _, _ in _LOGGED.findall(self.openflow()))
        revisions = len({each.revision for each in history})
        return f"{terms} terms, {revisions} revisions of etcd, {mods} changes sent to switches"

    def _watch(self) -> None:
        """Go on at the next member whenever one is silent, since it may be frozen or cut off."""
        members = cycle(self._lab.standby.etcd.addresses)
        while not self._done.wait(0.05):
            start = self._history[-1].revision + 1 if self._history else 1
            request = {"create_request": {**_KEYS, "start_revision": start}}
            with suppress(OSError, HTTPException, ValueError):
                for answer in ask_etcd(next(members), "watch", request):
                    result = answer.get("result", {})
                    if result.get("compact_revision"):
                        raise NcpError(f"etcd forgot revision {start} before it was witnessed")
                    self._history += [_change(event) for event in result.get("events", ())]
                    if self._done.is_set():
                        return


def in_the_store(history: Iterable[Change]) -> Iterator[str]:
    """Each transaction must be the next one of the latest term, and made while that has a lease."""
    generation, count, leased = 0, 0, False
    for revision, changes in _by_revision(history):
        if changes == {"meta/leader": None}:
            leased = False
            continue
        if not (mark := changes.get("meta/writer")):
            yield f"revision {revision} changed {', '.join(changes)}, and names no writer"
            continue
        theirs, number = map(int, mark.split())
        if changes.get("meta/leader"):
            if leased or theirs <= generation:
                yield f"at revision {revision}, term {theirs} began out of turn after {generation}"
            leased = True
        elif not leased or (theirs, number) != (generation, count + 1):
            yield f"revision {revision} is write {number} of term {theirs}, out of turn"
        generation, count = theirs, number


def in_the_switches(log: str) -> Iterator[str]:
    """Once any switch has a new master, all must refuse the changes of every other controller."""
    master, generation = None, 0
    strays: dict[tuple[str, str], str] = {}
    claims = set()  # a reply also names the role when it was only asked about
    for port, kind, xid, rest in _LOGGED.findall(log):
        role = re.search(r"role=(?:master|primary) generation_id=(\d+)", rest)
        if role and kind == "ROLE_REQUEST":
            claims.add((port, xid))
        elif role and (port, xid) in claims:
            if int(role[1]) < generation or (int(role[1]) == generation and port != master):
                yield f"port {port} became a master in generation {role[1]}, after {generation}"
            master, generation = port, int(role[1])
        elif kind.endswith("_MOD") and master not in (None, port):
            strays[port, xid] = f"a switch obeyed port {port} while {master} led: {kind}{rest}"
        elif kind == "ERROR" and re.search("IS_(SLAVE|SECONDARY)", rest):
            strays.pop((port, xid), None)
    yield from strays.values()


def overbooked(
    history: Iterable[Change],
    capacities: Mapping[str, float],
    bandwidths: Mapping[frozenset[str], float],
) -> Iterator[str]:
    """At no revision may the stored chains ask more of a host or a link than it has."""
    chains: dict[str, Any] = {}
    for revision, changes in _by_revision(history):
        for key, value in changes.items():
            if key.startswith("records/chain/"):
                chains[key] = json.loads(value or "{}")
        cpu: Counter[str] = Counter()
        load: Counter[tuple[str, str]] = Counter()
        for chain in chains.values():
            if route := chain.get("route"):
                request = chain["request"]
                for host, function in zip(route["hosts"], request["functions"]):
                    cpu[host] += function["cpu"]
                for leg, before in zip(route["legs"], [{}, *request["functions"]]):
                    bandwidth = before.get("bandwidth") or request["bandwidth"]
                    for (a, *_), (b, *_) in zip(leg, leg[1:]):
                        load[a, b] += bandwidth
                        load[b, a] += bandwidth if request.get("symmetric") else 0
        for host, used in cpu.items():
            if used > capacities[host]:
                yield f"{used} cpu on {host} at revision {revision}"
        for (a, b), used in load.items():
            if used > bandwidths[frozenset((a, b))]:
                yield f"{used} Mb/s on {a}>{b} at revision {revision}"


def ask_etcd(member: Address, path: str, request: object) -> Iterator[dict[str, Any]]:
    with closing(HTTPConnection(member.host, member.port, timeout=0.5)) as connection:
        connection.request("POST", f"/v3/{path}", json.dumps(request))
        with connection.getresponse() as answers:
            yield from map(json.loads, answers)


def _change(event: dict[str, Any]) -> Change:
    pair = event["kv"]
    value = None if event.get("type") else b64decode(pair.get("value", "")).decode()
    key = b64decode(pair["key"]).removeprefix(_SITE).decode()
    return Change(int(pair["mod_revision"]), key, value)


def _by_revision(history: Iterable[Change]) -> Iterator[tuple[int, dict[str, str | None]]]:
    for revision, changes in groupby(history, lambda change: change.revision):
        yield revision, {change.key: change.value for change in changes}
