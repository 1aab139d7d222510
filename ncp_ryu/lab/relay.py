"""Lets a browser on the machine reach the controller's HTTP port, which is private to the lab.

A socket stays in the network namespace where it was made. So one is opened before the lab starts,
and threads inside the lab carry each of its connections to the controller.
"""

from __future__ import annotations

import socket
import threading
from collections.abc import Callable
from contextlib import suppress

HTTP_PORT = 8680
_LOOPBACK = "127.0.0.1"
_MOST_CONNECTIONS = 128  # more wait their turn
_PATIENCE = 300.0  # seconds of silence; the controller gives up on a slow client much sooner


class Relay:
    """Make it outside the lab. It listens on `port`, or on a free one if that cannot be had."""

    def __init__(self, port: int) -> None:
        try:
            self._listener = socket.create_server((_LOOPBACK, port))
        except OSError:
            self._listener = socket.create_server((_LOOPBACK, 0))
        self.port: int = self._listener.getsockname()[1]
        self.url = f"http://{_LOOPBACK}:{self.port}/"
        self._room = threading.Semaphore(_MOST_CONNECTIONS)
        self._leaders_port: Callable[[], int] = lambda: HTTP_PORT
        self._open: dict[socket.socket, int] = {}
        self._closed = threading.Event()

    def start(self, leaders_port: Callable[[], int] | None = None) -> None:
        """Call this inside the lab: a thread begins in the namespace of the one that starts it.

        With several controllers, `leaders_port` tells where to go at the moment.
        """
        if leaders_port:
            self._leaders_port = leaders_port
            threading.Thread(target=self._follow, daemon=True).start()
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self) -> None:
        self._closed.set()
        with self._listener, suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)  # also ends the copies in forked processes

    def _accept(self) -> None:
        with suppress(OSError):
            while self._room.acquire():
                client, _ = self._listener.accept()
                threading.Thread(target=self._carry, args=(client,), daemon=True).start()

    def _follow(self) -> None:
        """End the connections to an earlier leader, which a browser would go on using."""
        while not self._closed.wait(0.5):
            if known := dict(self._open):
                port = self._leaders_port()
                for controller in (each for each in known if known[each] != port):
                    with suppress(OSError):
                        controller.shutdown(socket.SHUT_RDWR)

    def _carry(self, client: socket.socket) -> None:
        address = (_LOOPBACK, self._leaders_port())
        with suppress(OSError), client, socket.create_connection(address, _PATIENCE) as controller:
            self._open[controller] = address[1]
            client.settimeout(_PATIENCE)
            request = threading.Thread(target=_copy, args=(client, controller), daemon=True)
            request.start()
            _copy(controller, client)
            del self._open[controller]
            request.join()
        self._room.release()


def _copy(source: socket.socket, sink: socket.socket) -> None:
    with suppress(OSError):
        while data := source.recv(1 << 16):
            sink.sendall(data)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_WR)
