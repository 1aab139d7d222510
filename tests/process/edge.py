"""The fake switch, with two endpoints and a compute host, connected to several real controllers."""

import socket
import struct
import threading
import time
from contextlib import suppress
from functools import partial

from tests.fake.agent import Agent
from tests.fake.endpoint import Endpoint
from tests.fake.switch import ERROR, FLOW_MOD, GROUP_MOD, METER_MOD, PACKET_IN, PACKET_OUT, Switch

NO_CHANGE, EQUAL, MASTER, SLAVE = range(4)
ROLE_REQUEST, ROLE_REPLY = 24, 25
_STALE, _IS_SLAVE = (11, 0), (1, 10)
_CHANGES = (PACKET_OUT, FLOW_MOD, GROUP_MOD, METER_MOD)


class Edge:
    """It keeps roles as OpenFlow 1.3 says. `generation` is the one that the switch remembers."""

    def __init__(self, generation=None):
        self.generation = generation
        self.roles = {}
        """By the port of each connected controller."""
        self._lock = threading.RLock()
        self._sockets = {}
        self.switch = Switch(1, self._emit, time.monotonic)
        self.agent = Agent("e1", 8, partial(self.switch.receive, 3), time.monotonic)
        self._devices = {3: self.agent}
        for n in (1, 2):
            emit = partial(self.switch.receive, n)
            self._devices[n] = Endpoint(f"h{n}", 2 << 40 | n, f"10.0.0.{n}", f"fd00::{n}", emit)
        for port in self._devices:
            self.switch.set_port(port)

    def connect(self, manager):
        """Connect the switch to a controller. False if that does not listen yet."""
        try:
            sock = socket.create_connection(("127.0.0.1", manager.port))
        except ConnectionRefusedError:
            return False
        with self._lock:
            self._sockets[manager.port], self.roles[manager.port] = sock, EQUAL
        sock.sendall(struct.pack("!BBHI", 4, 0, 8, 0))
        threading.Thread(target=self._serve_switch, args=[manager.port], daemon=True).start()
        return True

    def join(self, manager):
        """Connect the agent to a controller."""
        sock = socket.socket(socket.AF_UNIX)
        sock.connect(manager.address.removeprefix("unix:"))
        with self._lock:
            self._sockets["agent"] = sock
            self.agent.connect(partial(_send, sock))
        threading.Thread(target=self._serve_agent, args=[sock], daemon=True).start()

    def _emit(self, port, frame):
        self._devices[port].receive(frame)

    def _serve_agent(self, sock):
        with sock, suppress(OSError):
            while data := sock.recv(1 << 16):
                with self._lock:
                    if self._sockets["agent"] is sock:
                        self.switch.connect(partial(self._route, None))
                        self.agent.feed(data)

    def _serve_switch(self, port):
        sock = self._sockets[port]
        with sock, sock.makefile("rb") as incoming, suppress(OSError):
            while head := incoming.read(8):
                _, kind, size, xid = struct.unpack("!BBHI", head)
                body = incoming.read(size - 8)
                with self._lock:
                    self.switch.connect(partial(self._route, port))
                    if kind == ROLE_REQUEST:
                        self._change_role(port, xid, *struct.unpack("!I4xQ", body))
                    elif self.roles[port] == SLAVE and kind in _CHANGES:
                        self._reply(port, ERROR, xid, struct.pack("!HH", *_IS_SLAVE) + head)
                    else:
                        self.switch.feed(head + body)
        with self._lock:
            del self.roles[port]

    def _change_role(self, port, xid, role, generation):
        if role in (MASTER, SLAVE):
            if self.generation is not None and (generation - self.generation) % 2**64 >= 2**63:
                return self._reply(port, ERROR, xid, struct.pack("!HH", *_STALE))
            self.generation = generation
        if role == MASTER:
            self.roles.update({p: SLAVE for p, held in self.roles.items() if held == MASTER})
        self.roles[port] = role or self.roles[port]
        known = 2**64 - 1 if self.generation is None else self.generation
        return self._reply(port, ROLE_REPLY, xid, struct.pack("!I4xQ", self.roles[port], known))

    def _reply(self, port, kind, xid, body):
        _send(self._sockets[port], struct.pack("!BBHI", 4, kind, 8 + len(body), xid) + body)

    def _route(self, asker, data):
        listeners = [port for port, role in self.roles.items() if role != SLAVE]
        for port in listeners if data[1] == PACKET_IN or not asker else [asker]:
            _send(self._sockets[port], data)


def _send(sock, data):
    with suppress(OSError):
        sock.sendall(data)
