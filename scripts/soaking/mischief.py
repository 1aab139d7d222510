"""Chooses the soak's faults. They overlap in time, but no part has two at once."""

from __future__ import annotations

import random
import re
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import partial
from itertools import combinations
from typing import NamedTuple

from ncp_ryu.errors import NcpError
from ncp_ryu.lab import faults, ovs
from ncp_ryu.lab.lab import Lab
from ncp_ryu.lab.process import Daemon, run, wait_for
from scripts.soaking import moods
from scripts.soaking.coups import COUPS, leader_now, quorum_lost
from scripts.soaking.tenant import Tenant

DURATIONS = (0.05, 0.2, 0.5, 1, 1.5, 2.5, 4, 7)
"""In seconds: on both sides of each of the controller's timeouts."""
CROWD = "crowd"
_UDP = ("udp", "udp6")


class Fault(NamedTuple):
    target: str
    parts: set[str]
    cause: Callable[[], AbstractContextManager[None]]


class _Ongoing(NamedTuple):
    until: float
    name: str
    parts: set[str]
    mend: ExitStack


class Mischief:
    def __init__(
        self,
        lab: Lab,
        tenants: Sequence[Tenant],
        callers: Executor,
        chance: random.Random,
        tell: Callable[[str], None],
    ) -> None:
        self._lab, self._tenants, self._callers = lab, tenants, callers
        self._chance, self._tell = chance, tell
        self._ongoing: list[_Ongoing] = []
        self._calls: dict[str, Future[None]] = {}

    def strike(self) -> str:
        """Cause one fault, and give its kind."""
        taken = {part for ongoing in self._ongoing for part in ongoing.parts}
        taken |= {name for name, call in self._calls.items() if not call.done()}
        possible = [
            (kind, free)
            for kind, choices in self._repertoire().items()
            if (free := [fault for fault in choices if not fault.parts & taken])
        ]
        kind, choices = self._chance.choice(possible)
        fault, mend = self._chance.choice(choices), ExitStack()
        self._tell(name := f"{kind}: {fault.target}")
        mend.enter_context(fault.cause())
        until = time.monotonic() + self._chance.choice(DURATIONS)
        self._ongoing.append(_Ongoing(until, name, fault.parts, mend))
        return kind

    def wait(self, seconds: float) -> None:
        """Let time pass, and mend the faults whose time is up."""
        end = time.monotonic() + seconds
        self._ongoing.sort(key=lambda ongoing: ongoing.until)
        while self._ongoing and self._ongoing[0].until < end:
            time.sleep(max(0, self._ongoing[0].until - time.monotonic()))
            self._mend_next()
        time.sleep(max(0, end - time.monotonic()))

    def mend_all(self) -> None:
        while self._ongoing:
            self._mend_next()
        for call in self._calls.values():
            call.result()
        wait_for(self._undo_moves, "the controller to resume its hosts", 40)

    def _mend_next(self) -> None:
        ongoing = self._ongoing.pop(0)
        self._tell(f"end of {ongoing.name}")
        ongoing.mend.close()

    def _repertoire(self) -> dict[str, list[Fault]]:
        lab, layout = self._lab, self._lab.layout
        links = [(link.source, link.target) for link in layout.links]
        hosts = [(host.name, host.switch) for host in layout.hosts]

        def cables(cause: Callable[..., object], pairs: list[tuple[str, str]]) -> list[Fault]:
            return [_fault(f"{a}-{b}", {f"{a}-{b}"}, cause, lab, a, b) for a, b in pairs]

        def switches(cause: Callable[..., object], *before: object) -> list[Fault]:
            return [_fault(name, {name}, cause, *before, name) for name in layout.switches]

        choices = {
            "link down": cables(faults.link_down, links),
            "link silent": cables(faults.link_silent, links),
            "link flapping": cables(_flapping, links),
            "host's link down": cables(faults.link_down, hosts),
            "host's link silent": cables(faults.link_silent, hosts),
            "switch stopped": switches(faults.switch_stopped, lab),
            "switch disconnected": switches(faults.switch_disconnected),
            "switch wiped": switches(_wiped),
            "rule tampered with": switches(self._rule_tampered_with),
            "meter tampered with": switches(self._meter_tampered_with),
            "switch's tables full": switches(faults.tables_full),
            "overriding foreign rules": switches(self._overridden),
            "ordinary foreign rules": [_fault("every switch", {"other app"}, self._other_app)],
            "host sick": [_fault(n, {f"{n} sick"}, self._sick, n) for n, _ in hosts],
            "function removed": [_fault(n, set(), self._function_removed, n) for n, _ in hosts],
            "endpoint moved": [
                _fault(f"{name} to {to}", {name, home, to}, faults.moved, lab, name, to)
                for name, home in ((end.name, end.switch) for end in layout.endpoints)
                for to in layout.switches
                if to != home
            ],
        }
        for cause in (faults.stopped, faults.killed, faults.frozen):
            choices[f"agent {cause.__name__}"] = _daemons(lab.agents.values(), cause)
        leader: Daemon | None = lab.controller
        if len(lab.controllers) > 1:
            leader = leader_now(lab)
            choices.update(self._standby_repertoire(leader))
        else:
            for cause in (faults.killed, faults.frozen):
                choices[f"controller {cause.__name__}"] = _daemons(lab.controllers, cause)
        in_use = [name for name, _ in hosts if lab.instances(name)]
        reachable = any(controller.pid for controller in lab.controllers)
        for verb, exists in (("created", False), ("updated", True), ("deleted", True)):
            choices[f"chain {verb}"] = [
                _fault(tenant.name, {tenant.name}, self._call, tenant, verb == "deleted")
                for tenant in self._tenants
                if reachable and (tenant.promised != [None]) == exists
            ]
        if reachable:
            choices["repack"] = [_fault("all", {"moves"}, self._moving, "network.repack", {})]
            choices["host drained"] = [_fault(n, {"moves"}, self._drained, n) for n in in_use]
            choices["room made"] = [_fault(CROWD, {CROWD}, self._crowded)]
        if leader:
            choices["controller killed during a drain"] = [
                _fault(n, {"moves", leader.name}, self._drained, n, leader) for n in in_use
            ]
        for how in COUPS if len(lab.controllers) > 1 else ["killed"]:
            choices[f"controller {how} during a request"] = [
                _fault(each.name, {each.name, leader.name}, self._interrupted, each, how, leader)
                for each in self._tenants
                if leader
            ]
        return choices

    def _standby_repertoire(self, leader: Daemon | None) -> dict[str, list[Fault]]:
        lab, members = self._lab, self._lab.standby.etcd.members
        standbys = [each for each in lab.controllers if each is not leader]
        choices = {
            f"leader {how}": _daemons([leader] if leader else [], coup, lab)
            for how, coup in COUPS.items()
        }
        for how in ("killed", "frozen", "cut off"):
            choices[f"standby {how}"] = _daemons(standbys, COUPS[how], lab)
            choices[f"etcd member {how}"] = _daemons(members, COUPS[how], lab)
            choices[f"two etcd members {how}"] = [
                _fault(
                    f"{a.name}, {b.name}", {a.name, b.name}, quorum_lost, lab, (a, b), COUPS[how]
                )
                for a, b in combinations(members, 2)
            ]
        return choices

    @contextmanager
    def _call(self, tenant: Tenant, delete: bool) -> Iterator[None]:
        if earlier := self._calls.get(tenant.name):
            earlier.result()
        request = None if delete else tenant.draft(self._chance)
        self._calls[tenant.name] = self._callers.submit(tenant.ask, request)
        yield

    @contextmanager
    def _interrupted(self, tenant: Tenant, how: str, leader: Daemon) -> Iterator[None]:
        with self._call(tenant, delete=self._chance.random() < 0.25):
            time.sleep(self._chance.uniform(0, 0.25))
            with COUPS[how](self._lab, leader):
                yield

    @contextmanager
    def _moving(self, method: str, params: object, part: str = "moves") -> Iterator[None]:
        def call() -> None:
            with suppress(NcpError), self._lab.client() as client:
                client.call(method, params)

        self._calls[part] = self._callers.submit(call)
        yield
        self._calls[f"after {part}"] = self._callers.submit(self._undo_moves)

    @contextmanager
    def _drained(self, host: str, leader: Daemon | None = None) -> Iterator[None]:
        known = len(leader.log()) if leader else 0
        with self._moving("host.drain", {"name": host, "force": True}), ExitStack() as killing:
            if leader:
                with suppress(NcpError):  # the drain was refused, or is held up
                    wait_for(lambda: "host.drained" in leader.log()[known:], "the first move", 2)
                time.sleep(self._chance.uniform(0, 0.15))
                killing.enter_context(COUPS["killed"](self._lab, leader))
            yield

    def _crowded(self) -> AbstractContextManager[None]:
        """A chain that takes three whole hosts, if the others make room."""
        request = {
            "name": CROWD,
            "source": "10.0.0.1",
            "destination": "10.0.0.2",
            "bandwidth": 1,
            "functions": [{"type": "monitor", "cpu": 12}] * 3,
            "make_room": True,
        }
        return self._moving("chain.create", request, CROWD)

    def _undo_moves(self) -> bool:
        with suppress(NcpError), self._lab.client() as client:
            for host in client.network()["drained"]:
                client.call("host.resume", {"name": host})
            if any(chain["name"] == CROWD for chain in client.chains()):
                client.delete(CROWD)
            return True
        return False

    @contextmanager
    def _function_removed(self, host: str) -> Iterator[None]:
        if names := self._lab.instances(host):
            with suppress(NcpError):  # its agent was quicker
                run("ip", "netns", "delete", self._chance.choice(names))
        yield

    @contextmanager
    def _sick(self, host: str) -> Iterator[None]:
        """It also loses a function, so that there is something to start."""
        with moods.sick(host), self._function_removed(host):
            yield

    @contextmanager
    def _other_app(self) -> Iterator[None]:
        """Rules that would take every chain's packets the ordinary way, if they won."""
        priority = self._chance.choice((2, 100, 32768, 60000))
        rules = [f"priority={priority},{udp},actions=goto_table:3" for udp in _UDP]
        with ExitStack() as added:
            for switch in self._lab.layout.switches:
                added.enter_context(suppress(NcpError))  # by then it is stopped
                with suppress(NcpError):  # it is stopped, or full
                    added.enter_context(faults.foreign_rules(switch, *rules))
            yield

    def _overridden(self, switch: str) -> AbstractContextManager[None]:
        """These do win. They drop, for what they deliver would be no fault of the controller's."""
        table, udp = self._chance.choice((0, 1, 2)), self._chance.choice(_UDP)
        return faults.foreign_rules(switch, f"table={table},priority=65535,{udp},actions=drop")

    @contextmanager
    def _rule_tampered_with(self, switch: str) -> Iterator[None]:
        if rules := ovs.flows(switch):
            match = re.sub(r"cookie=\w+,|send_flow_rem|actions=.*", "", self._chance.choice(rules))
            match = match if "table=" in match else f"table=0,{match}"
            if self._chance.random() < 0.5:
                ovs.ofctl("--strict", "del-flows", switch, match)
            else:
                ovs.ofctl("--strict", "mod-flows", switch, f"{match} actions=drop")
        yield

    @contextmanager
    def _meter_tampered_with(self, switch: str) -> Iterator[None]:
        if meters := ovs.meters(switch):
            meter = self._chance.choice(meters).split()[0]
            with suppress(NcpError):  # the controller has just removed it
                if self._chance.random() < 0.5:
                    ovs.ofctl("del-meter", switch, meter)
                else:
                    ovs.ofctl("mod-meter", switch, f"{meter},kbps,band=type=drop,rate=1")
        yield


def _fault(target: str, parts: set[str], cause: Callable[..., object], *arguments: object) -> Fault:
    return Fault(target, parts, partial(cause, *arguments))  # type: ignore[arg-type]


def _daemons(
    daemons: Iterable[Daemon], cause: Callable[..., object], *before: object
) -> list[Fault]:
    return [_fault(daemon.name, {daemon.name}, cause, *before, daemon) for daemon in daemons]


@contextmanager
def _flapping(lab: Lab, one: str, other: str) -> Iterator[None]:
    for _ in range(4):
        with faults.link_down(lab, one, other):
            time.sleep(0.02)
        time.sleep(0.05)
    yield


@contextmanager
def _wiped(switch: str) -> Iterator[None]:
    ovs.ofctl("del-flows", switch)
    ovs.ofctl("del-meters", switch)
    ovs.ofctl("del-groups", switch)
    yield
