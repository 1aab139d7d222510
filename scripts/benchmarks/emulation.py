"""The tests' fake switches, agents and endpoints behind real sockets, in a process of their own."""

from __future__ import annotations

import asyncio
import gc
import multiprocessing
import resource
import time
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing.connection import Connection
from typing import Any, Callable

from ncp_ryu.model.labels import CONTROLLER
from ncp_ryu.topologies.networks import Layout
from tests.fake import packets
from tests.fake.agent import Agent
from tests.fake.endpoint import Endpoint
from tests.fake.switch import FLOW_MOD, METER_MOD, Switch

End = tuple[str, int]


class _Peer(asyncio.Protocol):
    def __init__(self, device: Any, ended: asyncio.Event) -> None:
        self._device, self._ended = device, ended
        self._unsent = bytearray()

    def connection_made(self, transport: Any) -> None:
        self._transport = transport
        self._device.connect(self._send)
        if isinstance(self._device, Switch):
            self._device.greet()

    def data_received(self, data: bytes) -> None:
        self._device.feed(data)

    def connection_lost(self, _: object) -> None:
        self._device.disconnect()
        self._ended.set()

    def _send(self, data: bytes) -> None:
        if not self._unsent:
            asyncio.get_running_loop().call_soon(self._flush)
        self._unsent += data

    def _flush(self) -> None:
        if not self._transport.is_closing():
            self._transport.write(bytes(self._unsent))
        self._unsent.clear()


class _Switch(Switch):
    last_flow_mods: deque[bytes] = deque(maxlen=5000)

    def _flow_mod(self, body: bytes) -> None:
        self.last_flow_mods.append(body)
        super()._flow_mod(body)


class _Network:
    """Its public methods are the commands that `emulate` passes on."""

    def __init__(self, layout: Layout, port: int, socket_path: str | None) -> None:
        self._loop = asyncio.get_running_loop()
        self._wires: dict[End, End] = {}
        self._silent: set[End] = set()
        self._connected: dict[str, float] = {}
        self._switches = {
            name: _Switch(int(name[1:]), partial(self._emit, name), time.monotonic)
            for name in layout.switches
        }
        self._devices: dict[str, Any] = dict(self._switches)
        for each in layout.endpoints:
            emit, mac = partial(self._emit, each.name, 0), int(each.mac.replace(":", ""), 16)
            self._devices[each.name] = Endpoint(each.name, mac, each.ip, each.ip6, emit)
            self._join(each.name, each.switch)
        for host in layout.hosts:
            emit = partial(self._emit, host.name, 0)
            self._devices[host.name] = Agent(host.name, host.capacity, emit, time.monotonic)
            self._join(host.name, host.switch)
        for link in layout.links:
            self._join(link.source, link.target)

        to_openflow = partial(self._loop.create_connection, host="127.0.0.1", port=port)
        to_socket = partial(self._loop.create_unix_connection, path=socket_path)
        self._agents = [self._devices[host.name] for host in layout.hosts if socket_path]
        self._tasks = [
            *(asyncio.create_task(self._dial(s, to_openflow)) for s in self._switches.values()),
            *(asyncio.create_task(self._dial(agent, to_socket)) for agent in self._agents),
            asyncio.create_task(self._tick()),
        ]

    def last_connected(self) -> float | None:
        """When the last switch made its connection, once all have."""
        times = [self._connected.get(name, 0.0) for name in self._switches]
        return max(times) if all(times) else None

    def announce(self) -> None:
        """Each endpoint says who it is, to the controller alone."""
        for device in self._devices.values():
            if isinstance(device, Endpoint):
                device.emit(packets.answer(device.mac, device.ip, CONTROLLER, "0.0.0.0"))

    def counts(self) -> Counter[str]:
        counts: Counter[str] = Counter()
        for switch in self._switches.values():
            counts.update(
                flow_mods=switch.received[FLOW_MOD], meter_mods=switch.received[METER_MOD]
            )
        for agent in self._agents:
            counts.update(instances=agent.calls["instance.start"] + agent.calls["instance.stop"])
        return counts

    def last_flow_mods(self) -> list[bytes]:
        return [bytes(8) + body for body in _Switch.last_flow_mods]

    def rules(self) -> int:
        return sum(len(switch.flows()) for switch in self._switches.values())

    def silence(self, end: End, silent: bool = True) -> float:
        for each in (end, self._wires[end]):
            (self._silent.add if silent else self._silent.discard)(each)
        return time.monotonic()

    def cut(self, end: End, down: bool = True) -> float:
        for name, port in (end, self._wires[end]):
            self._switches[name].set_port(port, up=not down)
        return self.silence(end, down)

    def _join(self, *names: str) -> None:
        ends = []
        for name in names:
            port = 0
            if switch := self._switches.get(name):
                port = len(switch.ports) + 1
                switch.set_port(port)
            ends.append((name, port))
        self._wires.update({ends[0]: ends[1], ends[1]: ends[0]})

    def _emit(self, name: str, port: int, frame: bytes) -> None:
        if (name, port) in self._wires and (name, port) not in self._silent:
            far, far_port = self._wires[name, port]
            self._devices[far].receive(*((far_port, frame) if far_port else (frame,)))

    async def _dial(self, device: Any, connect: Callable[..., Any]) -> None:
        while True:
            ended = asyncio.Event()
            with suppress(OSError):
                await connect(partial(_Peer, device, ended))
                self._connected[device.name] = time.monotonic()
                await ended.wait()
                del self._connected[device.name]
            await asyncio.sleep(1)

    async def _tick(self) -> None:
        while True:
            await asyncio.sleep(0.5)
            for agent in self._agents:
                agent.tick()


async def _serve(pipe: Connection, *arguments: Any) -> None:
    network, asked = _Network(*arguments), asyncio.Event()
    asyncio.get_running_loop().add_reader(pipe.fileno(), asked.set)
    while await asked.wait():
        asked.clear()
        while pipe.poll():
            command, values = pipe.recv()
            pipe.send(getattr(network, command)(*values))


def _main(*arguments: Any) -> None:
    gc.disable()  # a switch does not stop to collect garbage
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with suppress(EOFError):
        asyncio.run(_serve(*arguments))


@contextmanager
def emulate(layout: Layout, port: int, socket_path: str | None) -> Iterator[Callable[..., Any]]:
    """Run a network against a controller on loopback. Yields a function that sends it a command."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_main, args=(theirs, layout, port, socket_path))
    process.start()

    def command(name: str, *values: object) -> Any:
        ours.send((name, values))
        return ours.recv()

    try:
        yield command
    finally:
        process.kill()
        process.join()
