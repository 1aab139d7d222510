"""Serves the northbound socket on eventlet: a reader and a writer for each connection."""

from __future__ import annotations

import logging
import socket
import ssl
from collections.abc import Iterator
from contextlib import suppress

import eventlet

from ncp_ryu.northbound.methods import Methods
from ncp_ryu.northbound.session import AUTH_WITHIN, Session
from ncp_ryu.northbound.sockets import shut
from ncp_ryu.runtime.green import Bell, pump

log = logging.getLogger("ncp")

MAX_CONNECTIONS = 2048
MAX_STRANGERS = 256
"""Connections that have not given the token yet. Beyond this, the oldest is closed."""
_AT_ONCE = 32
"""Connections that are taken in one turn. After a restart, all agents come together."""
_LINGER = 30.0
_BUSY = (
    b'{"jsonrpc":"2.0","id":null,"error":{"code":-32000,"message":"the controller has %d '
    b'connections; close some","data":{"reason":"busy"}}}\n' % MAX_CONNECTIONS
)


def arrivals(listener: socket.socket, at_once: int = 1) -> Iterator[socket.socket]:
    """Each new connection, until the listener is closed. Other threads get a turn in between."""
    count = 0
    while listener.fileno() >= 0:
        try:
            sock, _ = listener.accept()
        except OSError as error:
            log.warning("cannot accept a connection: %s", error)
            eventlet.sleep(0.5)
        else:
            yield sock
            count += 1
            if count % at_once == 0:
                eventlet.sleep(0)


class Server:
    def __init__(self, methods: Methods, token: str | None, tls: ssl.SSLContext | None) -> None:
        self._methods = methods
        self._token = token
        self._tls = tls
        self._sessions: dict[Session, None] = {}
        methods.office.began.listeners.append(self._recall)
        methods.office.ended.listeners.append(self._dismiss)

    def serve(self, listener: socket.socket) -> None:
        for sock in arrivals(listener, _AT_ONCE):
            eventlet.spawn_n(self._admit, sock)

    def _admit(self, sock: socket.socket) -> None:
        if self._token:
            for stranger in [s for s in self._sessions if not s.trusted][:-MAX_STRANGERS]:
                stranger.close(cut=True)
        if len(self._sessions) < MAX_CONNECTIONS:
            self._converse(sock)
        else:
            with sock, suppress(OSError):
                sock.send(b"" if self._tls else _BUSY)

    def _recall(self, _: object) -> None:
        """Close the connections that were told `standby`, so that their clients ask again."""
        for session in [session for session in self._sessions if session.turned_away]:
            session.finish()

    def _dismiss(self, _: object) -> None:
        """At the end of a term, agents and clients must look for the next leader."""
        for session in list(self._sessions):
            session.finish()

    def _converse(self, sock: socket.socket) -> None:
        to_send, to_read = Bell(), Bell()

        def changed(cut: bool) -> None:
            to_send.ring()
            to_read.ring()
            if cut:
                shut(sock)

        def send(data: bytes) -> None:
            sock.sendall(data)
            to_read.ring()

        def write() -> None:
            try:
                pump(session.take, send, to_send, lambda: session.closed)
            except Exception as error:
                self._ended_by(error)
            session.close(cut=True)

        session = Session(self._methods, self._token, changed)
        self._sessions[session] = None
        writer = None
        try:
            if sock.family != socket.AF_UNIX:
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
                if self._tls:
                    with eventlet.Timeout(AUTH_WITHIN, TimeoutError()):
                        sock = self._tls.wrap_socket(
                            sock, server_side=True, do_handshake_on_connect=False
                        )
                        sock.do_handshake()
            writer = eventlet.spawn(write)
            data = b"\n"
            while data and not session.closed:
                if session.full:
                    to_read.wait()
                    continue
                data = sock.recv(1 << 14)
                session.feed(data)
                eventlet.sleep(0)
            while not session.closed:  # the client has finished, but its calls have not
                to_read.wait()
            with eventlet.Timeout(_LINGER, False):
                writer.wait()
        except Exception as error:
            self._ended_by(error)
        finally:
            session.close(cut=True)
            if writer:
                writer.kill()
            del self._sessions[session]
            sock.close()

    def _ended_by(self, error: Exception) -> None:
        if not isinstance(error, (OSError, EOFError)):  # those are the peer's doing
            self._methods.loop.report("connection", error)
