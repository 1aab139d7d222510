"""Peers that misbehave on real sockets, while a sound client and a sound switch are served."""

import json
import os
import signal
import socket
import threading
import time
from contextlib import ExitStack, suppress

import pytest

from ncp_ryu import startup
from ncp_ryu.lab.process import wait_for
from ncp_ryu.northbound import server
from ncp_ryu.openflow import channel
from tests.fake import packets
from tests.fake.switch import Switch
from tests.process.test_socket import call, raw


class Plugged:
    """A fake switch on a TCP connection. It reads while `reading` is set."""

    def __init__(self, manager, dpid, ports=2):
        self.switch = Switch(dpid, lambda port, frame: None, time.monotonic)
        for number in range(1, ports + 1):
            self.switch.set_port(number)
        self.reading, self.lock = threading.Event(), threading.Lock()
        self.reading.set()
        self._socket = wait_for(lambda: _dial(manager.port), "the OpenFlow port")
        self.switch.connect(self._socket.sendall)
        self.switch.greet()
        self._thread = threading.Thread(target=self._read)
        self._thread.start()

    def _read(self):
        with suppress(OSError):
            while self.reading.wait() and (data := self._socket.recv(1 << 16)):
                with self.lock:
                    self.switch.feed(data)

    def owes_an_answer(self):
        """Whether a multipart or barrier request lies unread."""
        with suppress(BlockingIOError):
            unread = self._socket.recv(1 << 16, socket.MSG_PEEK | socket.MSG_DONTWAIT)
            while len(unread) >= 8 and unread[1] not in (18, 20):
                unread = unread[max(8, int.from_bytes(unread[2:4], "big")) :]
            return len(unread) >= 8
        return False

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self.reading.set()
        self._thread.join()
        self._socket.close()


def _dial(port):
    sock = socket.socket()
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return sock.close() if sock.connect_ex(("127.0.0.1", port)) else sock


@pytest.fixture
def manager(start):
    manager = start().ready()
    yield manager
    assert "Traceback" not in manager.log


def switches(client):
    return [switch["name"] for switch in client.network()["switches"]]


def open_files(manager):
    return len(os.listdir(f"/proc/{manager.process.pid}/fd"))


def test_a_switch_that_stops_reading_is_dropped_alone(manager):
    with manager.client() as client, Plugged(manager, 1, ports=20) as good:
        wait_for(lambda: switches(client) == ["s1"], "the switch")
        files = open_files(manager)
        with Plugged(manager, 2) as stuck:
            wait_for(lambda: switches(client) == ["s1", "s2"], "both switches")
            stuck.reading.clear()
            # Broadcasts are copied to every switch. These are more than any socket holds.
            for number in range(1000):
                body = number.to_bytes(2, "big") * 4500
                frame = packets.ethernet(packets.BROADCAST, 2, 0x88B5, body)
                with good.lock:
                    good.switch.receive(1 + number % 20, frame)
            with good.lock:
                good.switch.receive(1, packets.question(2, "10.0.0.1", "10.0.0.1"))
            wait_for(lambda: client.network()["endpoints"], "the other switch to be served")
            assert switches(client) == ["s1", "s2"]
            wait_for(lambda: switches(client) == ["s1"], "the stuck switch to be dropped")
            wait_for(lambda: open_files(manager) == files, "its socket to be closed", 10)
    assert "name='s2' reason='it has not answered" in manager.log


def test_a_controller_that_was_stopped_for_a_while_drops_nobody(manager):
    with manager.client() as client, Plugged(manager, 1) as plugged:
        wait_for(lambda: switches(client), "the switch")
        plugged.reading.clear()
        wait_for(plugged.owes_an_answer, "a question to the switch")
        manager.process.send_signal(signal.SIGSTOP)
        time.sleep(channel.PATIENCE + 1)
        manager.process.send_signal(signal.SIGCONT)
        assert switches(client) == ["s1"]
        plugged.reading.set()
        assert "switch.down" not in manager.log


def test_switches_that_come_and_go_leave_no_socket_open(manager):
    with manager.client() as client:
        with Plugged(manager, 1):
            wait_for(lambda: switches(client), "the switch")
            files = open_files(manager) - 1
        for number in range(60):
            with Plugged(manager, 1 + number % 3):
                if number % 2:
                    wait_for(lambda: switches(client), "the switch")
        wait_for(lambda: open_files(manager) == files, "the sockets to be closed", 10)
        assert switches(client) == []


def test_clients_that_misbehave_hold_up_nobody(manager):
    with ExitStack() as held:
        half, deaf, subscriber = (held.enter_context(raw(manager)) for _ in range(3))
        half.sendall(b'{"id": 1, "meth')
        subscriber.sendall(call(1, "events.subscribe"))
        deaf.settimeout(0.5)
        with pytest.raises(socket.timeout):  # it is no longer read, so it cannot fill the memory
            for _ in range(60):
                deaf.sendall(call("x" * 500_000))
        with manager.client() as client, Plugged(manager, 1):
            wait_for(lambda: switches(client), "a switch to be served")
        half.sendall(b'od": "chain.list"}\n')
        assert json.loads(half.makefile().readline())["result"] == []


def test_too_many_connections_are_refused_until_some_close(manager):
    startup.allow_many_connections()
    with manager.client() as client:
        client.chains()
        with ExitStack() as held:
            for number in range(server.MAX_CONNECTIONS):
                last = held.enter_context(raw(manager))
                if number % 500 == 499:  # let the controller catch up with its backlog
                    last.sendall(call(1))
                    last.recv(100)
            assert json.loads(last.makefile().readline())["error"]["data"] == {"reason": "busy"}
            assert client.chains() == []
        manager.ready()
        wait_for(lambda: open_files(manager) < 30, "the sockets to be closed")
