"""Faults that last for a `with` block, and are mended at its end."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from ncp_ryu.lab import ovs
from ncp_ryu.lab.lab import FOLDER, Lab
from ncp_ryu.lab.process import Daemon, run

_TABLES = 16
_cookies = itertools.count(1)


@contextmanager
def link_down(lab: Lab, one: str, other: str) -> Iterator[None]:
    lab.fabric.cut(one, other)
    try:
        yield
    finally:
        lab.fabric.restore(one, other)


@contextmanager
def link_silent(lab: Lab, one: str, other: str) -> Iterator[None]:
    lab.fabric.silence(one, other)
    try:
        yield
    finally:
        lab.fabric.restore(one, other)


@contextmanager
def switch_stopped(lab: Lab, switch: str) -> Iterator[None]:
    lab.fabric.stop_switch(switch)
    try:
        yield
    finally:
        lab.fabric.start_switch(switch)


@contextmanager
def switch_disconnected(switch: str) -> Iterator[None]:
    """The switch keeps its rules, and calls sockets that do not exist."""
    with ExitStack() as undo:
        for row in ovs.controllers(switch):
            target = run("ovs-vsctl", "get", "Controller", row, "target").strip()
            run("ovs-vsctl", "set", "Controller", row, f'target="unix:{FOLDER}/{row}"')
            undo.callback(run, "ovs-vsctl", "set", "Controller", row, f"target={target}")
        yield


@contextmanager
def tables_full(switch: str) -> Iterator[None]:
    """The switch keeps the rules that it has, and refuses new ones in its first 16 tables."""
    limit = ["--id=@full", "create", "Flow_Table", "flow_limit=0", "overflow_policy=refuse"]
    tables = [f"flow_tables:{table}=@full" for table in range(_TABLES)]
    run("ovs-vsctl", "--", *limit, "--", "set", "Bridge", switch, *tables)
    try:
        yield
    finally:
        run("ovs-vsctl", "clear", "Bridge", switch, "flow_tables")


@contextmanager
def foreign_rules(switch: str, *rules: str) -> Iterator[None]:
    """Another app's rules, as `ovs-ofctl add-flow` takes them, without a cookie."""
    cookie = next(_cookies)
    try:
        for rule in rules:
            ovs.ofctl("add-flow", switch, f"cookie={cookie},{rule}")
        yield
    finally:
        ovs.ofctl("del-flows", switch, f"cookie={cookie}/-1")


@contextmanager
def moved(lab: Lab, host: str, switch: str) -> Iterator[None]:
    home = lab.fabric.move(host, switch)
    try:
        yield
    finally:
        lab.fabric.move(host, *home)


@contextmanager
def stopped(daemon: Daemon) -> Iterator[None]:
    daemon.stop()
    try:
        yield
    finally:
        daemon.start()


@contextmanager
def killed(daemon: Daemon) -> Iterator[None]:
    daemon.kill()
    try:
        yield
    finally:
        daemon.start()


@contextmanager
def frozen(daemon: Daemon) -> Iterator[None]:
    daemon.freeze()
    try:
        yield
    finally:
        daemon.thaw()


@contextmanager
def cut_off(lab: Lab, daemon: Daemon, others: Sequence[Daemon] = ()) -> Iterator[None]:
    """A controller or a member of etcd loses its packets to and from `others`, or all of them."""
    lab.standby.partitions.cut(daemon, others)
    try:
        yield
    finally:
        lab.standby.partitions.mend(daemon)
