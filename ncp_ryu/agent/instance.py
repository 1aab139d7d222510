"""One function instance: a named network namespace, and a folder with the record to adopt it by."""

from __future__ import annotations

import json
import os
import shutil
import threading
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path

from ncp_ryu.agent import wiring
from ncp_ryu.agent.catalogue import Entry
from ncp_ryu.agent.keeper import JOB, save, set_forwarding
from ncp_ryu.agent.mode import Mode, Routed
from ncp_ryu.agent.netfilter import Netfilter
from ncp_ryu.agent.program import Program
from ncp_ryu.agent.ruleset import TABLE
from ncp_ryu.agent.spec import Spec
from ncp_ryu.agent.system import IFF_UP, Command, batch, inside, interface_flags
from ncp_ryu.agent.wire import Wire
from ncp_ryu.errors import NcpError

NAMESPACES = Path("/run/netns")
FOLDERS = Path("/run/ncp-ryu")
MODES: dict[str, type[Mode]] = {Routed.name: Routed, Wire.name: Wire}


class Instance:
    """Hold `lock` around every call once other threads can see the instance."""

    spec: Spec
    _netfilter: Netfilter
    _mode: Mode

    def __init__(self, name: str) -> None:
        self.lock = threading.Lock()
        self.state, self.message = "running", ""
        self._name = name
        self._file = NAMESPACES / name
        self._folder = FOLDERS / name
        self._handles = ExitStack()
        self._namespace: int | None = None
        self._program: Program | None = None
        self._rules: Counter[str] = Counter()
        self._generation = b""

    def create(
        self,
        spec: Spec,
        commands: list[Command],
        entry: Entry | None,
        parent: str,
        cores: float | None,
    ) -> None:
        self.spec = spec
        self._folder.mkdir(mode=0o700, parents=True)
        batch("ip", [f"netns add {self._name}", *wiring.links(spec.id, parent, self._name)]).run()
        namespace = self._open()
        with inside(namespace):
            set_forwarding(False)  # a new namespace may inherit it from the host
            self._mode = MODES[entry.mode if entry else Routed.name](self._netfilter)
            self._mode.connect(spec, commands)
            self._generation = self._netfilter.generation()
            self._rules = self._netfilter.rule_counts()
            if entry:
                self._program = Program(self._folder, os.fstat(namespace).st_ino)
                self._program.start(entry, spec, self._file, self._mode.ports, cores)
                self._mode.tune()
            else:
                set_forwarding(True)
        self._save()

    def adopt(self) -> bool:
        """Take over from an earlier agent without touching traffic. False if it is not whole."""
        try:
            namespace = self._open()
            record = json.loads((self._folder / "instance.json").read_bytes())
            self.spec, self._rules = Spec.parse(record["spec"]), Counter(record["rules"])
            self._mode = MODES[record.get("mode", Routed.name)](self._netfilter)
            if record["keeper"]:
                self._program = Program(self._folder, os.fstat(namespace).st_ino, record["keeper"])
            self.check()
            if self.state != "failed":
                self.rewire(self.spec)  # in case that agent died half-way through a change
        except (OSError, ValueError, LookupError, TypeError, NcpError):
            return False
        return self.state != "failed"

    def rewire(self, spec: Spec) -> None:
        with inside(self._namespace):
            self._mode.rewire(spec)
        self.spec = spec
        self._save()

    def hold(self, cores: float | None) -> None:
        """Hold its program to so many processor cores. A built-in function has none to hold."""
        if self._program:
            self._program.hold(cores)

    def follow_mtu(self, mtu: int) -> None:
        if self.state != "failed" and not self._mode.has_mtu(mtu):
            with inside(self._namespace):
                self._mode.set_mtu(self.spec, mtu)

    def check(self) -> bool:
        """Bring `state` up to date, and say whether it changed. Failure is final."""
        before = self.state
        if before == "failed":
            return False
        if damage := self._damage():
            self.state, self.message = "failed", damage
        elif self._program:
            self.state, self.message = self._program.status()
            if self.state == "running" and (damage := self._down(self._mode.lent)):
                self.state, self.message = "failed", damage
        if self.state == "failed":
            with inside(self._namespace):
                self._mode.shut()
        return self.state != before

    def stats(self) -> dict[str, int] | None:
        if self._namespace is None:
            return None
        with inside(self._namespace):
            packets, size, dropped = self._mode.traffic(self.spec)
        counters = self._netfilter.counters(TABLE)
        probes = {name: counters.get(name, (0, 0))[0] for name in ("probes_in", "probes_out")}
        usage = self._program.usage() if self._program else {}
        return {"packets": packets, "bytes": size, "dropped": dropped, **probes, **usage}

    def log(self) -> str:
        return self._program.log() if self._program else ""

    def remove(self) -> None:
        """Remove the instance, even if it was only partly built."""
        self.state = "failed"
        if self._namespace is None:
            with suppress(OSError, NcpError):
                self._open()
        if self._namespace is not None:
            # The kernel would free the interfaces with the namespace, but only some time later.
            with inside(self._namespace), suppress(NcpError):
                set_forwarding(False)
                wiring.UNPLUG.run()
        if self._program or self._folder.joinpath(JOB).exists():
            inode = 0 if self._namespace is None else os.fstat(self._namespace).st_ino
            (self._program or Program(self._folder, inode)).stop()
        self._namespace = None
        self._handles.close()
        if self._file.exists():
            Command(("ip", "netns", "delete", self._name)).run()
        shutil.rmtree(self._folder, ignore_errors=True)

    def _open(self) -> int:
        namespace = self._handles.enter_context(self._file.open("rb", buffering=0)).fileno()
        with inside(namespace):
            self._netfilter = Netfilter()
        self._handles.enter_context(self._netfilter.socket)
        self._namespace = namespace
        return namespace

    def _save(self) -> None:
        pid = self._program.pid if self._program else None
        record = {"spec": self.spec._asdict(), "rules": self._rules, "keeper": pid}
        save(self._folder / "instance.json", {**record, "mode": self._mode.name})

    def _down(self, interfaces: tuple[str, ...]) -> str | None:
        for name in interfaces:
            if not interface_flags(self._netfilter.socket, name) & IFF_UP:
                return f"its interface {name} was removed or set down"
        return None

    def _damage(self) -> str | None:
        """Which of its parts someone else has removed. Costs a few system calls."""
        assert self._namespace is not None
        try:
            present = os.path.samestat(self._file.stat(), os.fstat(self._namespace))
        except OSError:
            present = False
        if not present:
            return f"its namespace {self._name} was removed"
        if damage := self._down(self._mode.interfaces):
            return damage
        generation = self._netfilter.generation()
        if generation != self._generation:
            self._generation = generation
            if self._rules - self._netfilter.rule_counts():
                return "its ruleset was removed, or a part of it"
        return None
