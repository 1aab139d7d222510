"""Serves HTTP on eventlet: one request a connection, bounded in number, time and size."""

from __future__ import annotations

import io
import logging
import socket
import ssl
import time
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any

import eventlet
from eventlet import wsgi

from ncp_ryu.errors import Refusal
from ncp_ryu.northbound.methods import Methods
from ncp_ryu.northbound.server import arrivals
from ncp_ryu.northbound.sockets import shut
from ncp_ryu.runtime import green
from ncp_ryu.settings import MAX_MESSAGE
from ncp_ryu.web.api import Api
from ncp_ryu.web.guard import Guard, too_large

log = logging.getLogger("ncp.http")

MAX_CONNECTIONS = 512
"""Beyond this, the oldest connection that has made no call is closed, or else the new one."""
PATIENCE = 30.0
"""Seconds for a client to send its whole request, and to take each part of the answer."""
_MAX_RECEIVED = 8 * MAX_MESSAGE  # room for the headers, and for a body in one-byte chunks
_LINGER = 2.0
_BUSY = (
    b"HTTP/1.1 503 Service Unavailable\r\nContent-Type: application/json\r\nRetry-After: 1\r\n"
    b'Connection: close\r\n\r\n{"error":{"message":"the controller has %d HTTP connections; '
    b'try again","reason":"busy","data":{"reason":"busy"}}}\n' % MAX_CONNECTIONS
)


class WebServer:
    def __init__(
        self, methods: Methods, token: str | None, tls: ssl.SSLContext | None, host: str
    ) -> None:
        self._loop = methods.loop
        self._tls = tls
        self._api = Api(methods, Guard(token, host), self._run)
        self._open = 0
        self._idle: dict[object, socket.socket] = {}
        """By green thread, the connections that the controller has done nothing for yet."""

    def serve(self, listener: socket.socket) -> None:
        server = wsgi.Server(
            listener,
            listener.getsockname(),
            self._api,
            log,
            keepalive=False,
            log_output=False,
            debug=False,
            socket_timeout=PATIENCE,
        )
        for sock in arrivals(listener):
            if self._open >= MAX_CONNECTIONS:
                if not self._idle:
                    with sock, suppress(OSError):
                        sock.send(b"" if self._tls else _BUSY)
                    continue
                shut(self._idle.pop(next(iter(self._idle))))
            self._open += 1
            eventlet.spawn_n(self._converse, sock, server)

    def _converse(self, sock: socket.socket, server: object) -> None:
        thread = eventlet.getcurrent()
        try:
            peer = sock.getpeername()
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self._tls:
                sock = self._tls.wrap_socket(sock, server_side=True, do_handshake_on_connect=False)
            self._idle[thread] = sock
            if self._tls:
                with eventlet.Timeout(PATIENCE, TimeoutError()):
                    sock.do_handshake()  # type: ignore[attr-defined]
            _Exchange([peer, sock, wsgi.STATE_IDLE], server)
            # Closing on a client that is still sending would reset it before it reads our answer.
            with eventlet.Timeout(_LINGER, False):
                while sock.recv(1 << 16):
                    eventlet.sleep(0)
        except (OSError, EOFError, Refusal) as error:
            log.debug("dropped an HTTP connection: %s", error)
        except Exception as error:
            self._loop.report("connection", error)
        finally:
            self._open -= 1
            self._idle.pop(thread, None)
            sock.close()

    def _run(self, coroutine: Coroutine[Any, Any, Any]) -> Any:
        self._idle.pop(eventlet.getcurrent(), None)
        return green.wait(self._loop.spawn(coroutine)).result()


class _Intake(io.RawIOBase):
    """Reads a request, with a limit on its bytes and its time, however it is framed."""

    def __init__(self, sock: socket.socket) -> None:
        self._sock = sock
        self._deadline = time.monotonic() + PATIENCE
        self._left = _MAX_RECEIVED

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if self._left <= 0:
            raise too_large()
        eventlet.sleep(0)  # a fast sender must not keep the switches waiting
        late = TimeoutError(f"it did not arrive within {PATIENCE:g} s")
        with eventlet.Timeout(max(self._deadline - time.monotonic(), 0), late):
            data = self._sock.recv(len(buffer))
        self._left -= len(data)
        buffer[: len(data)] = data
        return len(data)


class _Exchange(wsgi.HttpProtocol):  # type: ignore[misc]
    """Making one reads a request and answers it. The socket is left open."""

    def setup(self) -> None:
        self.connection = self.request
        self.connection.settimeout(PATIENCE)
        self.rfile = io.BufferedReader(_Intake(self.connection))
        self.wfile = self.connection.makefile("wb")

    def finish(self) -> None:
        self.wfile.close()
        if not isinstance(self.connection, ssl.SSLSocket):
            self.connection.shutdown(socket.SHUT_WR)

    def log_message(self, template: str, *values: object) -> None:
        log.debug(template, *values)
