"""JSON-RPC lines to and from the controller."""

from __future__ import annotations

import json
import select
import socket
import ssl
from collections import deque
from contextlib import suppress

from ncp_ryu import settings
from ncp_ryu.northbound.client import Json, connect

_LONGEST_LINE = 8 * settings.MAX_MESSAGE  # a request grows when its text is escaped
_KEEPALIVE = {socket.TCP_KEEPIDLE: 5, socket.TCP_KEEPINTVL: 2, socket.TCP_KEEPCNT: 3}


class Channel:
    """Any thread may `post`; one does all the I/O, as TLS requires. Trouble raises OSError."""

    def __init__(self, address: settings.Address) -> None:
        self._socket = connect(address, timeout=2)
        if address.port is not None:  # notice a controller whose machine went away
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for option, value in _KEEPALIVE.items():
                self._socket.setsockopt(socket.IPPROTO_TCP, option, value)
        self._bell, self._ringer = socket.socketpair()
        self._ringer.setblocking(False)
        self._poll = select.poll()
        for source in (self._socket, self._bell):
            self._poll.register(source, select.POLLIN)
        self._outbox: deque[Json] = deque()
        self._inbox: deque[Json] = deque()
        self._unread = b""

    def send(self, message: Json) -> None:
        self._socket.settimeout(10)
        self._socket.sendall(json.dumps({"jsonrpc": "2.0", **message}).encode() + b"\n")

    def post(self, message: Json) -> None:
        """Have the next `receive` send a message."""
        self._outbox.append(message)
        with suppress(OSError):
            self._ringer.send(b"!")

    def receive(self, timeout: float) -> Json | None:
        """The next message, if one has arrived."""
        if not self._inbox:
            self._inbox.extend(self._exchange(timeout))
        return self._inbox.popleft() if self._inbox else None

    def close(self) -> None:
        for each in (self._socket, self._bell, self._ringer):
            each.close()

    def _exchange(self, timeout: float) -> list[Json]:
        if self._bell.fileno() in dict(self._poll.poll(timeout * 1000)):
            self._bell.recv(4096)
        while self._outbox:
            self.send(self._outbox.popleft())
        self._socket.settimeout(0)
        try:
            data = self._socket.recv(1 << 16)
        except (BlockingIOError, ssl.SSLWantReadError):
            return []
        if not data:
            raise ConnectionError("it closed the connection")
        *lines, self._unread = (self._unread + data).split(b"\n")
        if len(self._unread) > _LONGEST_LINE:
            raise ConnectionError("it sent a line without an end")
        try:
            return [dict(json.loads(line)) for line in lines if line.strip()]
        except (ValueError, TypeError, RecursionError):
            raise ConnectionError("it does not speak JSON-RPC") from None
