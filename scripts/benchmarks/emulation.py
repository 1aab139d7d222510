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
from tests.fake.switch import FLOW_MOD, GROUP_MOD, METER_MOD, Switch

End = tuple[str, int]
ROLE_REQUEST, MASTER = 24, 2


class _Peer(asyncio.Protocol):
    def __init__(self, device: Any, ended: asyncio.Event) -> None:
        self._device, self._ended = device, ended
        self._unsent = bytearray()

    def connection_made(self, transport: Any) -> None:
        self._transport = transport
        self._connect()

    def data_received(self, data: bytes) -> None:
        self._device.feed(data)

    def connection_lost(self, _: object) -> None:
        self._device.disconnect()
        self._ended.set()

    def _connect(self) -> None:
        self._device.connect(self._send)

    def _send(self, data: bytes) -> None:
        if not self._unsent:
            asyncio.get_running_loop().call_soon(self._flush)
        self._unsent += data

    def _flush(self) -> None:
        if not self._transport.is_closing():
            self._transport.write(bytes(self._unsent))
        self._unsent.clear()


class _OpenFlow(_Peer):
    """One of a switch's connections. What the switch says unasked goes to the first, or to the
    last that took the role of master."""

    def _connect(self) -> None:
        self._buffer = b""
        self._as_caller(self._device.greet)

    def data_received(self, data: bytes) -> None:
        self._as_caller(partial(self._device.feed, data))

    def connection_lost(self, _: object) -> None:
        if self._device.master == self._send:
            self._device.master = None
            self._device.disconnect()
        self._ended.set()

    def _as_caller(self, job: Callable[[], object]) -> None:
        switch = self._device
        switch.master = switch.master or self._send
        switch._send, switch._buffer = self._send, self._buffer
        job()
        switch._send, self._buffer = switch.master, switch._buffer


class _Switch(Switch):
    master: Callable[[bytes], None] | None = None
    last_flow_mods: deque[bytes] = deque(maxlen=5000)

    def _handle(self, kind: int, xid: int, body: bytes) -> None:
        if kind != ROLE_REQUEST:
            return super()._handle(kind, xid, body)
        if int.from_bytes(body[:4], "big") == MASTER:
            self.master = self._send
        return self._say(kind + 1, xid, body)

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

        self._agents = [self._devices[host.name] for host in layout.hosts if socket_path]
        self._tasks = [asyncio.create_task(self._tick())]
        self.add_controller(port, socket_path)
        for agent in self._agents:
            self._tasks.append(asyncio.create_task(self._dial(agent, _Peer, self._to_socket)))

    def add_controller(self, port: int, socket_path: str | None) -> None:
        """Switches connect to it now, and agents when they lose the one that they have."""
        self._socket_path = socket_path
        connect = partial(self._loop.create_connection, host="127.0.0.1", port=port)
        for switch in self._switches.values():
            self._tasks.append(asyncio.create_task(self._dial(switch, _OpenFlow, connect)))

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
                flow_mods=switch.received[FLOW_MOD],
                meter_mods=switch.received[METER_MOD],
                group_mods=switch.received[GROUP_MOD],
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

    async def _to_socket(self, peer: Callable[[], _Peer]) -> None:
        await self._loop.create_unix_connection(peer, self._socket_path)

    async def _dial(self, device: Any, peer: type[_Peer], connect: Callable[..., Any]) -> None:
        while True:
            ended = asyncio.Event()
            with suppress(OSError):
                await connect(partial(peer, device, ended))
                self._connected[device.name] = time.monotonic()
                await ended.wait()
                self._connected.pop(device.name, None)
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
