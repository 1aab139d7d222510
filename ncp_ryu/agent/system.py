"""What the agent asks of Linux: its network tools, network namespaces and interfaces."""

from __future__ import annotations

import ctypes
import fcntl
import logging
import os
import shutil
import socket
import struct
import subprocess
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from ncp_ryu.errors import NcpError

IFF_UP, IFF_RUNNING = 0x1, 0x40
HAS_IPV6 = os.path.isdir("/proc/sys/net/ipv6")

_CLONE_NEWNET = 0x40000000
_SIOCGIFFLAGS, _SIOCGIFMTU, _SIOCSIFMTU = 0x8913, 0x8921, 0x8922
_SIOCETHTOOL, _ETHTOOL_STXCSUM = 0x8946, 0x17
_PACKAGES = {
    "ip": "iproute2",
    "tc": "iproute2",
    "nft": "nftables",
    "iptables-restore": "iptables",
    "ip6tables-restore": "iptables",
}
_libc = ctypes.CDLL(None, use_errno=True)


class Command(NamedTuple):
    """One run of a network tool, and its standard input."""

    argv: tuple[str, ...]
    script: str = ""

    def run(self) -> str:
        """Run in the calling thread's network namespace. Returns the output, or raises NcpError."""
        name = self.argv[0]
        try:
            done = subprocess.run(
                [_find(name), *self.argv[1:]],
                input=self.script,
                capture_output=True,
                text=True,
                errors="replace",
                timeout=30,
                start_new_session=True,  # Ctrl-C is for the agent, which then cleans up in order
                check=False,
            )
        except subprocess.TimeoutExpired:
            raise NcpError(f"{name} did not finish in 30 s") from None
        if done.returncode:
            cause = " ".join(done.stderr.split())[:400] or f"status {done.returncode}"
            raise NcpError(f"{name} failed: {cause}")
        return done.stdout


def batch(tool: str, lines: Iterable[str], *options: str) -> Command:
    """Many commands for one run of `ip` or `tc`."""
    return Command((tool, *options, "-batch", "-"), "".join(line + "\n" for line in lines))


def nft(script: str) -> Command:
    """A script that nftables applies as one transaction."""
    return Command(("nft", "-f", "-"), script)


def _find(tool: str) -> str:
    path = shutil.which(tool) or shutil.which(tool, path="/usr/sbin:/sbin")
    if not path:
        raise NcpError(f"{tool} is not installed; run `sudo apt install {_PACKAGES[tool]}`")
    return path


@contextmanager
def inside(namespace: int | None) -> Iterator[None]:
    """Move this thread into an open network namespace, or with None into a throwaway one.

    Sockets, /proc/sys/net and child processes all follow the thread.
    """
    with open("/proc/thread-self/ns/net", "rb") as home:
        if namespace is None:
            _check(_libc.unshare(_CLONE_NEWNET))
        else:
            _check(_libc.setns(namespace, _CLONE_NEWNET))
        try:
            yield
        finally:
            _check(_libc.setns(home.fileno(), _CLONE_NEWNET))


def _check(result: int) -> None:
    if result:
        raise NcpError(f"cannot enter a network namespace: {os.strerror(ctypes.get_errno())}")


def supervise(task: str, job: Callable[[], object]) -> None:
    """Run a job in a thread of its own until it returns. If it fails, log that and rerun it."""

    def keep_going() -> None:
        while True:
            try:
                job()
                return
            except Exception:
                logging.getLogger(__name__).exception("internal error in the task %r", task)
            time.sleep(0.5)

    threading.Thread(target=keep_going, name=task, daemon=True).start()


def interface_flags(sock: socket.socket, interface: str) -> int:
    """The IFF_* flags of an interface in the socket's namespace; 0 if there is none."""
    return _read(sock, interface, _SIOCGIFFLAGS, "H")


def interface_mtu(sock: socket.socket, interface: str) -> int:
    """The MTU of an interface in the socket's namespace; 0 if there is none."""
    return _read(sock, interface, _SIOCGIFMTU, "i")


def set_interface_mtu(sock: socket.socket, interface: str, mtu: int) -> None:
    fcntl.ioctl(sock, _SIOCSIFMTU, struct.pack("16si20x", interface.encode(), mtu))


def set_offloading(sock: socket.socket, interface: str, on: bool) -> None:
    """Turn transmit offload on or off.

    With it off, the kernel fills in checksums and cuts up large packets before it sends them.
    """
    request = ctypes.create_string_buffer(struct.pack("II", _ETHTOOL_STXCSUM, on))
    pointer = struct.pack("16sP16x", interface.encode(), ctypes.addressof(request))
    fcntl.ioctl(sock, _SIOCETHTOOL, pointer)


def sent(interface: str) -> tuple[int, int, int]:
    """The frames and bytes that an interface of this thread's namespace sent, and its drops."""
    with open("/proc/thread-self/net/dev", "rb") as lines:
        for line in lines:
            name, _, figures = line.partition(b":")
            if name.strip() == interface.encode():
                size, frames, _errors, drops = map(int, figures.split()[8:12])
                return frames, size, drops
    return 0, 0, 0


def _read(sock: socket.socket, interface: str, request: int, layout: str) -> int:
    try:
        answer = fcntl.ioctl(sock, request, struct.pack("40s", interface.encode()))
    except OSError:
        return 0
    return int(struct.unpack_from(layout, answer, 16)[0])
