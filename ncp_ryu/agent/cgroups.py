"""Control groups of version 1 and 2, always beneath the agent's own.

In version 2 a group that hands controllers down may hold no process. So while there are instances'
groups, the processes of the agent's own group stand aside in one more group beside them.
"""

from __future__ import annotations

import errno
import fcntl
import os
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from ncp_ryu.agent.system import Command
from ncp_ryu.errors import NcpError

ROOT = Path("/sys/fs/cgroup")

_ASIDE = "ncp.agent"
_PERIOD, _LEAST = 100_000, 1000  # microseconds; the kernel takes no smaller quota
_PATIENCE = 2  # seconds for killed processes to leave a group


class Group(NamedTuple):
    folders: dict[str, str]
    """Its folder for each controller of version 1. Version 2's has the empty name."""

    @classmethod
    def beneath_own(cls, name: str) -> Group:
        """Only names the group; `hold` makes it."""
        return cls({controller: str(folder / name) for controller, folder in _own().items()})

    @property
    def unified(self) -> bool:
        return list(self.folders) == [""]

    def places(self) -> list[str]:
        """The folders that a process joins."""
        used = [""] if self.unified else ["cpu", "cpuacct", "memory"]
        return sorted({self.folders[name] for name in used if name in self.folders})

    def hold(self, cores: float | None, memory: int | None) -> None:
        """Make the group if it is not there, and set its limits. None is no limit."""
        needed = [name for name, on in (("cpu", cores is not None), ("memory", memory)) if on]
        quota = None if cores is None else max(_LEAST, round(cores * _PERIOD))
        try:
            if self.unified:
                self._hold_2(needed, quota, memory)
            else:
                self._hold_1(needed, quota, memory)
        except OSError as error:
            raise NcpError(f"cannot set up a control group: {error}") from None

    def _hold_1(self, needed: list[str], quota: int | None, memory: int | None) -> None:
        if missing := {"cpu", *needed} - set(self.folders):
            raise NcpError(f"no control group with the {min(missing)} controller is mounted")
        for place in self.places():
            Path(place).mkdir(exist_ok=True)
        limit = Path(self.folders["cpu"], "cpu.cfs_quota_us")
        try:
            limit.write_text(str(quota or -1))
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            limit.write_text("-1")  # a group above has a smaller quota, and that one holds
        if memory:
            Path(self.folders["memory"], "memory.limit_in_bytes").write_text(str(memory))
            _write_if_there(Path(self.folders["memory"], "memory.memsw.limit_in_bytes"), memory)

    def _hold_2(self, needed: list[str], quota: int | None, memory: int | None) -> None:
        folder = Path(self.folders[""])
        with _locked(folder.parent):
            folder.mkdir(exist_ok=True)
            _hand_down(folder.parent, needed)
        _write_if_there(folder / "cpu.max", f"{quota or 'max'} {_PERIOD}")
        if memory:
            (folder / "memory.max").write_text(str(memory))
            _write_if_there(folder / "memory.swap.max", 0)

    def admit(self, pid: int) -> None:
        for place in self.places():
            _move(pid, Path(place))

    def members(self) -> set[int]:
        pids: set[int] = set()
        for place in self.places():
            for folder in _deepest_first(Path(place)):
                with suppress(OSError):
                    pids.update(_members(folder))
        return pids - {0}

    def usage(self) -> dict[str, int]:
        """The processor time used, and the time spent waiting for more quota."""
        with suppress(OSError, KeyError):
            text = Path(self.folders["" if self.unified else "cpu"], "cpu.stat").read_text()
            stat = {name: int(number) for name, number in map(str.split, text.splitlines())}
            if self.unified:
                return {"cpu_us": stat["usage_usec"], "throttled_us": stat.get("throttled_usec", 0)}
            used = int(Path(self.folders["cpuacct"], "cpuacct.usage").read_text())
            return {"cpu_us": used // 1000, "throttled_us": stat["throttled_time"] // 1000}
        return {}

    def remove(self) -> None:
        """End what is still in the group, and remove it with the groups that a runtime added."""
        deadline = time.monotonic() + _PATIENCE
        for top in set(self.folders.values()):
            for folder in _deepest_first(Path(top)):
                while not _remove(folder) and time.monotonic() < deadline:
                    time.sleep(0.01)
        if self.unified:
            own = Path(self.folders[""]).parent
            with suppress(OSError), _locked(own):
                if (own / _ASIDE).exists() and not any(own.glob("ncp-*")):
                    _take_back(own)
                    _move_all(own / _ASIDE, own)
                    (own / _ASIDE).rmdir()


def _own() -> dict[str, Path]:
    """The folder of this process's group, for each controller."""
    mounts = _mounts("self")
    with _locked(ROOT.parent):
        if not os.path.ismount(ROOT):
            mounts = {**_mounts("1"), **mounts}
            _mount_again(mounts)
    own = {}
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, names, path = line.split(":", 2)
        path = path.removesuffix(f"/{_ASIDE}") or "/"
        for point, (kind, options, top) in mounts.items():
            for name in names.split(","):
                fits = name in options.split(",") if name else kind == "cgroup2"
                if fits and Path(path).is_relative_to(top):
                    own[name] = point / Path(path).relative_to(top)
    return own


def _mounts(process: str) -> dict[Path, tuple[str, str, str]]:
    """The kind, the options and the topmost group of what a process has mounted under ROOT."""
    found = {}
    for line in Path("/proc", process, "mountinfo").read_text(errors="replace").splitlines():
        _, _, _, top, point, access, *_, kind, _, options = line.split(" ")
        if Path(point).is_relative_to(ROOT):
            found[Path(point)] = (kind, access[:2] + options[2:], top)
    return found


def _mount_again(mounts: dict[Path, tuple[str, str, str]]) -> None:
    """Mininet and `ip netns exec` give their processes a new /sys, which lacks the groups."""
    for point, (kind, options, _) in sorted(mounts.items()):
        point.mkdir(exist_ok=True)
        options = "mode=755" if kind == "tmpfs" else options
        Command(("mount", "-t", kind, "-o", options, kind, str(point))).run()
        mounts[point] = (kind, options, "/")


def _hand_down(own: Path, controllers: list[str]) -> None:
    if missing := set(controllers) - set((own / "cgroup.controllers").read_text().split()):
        raise NcpError(
            f"the control group {own} has no {min(missing)} controller; start the agent from "
            "its systemd unit, or with `systemd-run --scope -p Delegate=yes`"
        )
    if (own / "cgroup.type").exists():  # the root has none, and may hold processes
        (own / _ASIDE).mkdir(exist_ok=True)
        _move_all(own, own / _ASIDE)
        if controllers and _members(own):
            raise NcpError(f"the control group {own} holds processes of another PID namespace")
    for name in controllers:
        (own / "cgroup.subtree_control").write_text(f"+{name}")


def _take_back(own: Path) -> None:
    """Hand no controller down any more, so that the group can hold processes again."""
    for folder in _deepest_first(own):
        handed = folder / "cgroup.subtree_control"
        for name in handed.read_text().split():
            handed.write_text(f"-{name}")


def _members(folder: Path) -> list[int]:
    """The group's processes. Never signal a 0: it stands for one in another PID namespace."""
    return [int(pid) for pid in (folder / "cgroup.procs").read_text().split()]


def _move(pid: int, folder: Path) -> None:
    with suppress(ProcessLookupError):
        (folder / "cgroup.procs").write_text(str(pid))


def _move_all(source: Path, target: Path) -> None:
    deadline = time.monotonic() + _PATIENCE
    while (pids := set(_members(source)) - {0}) and time.monotonic() < deadline:  # they may fork
        for pid in pids:
            _move(pid, target)


def _remove(folder: Path) -> bool:
    try:
        for pid in filter(None, _members(folder)):
            os.kill(pid, signal.SIGKILL)
        folder.rmdir()
    except OSError:
        return not folder.exists()
    return True


def _deepest_first(top: Path) -> list[Path]:
    return [Path(folder) for folder, _, _ in os.walk(top, topdown=False)]


def _write_if_there(file: Path, value: object) -> None:
    if file.exists():
        file.write_text(str(value))


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Keep other threads out, and other agents in the same group."""
    handle = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX)
        yield
    finally:
        fcntl.flock(handle, fcntl.LOCK_UN)  # a child that is just starting shares the handle
        os.close(handle)


if __name__ == "__main__":
    # The systemd unit runs this once the agent has ended, in a group beneath the unit's. systemd
    # can then start the next agent in the unit's group, and that one sets the limits again.
    if (_here := _own().get("")) and _here.name == ".control":
        _take_back(_here.parent)
