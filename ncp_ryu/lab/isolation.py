"""The namespaces that keep a lab apart from its machine, and make clean-up the kernel's job.

Every process of a lab is in one PID namespace, every interface in a network namespace, and every
file in a private /run. All of them end with the process that the user started, however it ends.
"""

from __future__ import annotations

import ctypes
import os
import resource
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NoReturn

from ncp_ryu.errors import NcpError

_MOUNTS, _PIDS, _NETWORK = 0x20000, 0x20000000, 0x40000000  # CLONE_NEW*
_BIND, _RECURSIVE, _PRIVATE = 0x1000, 0x4000, 0x40000  # MS_*
_DETACH = 2
_FROM_TERMINAL = 0x80  # SI_KERNEL
_RELAYED = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT}
# Mininet's `xterm` needs the X11 credentials in the first. Without the others podman would think
# that the machine had rebooted, and forget that root's containers run.
_KEPT = ("/run/user", "/run/libpod", "/run/containers")

_libc = ctypes.CDLL(None, use_errno=True)
_outer_pid: int | None = None


def isolate() -> None:
    """Carry on in new PID, mount and network namespaces. Later calls do nothing.

    This returns in a child process, so call it before starting threads. The original process stays
    outside: it passes signals on, and exits with the child's status once the namespaces are empty.
    """
    global _outer_pid
    if _outer_pid is not None:
        return
    if threading.active_count() > 1:
        raise NcpError("start the first lab, or call isolate(), before starting any thread")
    _call("unshare", _MOUNTS | _PIDS | _NETWORK)
    _mount("none", "/", flags=_RECURSIVE | _PRIVATE)
    _outer_pid = os.getpid()
    sys.stdout.flush()
    sys.stderr.flush()
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {*_RELAYED, signal.SIGCHLD})
    watched, lifeline = os.pipe()
    if not (init := os.fork()):
        os.close(lifeline)
        _be_init(watched)
    os.close(watched)
    if child := os.fork():
        status = _relay_signals(child)
        os.close(lifeline)
        os.waitpid(init, 0)
        os._exit(status)
    os.close(lifeline)
    signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    _mount("proc", "/proc")
    _furnish()
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 1 << 16), most_files))


def from_outside(path: Path) -> str:
    """The name by which root, in another terminal, reaches one of the lab's private files."""
    return f"/proc/{_outer_pid}/root{path}"


@contextmanager
def blank_machine() -> Iterator[None]:
    """An empty network namespace and an empty /run, for this thread and all that it starts."""
    isolate()
    with _coming_back(), ExitStack() as undo:
        _call("unshare", _NETWORK)
        _furnish()
        for folder in (b"/run", b"/sys"):
            undo.callback(_call, "umount2", folder, _DETACH)
        with suppress(FileNotFoundError):  # or each switch port would solicit routers
            Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").write_text("1")
        yield


@contextmanager
def network_of(pid: int) -> Iterator[None]:
    """Put this thread in a process's network namespace. Sockets made meanwhile stay there."""
    with _coming_back(), open(f"/proc/{pid}/ns/net") as there:
        _call("setns", there.fileno(), _NETWORK)
        yield


@contextmanager
def _coming_back() -> Iterator[None]:
    with open("/proc/thread-self/ns/net") as home:
        try:
            yield
        finally:
            _call("setns", home.fileno(), _NETWORK)


def _be_init(watched: int) -> NoReturn:
    """Reap orphans until the outer process is gone. The kernel then ends the whole namespace."""
    try:
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)
        os.read(watched, 1)
    finally:
        os._exit(0)


def _relay_signals(child: int) -> int:
    while True:
        received = signal.sigwaitinfo({*_RELAYED, signal.SIGCHLD})
        ended, status = os.waitpid(child, os.WNOHANG)
        if ended:
            code = os.waitstatus_to_exitcode(status)
            return code if code >= 0 else 128 - code
        # A terminal signals its whole process group, so the child has those already.
        if received.si_signo in _RELAYED and received.si_code != _FROM_TERMINAL:
            os.kill(child, received.si_signo)


def _furnish() -> None:
    """Give a new network namespace its loopback, its view of /sys and an empty /run."""
    _mount("sysfs", "/sys")
    os.environ["PATH"] = search_path()
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    kept = {folder: os.open(folder, os.O_PATH) for folder in _KEPT if os.path.isdir(folder)}
    _mount("tmpfs", "/run")
    os.mkdir("/run/netns")
    for folder, handle in kept.items():
        os.mkdir(folder)
        _mount(f"/proc/self/fd/{handle}", folder, flags=_BIND | _RECURSIVE)
        os.close(handle)


def search_path() -> str:
    """PATH, with this installation's `ncp` first and the administrator's tools included."""
    folders = os.environ.get("PATH", os.defpath).split(os.pathsep)
    ours = os.path.dirname(sys.executable)
    return os.pathsep.join(dict.fromkeys([ours, *folders, "/usr/sbin", "/sbin"]))


def _mount(source: str, target: str, flags: int = 0) -> None:
    name = source.encode()
    _call("mount", name, target.encode(), name, ctypes.c_ulong(flags), None)


def _call(function: str, *arguments: object) -> None:
    if getattr(_libc, function)(*arguments):
        cause = os.strerror(ctypes.get_errno())
        raise NcpError(f"cannot isolate the lab: {function}: {cause}. Run `ncp doctor`.")
