"""A real agent on one end of a veth pair, with a mock controller and two endpoints on the other."""

import itertools
import json
import os
import queue
import select
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from pathlib import Path

from ncp_ryu.agent.system import batch, inside
from ncp_ryu.errors import Refusal
from ncp_ryu.model.labels import label, mac_text
from ncp_ryu.model.specs import fingerprint

KEY = bytes(range(16))
CHAIN = 1000
"""The stop that stands for the two endpoints."""
SOURCE = {4: "10.0.0.1", 6: "fd00::1"}
DESTINATION = {4: "10.0.0.2", 6: "fd00::2"}
NCP = [sys.executable, "-m", "ncp_ryu"]
PATIENCE = 15

_serial = itertools.count()


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.01)
    return result


def run(*argv):
    return subprocess.run(argv, check=True, capture_output=True, text=True).stdout


def spec(number, kind="monitor", params=None, lanes=((CHAIN, CHAIN), (CHAIN, CHAIN))):
    lanes = [list(lane) for lane in lanes]
    return {"id": number, "chain": "web", "type": kind, "params": params or {}, "lanes": lanes}


def listing(wanted, state="running"):
    """How an agent's hello lists an instance."""
    return {"id": wanted["id"], "state": state, "fingerprint": fingerprint(wanted)}


class Controller:
    """One agent's connection, seen from the controller's end."""

    def __init__(self, connection):
        self.connection = connection
        self.inbox = queue.Queue()
        self.ended = threading.Event()
        self._calls = {}
        self._ids = itertools.count()
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self):
        with suppress(OSError), self.connection.makefile("rb") as lines:
            for message in map(json.loads, lines):
                if "method" in message:
                    self.inbox.put(message)
                elif error := message.get("error"):
                    refusal = Refusal(error["data"]["reason"], error["message"])
                    self._calls.pop(message["id"]).set_exception(refusal)
                else:
                    self._calls.pop(message["id"]).set_result(message["result"])
        self.ended.set()

    def send(self, **message):
        self.connection.sendall(json.dumps({"jsonrpc": "2.0", **message}).encode() + b"\n")

    def expect(self, method):
        message = self.inbox.get(timeout=PATIENCE)
        assert message["method"] == method, message
        return message

    def refuse(self, method, reason):
        error = {"code": -32000, "message": f"because {reason}", "data": {"reason": reason}}
        self.send(id=self.expect(method)["id"], error=error)

    def welcome(self):
        hello = self.expect("agent.hello")
        self.send(id=hello["id"], result={"key": KEY.hex()})
        return hello["params"]

    def ask(self, method, params):
        number = next(self._ids)
        answer = self._calls[number] = Future()
        self.send(id=number, method=method, params=params)
        return answer

    def call(self, method, params):
        return self.ask(method, params).result(PATIENCE)

    def close(self):
        with suppress(OSError):
            self.connection.shutdown(socket.SHUT_RDWR)
        self.connection.close()


class Bench:
    def __init__(self, folder):
        name = f"b{os.getpid()}x{next(_serial)}"
        self.folder = folder
        self.interface, self.wire = f"{name}-e", f"{name}-w"
        self.source, self.destination = f"{name}-source", f"{name}-destination"
        self.agents, self.controllers, self.sockets = [], [], []
        self.listener = socket.socket(socket.AF_UNIX)
        self.listener.bind(str(folder / "ncp.sock"))
        self.listener.listen()
        self.listener.settimeout(PATIENCE)
        run("ip", "link", "add", self.wire, "up", "type", "veth", "peer", "name", self.interface)
        for end, addresses in ((self.source, SOURCE), (self.destination, DESTINATION)):
            run("ip", "netns", "add", end)
            lines = []
            for lane in (0, 1):
                mac = mac_text(label(CHAIN, lane, end == self.source))
                link = f"link add link {self.wire} name lane{lane} netns {end} address {mac}"
                batch("ip", [f"{link} arp off type macvlan"]).run()
                lines.append(f"link set lane{lane} up")
            lines += [f"addr add {addresses[4]} dev lo", f"addr add {addresses[6]} dev lo nodad"]
            batch("ip", ["link set lo up", *lines], "-n", end).run()
            with self.within(end):
                for device in ("all", "lane0", "lane1"):
                    Path(f"/proc/sys/net/ipv4/conf/{device}/rp_filter").write_text("0")

    def launch(self, *flags, **environment):
        """Start an agent without waiting for it."""
        argv = [*NCP, "agent", "--name", "e1", "--capacity", "0.3", "--interface", self.interface]
        environment = {**os.environ, "NCP_SOCKET": f"unix:{self.folder}/ncp.sock", **environment}
        with (self.folder / "stderr").open("a") as log:
            self.agent = subprocess.Popen([*argv, *flags], env=environment, stderr=log)
        self.agents.append(self.agent)
        return self.agent

    def accept(self):
        self.controller = Controller(self.listener.accept()[0])
        self.controllers.append(self.controller)
        return self.controller

    def forget_callers(self):
        """Drop the connections that an agent made before it was killed."""
        while readable(self.listener):
            self.listener.accept()[0].close()

    def boot(self, *flags):
        """Start an agent, welcome it, and return its hello."""
        self.launch(*flags)
        return self.accept().welcome()

    def stderr(self):
        return (self.folder / "stderr").read_text()

    def chain(self, *functions):
        """Start (type, params) pairs as instances 1, 2, ... and steer the endpoints into them."""
        stops = [CHAIN, *range(1, len(functions) + 1), CHAIN]
        specs = [
            spec(number, kind, params, [(stops[number - 1], stops[number + 1])] * 2)
            for number, (kind, params) in enumerate(functions, start=1)
        ]
        for answer in [self.controller.ask("instance.start", each) for each in specs]:
            assert answer.result(PATIENCE) == {}
        self.steer(1, len(functions))
        return specs

    def steer(self, first, last, lane=0):
        for end, stop in ((self.source, first), (self.destination, last)):
            mac = mac_text(label(stop, lane, end == self.destination))
            lines = []
            for gateway in ("169.254.9.9", "fe80::9"):
                lines += [
                    f"neigh replace {gateway} lladdr {mac} dev lane{lane} nud permanent",
                    f"route replace default via {gateway} dev lane{lane} onlink",
                ]
            batch("ip", lines, "-n", end).run()

    def stats(self, number=1):
        return self.controller.call("instance.stats", {"ids": [number]})[0]

    def event(self):
        return self.controller.expect("agent.instance")["params"]

    def leftovers(self):
        found = [*Path("/run/netns").glob("ncp-*"), *Path("/run/ncp-ryu").glob("ncp-*")]
        return [path for path in found if f"-{self.interface}-" in path.name]

    def namespace(self, number=1):
        return f"ncp-{self.interface}-{os.stat('/proc/self/ns/net').st_ino}-{number}"

    @contextmanager
    def within(self, namespace):
        with open(f"/run/netns/{namespace}") as file, inside(file.fileno()):
            yield

    def socket(self, end, version=4, port=0, kind=socket.SOCK_DGRAM):
        with self.within(end):
            sock = socket.socket(socket.AF_INET if version == 4 else socket.AF_INET6, kind)
        self.sockets.append(sock)
        sock.settimeout(PATIENCE)
        sock.bind(((SOURCE if end == self.source else DESTINATION)[version], port))
        return sock

    def pair(self, version=4, source_port=0, destination_port=0):
        """A UDP socket at each endpoint; the first is aimed at the second."""
        server = self.socket(self.destination, version, destination_port)
        client = self.socket(self.source, version, source_port)
        client.connect(server.getsockname())
        return client, server

    def passes(self, sender, receiver, payload=b"hello", number=1):
        """Send a datagram, and wait until it arrives or the function counts it as dropped."""
        dropped = self.stats(number)["dropped"]
        sender.sendto(payload, receiver.getsockname())
        until(lambda: readable(receiver) or self.stats(number)["dropped"] > dropped)
        return readable(receiver) and receiver.recv(1 << 16) == payload

    def tcp(self, version=4):
        listener = self.socket(self.destination, version, kind=socket.SOCK_STREAM)
        listener.listen()
        client = self.socket(self.source, version, kind=socket.SOCK_STREAM)
        client.connect(listener.getsockname())
        server = listener.accept()[0]
        server.settimeout(PATIENCE)
        self.sockets.append(server)
        return client, server

    def close(self):
        for agent in self.agents:
            agent.terminate()
            agent.wait(PATIENCE)
        for each in (*self.controllers, *self.sockets, self.listener):
            each.close()
        run("ip", "link", "delete", self.wire)
        for end in (self.source, self.destination):
            run("ip", "netns", "delete", end)


def readable(sock):
    return bool(select.select([sock], [], [], 0)[0])


def transfer(sender, receiver, data):
    """Send `data` over TCP, and return what arrives."""
    thread = threading.Thread(target=sender.sendall, args=(data,))
    thread.start()
    with receiver.makefile("rb") as stream:
        received = stream.read(len(data))
    thread.join()
    return received


@contextmanager
def lossless(client, server):
    """Bounce datagrams between the endpoints throughout the block; none may be lost."""
    done, outcome = threading.Event(), Future()

    def bounce():
        try:
            for count in itertools.count(1):
                client.send(b"ping")
                server.sendto(*server.recvfrom(10))
                client.recv(10)
                if done.wait(0.0005):
                    return outcome.set_result(count)
        except OSError as error:
            outcome.set_exception(error)

    threading.Thread(target=bounce, daemon=True).start()
    try:
        yield
    finally:
        done.set()
    assert outcome.result(2 * PATIENCE) > 1
