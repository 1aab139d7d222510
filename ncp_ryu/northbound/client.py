"""A small blocking client for the northbound socket. It needs only the standard library."""

from __future__ import annotations

import json
import os
import socket
from collections import deque
from collections.abc import Iterator
from typing import Any

from ncp_ryu import settings
from ncp_ryu.errors import InputError, NcpError, Refusal

Json = dict[str, Any]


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
    sock = socket.create_connection((address.host, address.port), timeout)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return context.wrap_socket(sock, server_hostname=address.host) if context else sock


class Client:
    """One connection to a controller. Address and token default to NCP_SOCKET and NCP_TOKEN.

    A refused call raises `Refusal`; a controller that cannot be reached raises `NcpError`.
    """

    def __init__(
        self, address: str | None = None, token: str | None = None, timeout: float | None = 120
    ) -> None:
        self._address = settings.socket_address(address)
        try:
            self._socket = connect(self._address, timeout)
        except OSError as error:
            raise NcpError(
                f"cannot reach a controller at {self._address}: {error.strerror or error}. "
                "Start one with `ncp controller`, or set NCP_SOCKET."
            ) from None
        self._lines = self._socket.makefile("rb")
        self._events: deque[Json] = deque()
        self._calls = 0
        if token := token or settings.token():
            try:
                self.call("auth", {"token": token})
            except NcpError:
                self.close()
                raise

    def call(self, method: str, params: object = None) -> Any:
        """Call any method of the protocol and return its result."""
        self._calls += 1
        message = {"jsonrpc": "2.0", "id": self._calls, "method": method, "params": params}
        if params is None:
            del message["params"]
        line = json.dumps(message).encode()
        if len(line) > settings.MAX_MESSAGE:
            raise Refusal("too_large", f"the request is {len(line)} bytes; the limit is 1 MiB")
        try:
            self._socket.sendall(line + b"\n")
        except (BrokenPipeError, ConnectionResetError):
            pass  # the controller may have said why it hung up
        except OSError as error:
            raise self._lost(error) from None
        while True:
            reply = self._receive()
            if "method" in reply:
                self._events.append(reply["params"])
            elif reply.get("id") in (self._calls, None):
                break
        if "error" in reply:
            data = dict(reply["error"].get("data", {}))
            raise Refusal(data.pop("reason", "invalid"), reply["error"]["message"], data)
        return reply.get("result")

    def create(self, request: Json) -> Json:
        return dict(self.call("chain.create", request))

    def plan(self, request: Json) -> Json:
        return dict(self.call("chain.plan", request))

    def update(self, request: Json) -> Json:
        return dict(self.call("chain.update", request))

    def get(self, name: str) -> Json:
        return dict(self.call("chain.get", {"name": name}))

    def delete(self, name: str) -> Json:
        return dict(self.call("chain.delete", {"name": name}))

    def stats(self, name: str) -> Json:
        return dict(self.call("chain.stats", {"name": name}))

    def trace(self, name: str, match: Json | None = None) -> Json:
        return dict(self.call("chain.trace", {"name": name, "match": match}))

    def chains(self) -> list[Json]:
        return list(self.call("chain.list"))

    def network(self) -> Json:
        return dict(self.call("network.get"))

    def events(self) -> Iterator[Json]:
        """Subscribe now, and yield each event. `timeout` bounds the wait for the next one."""
        self.call("events.subscribe")
        return iter(
            lambda: self._events.popleft() if self._events else self._receive()["params"], None
        )

    def close(self) -> None:
        self._lines.close()
        self._socket.close()

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _receive(self) -> Json:
        try:
            line = self._lines.readline()
            if not line:
                raise self._lost("it closed the connection")
            return dict(json.loads(line))
        except OSError as error:
            raise self._lost(error) from None
        except (ValueError, TypeError):
            raise self._lost("the answer is not JSON-RPC") from None

    def _lost(self, cause: object) -> NcpError:
        return NcpError(f"no answer from the controller at {self._address}: {cause}")
