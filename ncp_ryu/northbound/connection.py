"""A blocking connection to one controller's northbound socket."""

from __future__ import annotations

import json
import os
import select
import socket
import time
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar

from ncp_ryu import settings
from ncp_ryu.errors import InputError, NcpError, Refusal

Json = dict[str, Any]
T = TypeVar("T")

_GLANCE = 0.05  # seconds between calls of `on_silence`


class LostError(NcpError):
    """A connection is of no more use. A call that it carried may or may not have been made."""

    def __init__(self, address: settings.Address, cause: object) -> None:
        super().__init__(address, cause)
        self.address, self.cause = address, cause
        self.timed_out = isinstance(cause, socket.timeout) and not cause.errno

    def __str__(self) -> str:
        return f"no answer from the controller at {self.address}: {self.cause}"


def connect(address: settings.Address, timeout: float | None) -> socket.socket:
    """Open a connection to the controller, through TLS if NCP_TLS_CA names a certificate."""
    if address.port is None:
        sock = socket.socket(socket.AF_UNIX)
        try:
            sock.settimeout(timeout)
            sock.connect(address.host)
        except OSError:
            sock.close()
            raise
        return sock
    context = None
    if authority := os.environ.get("NCP_TLS_CA"):
        import ssl

        try:
            context = ssl.create_default_context(cafile=authority)
        except OSError as error:
            raise InputError(f"NCP_TLS_CA: cannot load {authority}: {error}") from None
    try:
        sock = socket.create_connection((address.host, address.port), timeout)
    except UnicodeError:
        raise InputError(f"NCP_SOCKET: {address} names no host") from None
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return context.wrap_socket(sock, server_hostname=address.host) if context else sock


class Connection:
    """Opening it raises OSError; later trouble raises LostError.

    A wait ends after `timeout` seconds of silence. Meanwhile `on_silence` is called again and
    again with the seconds so far, and may raise an error to end the wait sooner.
    """

    def __init__(self, address: settings.Address, timeout: float | None) -> None:
        self.address = address
        self.timeout = timeout
        self.events: deque[Json] = deque()
        self.on_silence: Callable[[float], None] | None = None
        self._socket = connect(address, timeout)
        self._unread = bytearray()
        self._calls = 0

    def call(self, method: str, params: object = None) -> Any:
        self._calls += 1
        message = {"jsonrpc": "2.0", "id": self._calls, "method": method, "params": params}
        if params is None:
            del message["params"]
        line = json.dumps(message).encode()
        if len(line) > settings.MAX_MESSAGE:
            raise Refusal("too_large", f"the request is {len(line)} bytes; the limit is 1 MiB")
        self._send(line + b"\n")
        reply = self._receive()
        while "method" in reply or reply.get("id") not in (self._calls, None):
            reply = self._receive()
        if "error" in reply:
            data = dict(reply["error"].get("data", {}))
            raise Refusal(data.pop("reason", "invalid"), reply["error"]["message"], data)
        return reply.get("result")

    def next_event(self) -> Json:
        while not self.events:
            self._receive()
        return self.events.popleft()

    def ends_within(self, seconds: float) -> bool:
        """Whether the controller has hung up, or does so in this time."""
        poll = select.poll()
        poll.register(self._socket, getattr(select, "POLLRDHUP", select.POLLHUP))
        return bool(poll.poll(seconds * 1000))

    def close(self) -> None:
        self._socket.close()

    def _send(self, data: bytes) -> None:
        try:
            while data:
                data = data[self._patiently(self._socket.send, data) :]
        except (BrokenPipeError, ConnectionResetError):
            pass  # the controller may have said why it hung up
        except OSError as error:
            raise LostError(self.address, error) from None

    def _receive(self) -> Json:
        """The next message. If it is an event, it is also added to `events`."""
        try:
            searched = 0
            while (end := self._unread.find(b"\n", searched)) < 0:
                searched = len(self._unread)
                if not (data := self._patiently(self._socket.recv, 1 << 16)):
                    raise LostError(self.address, "it closed the connection")
                self._unread += data
            line = self._unread[:end]
            del self._unread[: end + 1]
            message = dict(json.loads(line))
            if "method" in message:
                self.events.append(message["params"])
            return message
        except OSError as error:
            raise LostError(self.address, error) from None
        except (ValueError, TypeError, KeyError):
            raise LostError(self.address, "the answer is not JSON-RPC") from None

    def _patiently(self, operation: Callable[[Any], T], argument: object) -> T:
        began = time.monotonic()
        self._socket.settimeout(_GLANCE if self.on_silence else self.timeout)
        while True:
            try:
                return operation(argument)
            except socket.timeout as error:
                silence = time.monotonic() - began
                overdue = self.timeout is not None and silence >= self.timeout
                if overdue or error.errno or not self.on_silence:  # with an errno, TCP gave up
                    raise
                self.on_silence(silence)
