"""A private etcd cluster on loopback. It needs neither root nor Mininet."""

from __future__ import annotations

import shutil
import socket
from collections.abc import Sequence
from contextlib import ExitStack
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from ncp_ryu.errors import NcpError
from ncp_ryu.lab.isolation import search_path
from ncp_ryu.lab.process import Daemon, wait_for
from ncp_ryu.settings import Address


def require() -> None:
    if not _program():
        raise NcpError("etcd is not installed (sudo apt-get install etcd-server)")


def _program() -> str | None:
    return shutil.which("etcd", path=search_path())


class Etcd:
    """A context manager that runs a cluster, with its data and logs in `folder`.

    `members` is their number, or a loopback address for each. Each listens for clients at its
    entry of `addresses`, on a free port, and gets the further `flags`. With `--cert-file` among
    those, clients need TLS. `self.members` are daemons, to kill, freeze and start again.
    """

    def __init__(
        self, folder: Path, members: int | Sequence[str] = 3, flags: Sequence[str] = ()
    ) -> None:
        hosts = ["127.0.0.1"] * members if isinstance(members, int) else list(members)
        free = _free_addresses(hosts * 3)
        self.addresses, self._peers, self._monitors = (
            free[part * len(hosts) : (part + 1) * len(hosts)] for part in range(3)
        )
        scheme = "https" if any(flag.startswith("--cert-file") for flag in flags) else "http"
        self.urls = [_url(address, scheme) for address in self.addresses]
        names = [f"etcd{number + 1}" for number in range(len(hosts))]
        cluster = ",".join(f"{name}={_url(peer)}" for name, peer in zip(names, self._peers))
        self.members: list[Daemon] = []
        for name, url, peer, monitor in zip(names, self.urls, self._peers, self._monitors):
            command = [_program() or "etcd", "--name", name, "--data-dir", str(folder / name)]
            command += ["--listen-client-urls", url, "--advertise-client-urls", url]
            command += ["--listen-peer-urls", _url(peer), "--listen-metrics-urls", _url(monitor)]
            command += ["--initial-advertise-peer-urls", _url(peer), "--initial-cluster", cluster]
            command += ["--logger", "zap", "--pre-vote"]  # so one that returns unseats nobody
            self.members.append(Daemon(name, [*command, *flags], folder))

    def __enter__(self) -> Etcd:
        require()
        with ExitStack() as undo:
            for member in self.members:
                undo.callback(member.kill)
                member.start()
            self.wait_until_ready()
            self._undo = undo.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._undo.close()

    def store(self, name: str = "ncp") -> str:
        """The value of NCP_STORE for a site of this name."""
        return f"etcd://{','.join(f'{host}:{port}' for host, port in self.addresses)}/{name}"

    def wait_until_ready(self) -> None:
        """Wait until every member that runs is part of a quorum."""

        def ready() -> bool:
            for member in self.members:
                member.check()
            return all(_healthy(at) for one, at in zip(self.members, self._monitors) if one.pid)

        wait_for(ready, "etcd to have a quorum", 60)


def _healthy(monitor: Address) -> bool:
    connection = HTTPConnection(monitor.host, monitor.port, timeout=2)
    try:
        connection.request("GET", "/health")
        return connection.getresponse().status == 200
    except (OSError, HTTPException):
        return False
    finally:
        connection.close()


def _free_addresses(hosts: Sequence[str]) -> list[Address]:
    with ExitStack() as held:
        listeners = [held.enter_context(socket.create_server((host, 0))) for host in hosts]
        return [Address(*listener.getsockname()) for listener in listeners]


def _url(address: Address, scheme: str = "http") -> str:
    return f"{scheme}://{address.host}:{address.port}"
