"""Ways to be rid of a lab's leader, and of etcd's quorum. Each lasts for a `with` block."""

from __future__ import annotations

import os
import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from http.client import HTTPException

from ncp_ryu.lab import faults
from ncp_ryu.lab.lab import Lab
from ncp_ryu.lab.process import Daemon, wait_for
from scripts.soaking.witness import ask_etcd

Coup = Callable[[Lab, Daemon], AbstractContextManager[None]]


@contextmanager
def _stopped(_: Lab, controller: Daemon) -> Iterator[None]:
    """The block begins with the signal, and not when the process has gone."""
    controller.signal(signal.SIGTERM)
    yield
    wait_for(lambda: not controller.pid, f"{controller.name} to end")
    controller.start()


@contextmanager
def _machine_dead(lab: Lab, controller: Daemon) -> Iterator[None]:
    """Neither etcd nor the switches are told: its lease has to run out."""
    with faults.cut_off(lab, controller):
        _signal_all(controller, signal.SIGKILL)
        controller.kill()
        yield
    controller.start()


@contextmanager
def _machine_dead_with_etcds_leader(lab: Lab, controller: Daemon) -> Iterator[None]:
    """The slowest case: etcd holds an election of its own, and then prolongs every lease."""
    etcd = lab.standby.etcd
    chosen = etcd.members[0]
    for member, address in zip(etcd.members, etcd.addresses):
        with suppress(OSError, HTTPException, LookupError):
            [status] = ask_etcd(address, "maintenance/status", {})
            if status["leader"] == status["header"]["member_id"]:
                chosen = member
    with faults.cut_off(lab, chosen), _machine_dead(lab, controller):
        yield


@contextmanager
def _machine_frozen(_: Lab, controller: Daemon) -> Iterator[None]:
    _signal_all(controller, signal.SIGSTOP)
    try:
        yield
    finally:
        _signal_all(controller, signal.SIGCONT)


def _signal_all(controller: Daemon, number: int) -> None:
    """The controller and the child that holds its lease: a daemon has its own process group."""
    assert controller.pid
    os.killpg(controller.pid, number)


COUPS: dict[str, Coup] = {
    "stopped": _stopped,
    "killed": lambda _, controller: faults.killed(controller),
    "frozen": lambda _, controller: faults.frozen(controller),
    "cut off": faults.cut_off,
    "cut off from etcd": lambda lab, one: faults.cut_off(lab, one, lab.standby.etcd.members),
    "on a dead machine": _machine_dead,
    "on a dead machine with etcd's leader": _machine_dead_with_etcds_leader,
    "on a frozen machine": _machine_frozen,
}


@contextmanager
def quorum_lost(lab: Lab, members: Sequence[Daemon], coup: Coup = faults.cut_off) -> Iterator[None]:
    with ExitStack() as lost:
        for member in members:
            lost.enter_context(coup(lab, member))
        yield


def leader_now(lab: Lab) -> Daemon | None:
    """The one that says so, without waiting for an election."""
    awake = (each for each in lab.controllers if each.pid and not each.frozen)
    return next((each for each in awake if lab.standby.role(each) == "leader"), None)
