"""The switches that are connected. They stay so between terms, but have channels only in one."""

from __future__ import annotations

import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import eventlet

from ncp_ryu.control.controller import Controller
from ncp_ryu.openflow import codec, intake
from ncp_ryu.openflow.channel import Channel
from ncp_ryu.openflow.roles import ABOUT_ROLES, Role, is_deposed
from ncp_ryu.runtime import green
from ncp_ryu.runtime.term import Term


class Connections:
    def __init__(self) -> None:
        self._connections: dict[Any, _Connection] = {}
        self._leading: tuple[Controller, Term | None] | None = None

    @contextmanager
    def lead(self, controller: Controller, term: Term | None) -> Iterator[None]:
        """Give the switches to a controller. With no term it has no rivals, and takes no role."""
        self._set((controller, term))
        try:
            yield
        finally:
            self._set(None, roles=bool(term))

    def opened(self, datapath: Any) -> None:
        intake.read_ahead(datapath)
        self._connections[datapath] = _Connection(datapath)
        self._connections[datapath].begin(self._leading)

    def closed(self, datapath: Any) -> None:
        if connection := self._connections.pop(datapath, None):
            if connection.channel:
                connection.channel.close("it closed the connection")
            connection.end()

    def receive(self, datapath: Any, message: bytes) -> bool:
        """True for the reply to a channel's request."""
        if not (connection := self._connections.get(datapath)):
            return False
        if message[1] in ABOUT_ROLES:
            parsed = codec.parse(datapath, message)
            connection.role.receive(parsed)
            if connection.channel and is_deposed(parsed):
                connection.channel.close("another controller has become its master")
        return bool(connection.channel and connection.channel.receive(message))

    def _set(self, leading: tuple[Controller, Term | None] | None, roles: bool = True) -> None:
        self._leading = leading
        for connection in self._connections.values():
            connection.end()
            if roles:
                connection.begin(leading)


class _Connection:
    """One green thread takes the role, and then writes for the channel."""

    def __init__(self, datapath: Any) -> None:
        self.channel: Channel | None = None
        self.role = Role(datapath)
        self._datapath = datapath
        self._thread: Any = None

    def begin(self, leading: tuple[Controller, Term | None] | None) -> None:
        job = (self._lead, *leading) if leading else (self.role.follow,)
        self._thread = eventlet.spawn(*job)

    def end(self) -> None:
        thread, self._thread, self.channel = self._thread, None, None
        if thread is not None:
            green.end_soon(thread)  # it may be stuck in `send`

    def _lead(self, controller: Controller, term: Term | None) -> None:
        def send(data: bytes) -> None:
            green.pause(term)
            self._datapath.send(data)

        def hang_up() -> None:
            if self.channel is channel:
                self.end()
                with suppress(OSError):
                    self._datapath.socket.shutdown(socket.SHUT_RDWR)

        if term:
            green.pause(term)
            self.role.lead(term.generation, lambda: _confirm(controller))
        if self._thread is not eventlet.getcurrent():  # it was ended as the answer came
            return
        bell = green.Bell()
        channel = self.channel = Channel(controller, self._datapath, bell.ring, hang_up)
        try:
            green.pump(channel.take, send, bell, lambda: channel.closed)
        except Exception as error:  # what was not sent is found when the switch returns
            controller.loop.report("switch writer", error)
            channel.close("we could not write to it")


def _confirm(controller: Controller) -> None:
    while green.wait(controller.store.reach()).error:
        eventlet.sleep(1)
