"""The agent's handle on a catalogue program, which a keeper process runs."""

from __future__ import annotations

import json
import logging
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ncp_ryu.agent import container, keeper
from ncp_ryu.agent.catalogue import Entry
from ncp_ryu.agent.cgroups import Group
from ncp_ryu.agent.spec import Spec
from ncp_ryu.agent.system import Command
from ncp_ryu.errors import NcpError

_GRACE = 1.0  # seconds between SIGTERM and SIGKILL


class Ports(NamedTuple):
    """Where a program meets the traffic, and how its keeper lets that traffic in."""

    inward: str = "in0 in1"
    outward: str = "out0 out1"
    gate: tuple[Command, Command] | None = None
    """The commands that shut and open the instance. None: the kernel's forwarding does."""


ROUTED = Ports()


class Program:
    """`namespace` is the inode of the instance's namespace; `pid` is a running keeper's."""

    def __init__(self, folder: Path, namespace: int, pid: int = 0) -> None:
        self.pid = pid
        self._folder = folder
        self._namespace = namespace
        self._child: subprocess.Popen[bytes] | None = None
        self._job: dict[str, Any] = {}
        with suppress(FileNotFoundError, ValueError):
            self._job = json.loads((folder / keeper.JOB).read_bytes())

    @property
    def _group(self) -> Group | None:
        return Group(self._job["group"]) if "group" in self._job else None

    def start(
        self,
        entry: Entry,
        spec: Spec,
        namespace_file: Path,
        ports: Ports = ROUTED,
        cores: float | None = None,
    ) -> None:
        """Return once the program is ready. Call inside the namespace."""
        params = self._folder / "params.json"
        keeper.save(params, spec.params)
        params.chmod(0o644)  # for an image's own user; the folder keeps the host's users out
        variables = {
            "NCP_PARAMS_FILE": str(params),
            "NCP_CHAIN": spec.chain,
            "NCP_TYPE": spec.type,
            "NCP_INSTANCE": str(spec.id),
            "NCP_IN": ports.inward,
            "NCP_OUT": ports.outward,
            "PYTHONUNBUFFERED": "1",
        }
        self._job = {**entry._asdict(), "namespace": str(namespace_file), "gate": ports.gate}
        self._job.update(title=entry.image or entry.command[0], join=[])
        if entry.image or entry.memory or cores is not None:
            group = Group.beneath_own(self._folder.name)
            self._job["group"] = group.folders
            if entry.image:
                self._job.update(container.job(entry, group, params, variables))
            else:
                self._job["join"] = group.places()
        keeper.save(self._folder / keeper.JOB, self._job)
        self.hold(cores)
        environment = {name: text for name, text in os.environ.items() if name[:4] != "NCP_"}
        environment.update(variables, PATH=os.environ.get("PATH", os.defpath) + ":/usr/sbin:/sbin")
        with (self._folder / keeper.LOG).open("ab") as log:
            self._child = subprocess.Popen(
                [sys.executable, "-I", "-S", keeper.__file__, str(self._folder)],
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self.pid = self._child.pid
        while (status := self.status())[0] == "starting":
            time.sleep(0.005)
        if status[0] != "running":
            output = self.log().rpartition("[ncp] ")[0].strip()[-1000:]
            raise NcpError(status[1] + (f"; its last output: {output}" if output else ""))

    def hold(self, cores: float | None) -> None:
        """Limit the program to so many processor cores. None lifts the limit."""
        if group := self._group:
            group.hold(cores, self._job["memory"])
        elif cores is not None:  # it started without a limit; its keeper joins too, for restarts
            group = Group.beneath_own(self._folder.name)
            self._job.update(group=group.folders, memory=None)
            keeper.save(self._folder / keeper.JOB, self._job)
            group.hold(cores, None)
            for pid in self._processes() + self._processes():  # one may have forked meanwhile
                group.admit(pid)

    def usage(self) -> dict[str, int]:
        """Microseconds of processor time, over all runs."""
        if self._group:
            return self._group.usage()
        ticks = 0
        for pid in self._processes():
            with suppress(OSError):
                stat = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
                own, reaped = stat[11:13], stat[13:15]
                ticks += sum(map(int, reaped if pid == self.pid else own + reaped))
        return {"cpu_us": ticks * 1_000_000 // os.sysconf("SC_CLK_TCK")}

    def status(self) -> tuple[str, str]:
        """The state (starting, running, restarting or failed), and the cause of it."""
        alive = self._is_ours(self.pid)
        try:
            state, message = json.loads((self._folder / keeper.STATUS).read_bytes())
        except FileNotFoundError:
            state, message = "starting", ""
        if not alive and state != "failed":
            return "failed", "the process that kept its program running is gone"
        return state, message

    def log(self) -> str:
        try:
            content = (self._folder / keeper.LOG).read_bytes()
        except FileNotFoundError:
            return ""
        text = content.decode(errors="replace")  # which may lengthen it, so cut afterwards
        return text.encode()[-keeper.LOG_SIZE :].decode(errors="ignore")

    def stop(self) -> None:
        """End the keeper, the program and whatever that started: every process in the namespace."""
        group, clear = self._group, self._job.get("clear")
        if group and clear:  # the runtime is spared, so that it can put its records in order
            for number in (signal.SIGTERM, signal.SIGKILL):
                keepers = [self.pid] if self._is_ours(self.pid) else []
                self._end([*keepers, *group.members()], number)
        for number in (signal.SIGTERM, signal.SIGKILL):
            self._end(self._processes(), number)
        if self._child:
            self._child.kill()
            self._child.wait()
        if clear:
            try:
                Command(tuple(clear)).run()
            except NcpError as error:
                logging.getLogger(__name__).warning("cannot remove %s: %s", clear[-1], error)
        if group:
            group.remove()

    def _end(self, pids: list[int], number: int) -> None:
        for pid in pids:
            with suppress(ProcessLookupError):
                os.kill(pid, number)
        deadline = time.monotonic() + _GRACE
        while pids and self._processes() and time.monotonic() < deadline:
            time.sleep(0.01)

    def _processes(self) -> list[int]:
        pids = (int(name) for name in os.listdir("/proc") if name.isdecimal())
        return [pid for pid in pids if pid != os.getpid() and self._is_ours(pid)]

    def _is_ours(self, pid: int) -> bool:
        try:
            return os.stat(f"/proc/{pid}/ns/net").st_ino == self._namespace
        except OSError:
            return False
