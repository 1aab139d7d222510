"""A real controller process facing an emulated network of 500 switches, all on loopback."""

from __future__ import annotations

import json
import os
import random
import socket
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any, Callable

from ncp_ryu import Client, NcpError, settings
from ncp_ryu.lab.process import Daemon
from ncp_ryu.northbound.client import connect
from ncp_ryu.study import networks
from ncp_ryu.topologies.networks import ComputeHost, Endpoint, Layout, Link
from scripts.benchmarks.emulation import emulate

Json = dict[str, Any]


def gabriel() -> Layout:
    """topohub's gabriel/500/0, with an endpoint and a compute host on every switch."""
    graph = networks.load("topohub:gabriel/500/0")
    numbers = {node.id: number for number, node in enumerate(graph.nodes, 1)}
    return Layout(
        tuple(f"s{n}" for n in numbers.values()),
        tuple(Link(f"s{numbers[x.source]}", f"s{numbers[x.target]}") for x in graph.links),
        tuple(ComputeHost(f"e{n}", f"s{n}", 100) for n in numbers.values()),
        tuple(Endpoint(n, f"s{n}") for n in numbers.values()),
    )


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as sock:
        return int(sock.getsockname()[1])


def poll(condition: Callable[[], Any], what: str, every: float = 0.25, timeout: float = 900) -> Any:
    """Wait for a condition that is itself a load on the controller, so ask seldom."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise NcpError(f"waited {timeout:g} s in vain for {what}")
        time.sleep(every)
    return value


class Rig:
    def __init__(self, held: ExitStack) -> None:
        self.layout = gabriel()
        self._held = held
        self.folder = folder = Path(held.enter_context(tempfile.TemporaryDirectory()))
        for name in [name for name in os.environ if name.startswith("NCP_")]:
            del os.environ[name]
        os.environ.update(NCP_STATE_DIR=str(folder), NCP_HTTP="off")
        port = free_port()
        self.controller = self._controller(folder, port)
        self.start()
        self.network = held.enter_context(emulate(self.layout, port, str(folder / "ncp.sock")))
        self._numbers, self._random = count(), random.Random(1)

    def start(self) -> None:
        def answers() -> bool:
            self.controller.check()
            with suppress(NcpError):
                Client().close()
                return True
            return False

        self._seen = len(self.controller.log())
        self.controller.start()
        poll(answers, "the controller to start", 0.05)

    def start_standby(self) -> Callable[[], None]:
        """Start a second controller on NCP_STORE. Gives a function that makes it `controller`."""
        folder, port = self.folder / "standby", free_port()
        folder.mkdir()
        standby = self._controller(folder, port)
        standby.start()
        poll(lambda: "standby:" in standby.log(), "the standby")
        self.network("add_controller", port, str(folder / "ncp.sock"))

        def take_over() -> None:
            self.controller, self._seen = standby, 0

        return take_over

    def logged(self, event: str) -> int:
        """How often the running controller has logged an event. This costs it nothing."""
        self.controller.check()
        return self.controller.log()[self._seen :].count(f"\n{event} ")

    def wait_for_links(self) -> None:
        poll(lambda: self.logged("link.up") >= len(self.layout.links), "all links", 0.05)

    def wait_for_all(self) -> None:
        self.wait_for_links()
        poll(lambda: self.logged("host.up") >= len(self.layout.hosts), "all hosts")
        self.network("announce")
        poll(lambda: self.logged("endpoint.up") >= len(self.layout.endpoints), "all endpoints")

    def request(self) -> Json:
        """A new chain of three functions between two random endpoints."""
        number = next(self._numbers)
        source, destination = self._random.sample(self.layout.endpoints, 2)
        return {
            "name": f"c{number}",
            "source": source.ip,
            "destination": destination.ip,
            "bandwidth": 1,
            "match": {"protocol": "udp", "destination_port": 1 + number % 65535},
            "functions": [{"type": "monitor", "cpu": 1}] * 3,
        }

    def pipeline(self, method: str, calls: Iterable[Json], window: int = 200) -> list[Json]:
        """Make calls with `window` of them under way at once."""
        results: list[Json] = []
        with connect(settings.socket_address(), 600) as sock, sock.makefile("rb") as lines:

            def receive() -> None:
                reply = json.loads(lines.readline())
                if "error" in reply:
                    raise NcpError(f"{method}: {reply['error']['message']}")
                results.append(reply["result"])

            sent = 0
            for sent, params in enumerate(calls, 1):
                sock.sendall(
                    json.dumps({"id": sent, "method": method, "params": params}).encode() + b"\n"
                )
                if sent >= window:
                    receive()
            while len(results) < sent:
                receive()
        return results

    def peak_memory(self) -> float:
        """The controller's, in MB."""
        status = Path(f"/proc/{self.controller.pid}/status").read_text()
        return round(int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6)

    def _controller(self, folder: Path, port: int) -> Daemon:
        command = ["env", f"NCP_STATE_DIR={folder}", sys.executable, "-m", "ncp_ryu", "controller"]
        controller = Daemon("controller", [*command, "--port", str(port)], folder)
        self._held.callback(controller.kill)
        return controller


@contextmanager
def running() -> Iterator[Rig]:
    with ExitStack() as held:
        rig = Rig(held)
        yield rig
        if "Traceback" in (log := rig.controller.log()):
            raise NcpError(
                "the controller logged an error:\n" + log[log.index("Traceback") :][:2000]
            )
