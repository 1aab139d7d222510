"""What several lab tests need."""

import os
import pty
import re
import select
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress

from ncp_ryu.errors import NcpError
from ncp_ryu.lab import ovs
from ncp_ryu.lab.process import run, wait_for
from ncp_ryu.lab.stream import Stream
from ncp_ryu.lab.wire import Route, trace


def request(name, source, destination, *cpus, **fields):
    """A chain of monitors between two endpoints, such as "h1" and "h2"."""
    return {
        "name": name,
        "source": f"10.0.0.{source[1:]}",
        "destination": f"10.0.0.{destination[1:]}",
        "bandwidth": 10,
        "functions": [{"type": "monitor", "cpu": cpu} for cpu in cpus],
        **fields,
    }


def function(kind, cpu=1, **params):
    return {"type": kind, "cpu": cpu, "params": params}


def udp(port):
    return {"protocol": "udp", "destination_port": port}


def assert_steered(lab, chain, source, destination, **packet):
    """A packet arrives, once, by exactly the way reported for `chain`."""
    seen = trace(lab, source, destination, patience=5, **packet)
    assert seen.route == Route.reported(chain)
    assert seen.delivered
    exits = [frame.peer for frame in seen.frames if frame.leaving and frame.peer.startswith("h")]
    assert exits == [destination]
    return seen


def assert_ordinary(lab, source, destination, **packet):
    """A packet arrives and meets no compute host. Returns its switches."""
    seen = trace(lab, source, destination, patience=5, **packet)
    assert seen.delivered
    assert set(seen.route.path) <= set(lab.layout.switches)
    return seen.route.path


def assert_stopped(lab, source, destination, **packet):
    """A packet does not arrive. Returns how far it came."""
    seen = trace(lab, source, destination, patience=0.5, **packet)
    assert not seen.delivered
    return seen.route.path


@contextmanager
def connected(lab, source, destination, address=None):
    """Both ends of a TCP connection."""
    address = address or lab.net[destination].IP()
    kind = (socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_STREAM)
    with lab.open_socket(destination, *kind) as server, lab.open_socket(source, *kind) as near:
        server.settimeout(30)
        server.listen()
        near.settimeout(30)
        near.connect((address, server.getsockname()[1]))
        with server.accept()[0] as far:
            far.settimeout(30)
            yield near, far


def download(sender, receiver, size):
    data = os.urandom(size)
    with ThreadPoolExecutor(1) as pool, receiver.makefile("rb") as stream:
        received = pool.submit(stream.read, size)
        sender.sendall(data)
        assert received.result() == data


def assert_tcp_works(lab, source, destination, size=300_000):
    with connected(lab, source, destination) as (near, far):
        download(near, far, size)


def rules(lab):
    """Each switch's rules and meters, but for those of link-local addresses, which come and go."""
    return {name: [r for r in each if "fe80:" not in r] for name, each in lab.tables().items()}


def holdings(lab):
    """Everything that a chain takes: rules and meters, namespaces and interfaces, reservations."""
    network = lab.network()
    with lab.client() as client:
        chains = [chain["name"] for chain in client.chains()]
    return {
        "chains": chains,
        "tables": rules(lab),
        "namespaces": lab.instances(),
        "interfaces": {name: lab.net[name].cmd("ls /sys/class/net") for name in lab.agents},
        "used": {host["name"]: host["used"] for host in network["hosts"]},
        "reserved": {(x["source"], x["source_port"]): x["reserved"] for x in network["links"]},
        "objective": network["objective"],
    }


def foreign(lab):
    """The rules on all switches that are not ours."""
    found = {f"{name}: {rule}" for name in lab.layout.switches for rule in ovs.flows(name)}
    return {rule for rule in found if "cookie=0x4e43" not in rule}


def wait_for_state(client, name, state="active", such_that=lambda chain: True):
    """The chain, once it is in a state."""

    def reached():
        chain = client.get(name)
        return chain["state"] == state and such_that(chain) and chain

    return wait_for(reached, f"{name} to be {state}")


def wait_until_as_before(lab, chains):
    lab.wait_until_ready()
    with lab.client() as client:
        wait_for(lambda: all(each["state"] == "active" for each in client.chains()), "the chains")
        assert _in_terms_of(chains, client.chains()) == chains


def _in_terms_of(old, new):
    """`new` without the fields that a later release has added."""
    if isinstance(old, dict) and isinstance(new, dict):
        return {key: _in_terms_of(old[key], value) for key, value in new.items() if key in old}
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return list(map(_in_terms_of, old, new))
    return new


@contextmanager
def streaming(lab, rows, rate):
    """A stream for each row: its ends, its options, and how many functions each packet crosses."""
    with ExitStack() as running:
        streams = [
            running.enter_context(Stream(lab, source, destination, rate=rate, **options))
            for source, destination, options, _ in rows
        ]
        for stream in streams:
            stream.wait(5)
        yield streams
        for stream in streams:
            stream.wait()
    crossed = [{arrival.functions for arrival in stream.arrivals} for stream in streams]
    assert crossed == [{functions} for *_, functions in rows]


def assert_never_backwards(readings):
    """No figure falls from one `chain.stats` to a later one. Functions go by place and type."""
    highest = {}
    for stats in readings:
        parts = {(at, each["type"]): each for at, each in enumerate(stats["functions"], 1)}
        for part, figures in {"chain": stats, **parts}.items():
            for name, figure in figures.items():
                if isinstance(figure, int):
                    assert figure >= highest.get((part, name), 0), f"{name} of {part} fell"
                    highest[part, name] = figure
    assert highest["chain", "packets"] > 0


def flow_for(stream, count):
    """Wait until a stream has sent more packets, whether or not they arrive."""
    goal = stream.sent + count
    wait_for(lambda: stream.sent > goal, "the stream")


@contextmanager
def recorded(lab):
    """A list that, after the block, has the controller's events."""
    events = []
    with lab.client() as subscriber:
        incoming = subscriber.events()
        yield events
        subscriber.network()  # its answer comes after every earlier event
    with suppress(NcpError):
        events.extend(incoming)


def alarms(events):
    return [event for event in events if event["type"].endswith((".down", ".pending"))]


@contextmanager
def openflow_received(lab):
    """A list that, after the block, has each message that Open vSwitch got from the controller."""
    messages, known = [], len(lab.vswitchd.log())
    run("ovs-appctl", "vlog/disable-rate-limit", "vconn")
    run("ovs-appctl", "vlog/set", "vconn:console:dbg")
    try:
        yield messages
        wait_for(lambda: "received: OFPT_PACKET_OUT" in lab.vswitchd.log()[known:], "a probe")
    finally:
        run("ovs-appctl", "vlog/set", "vconn:console:info")
    messages += re.findall(r"tcp:\S+ received: (.*)", lab.vswitchd.log()[known:])


def changes(messages):
    """The flow-mods, meter-mods and group-mods among OpenFlow messages."""
    assert any("OFPT_PACKET_OUT" in message for message in messages), "the log shows no probe"
    return [message for message in messages if re.match("OFPT_(FLOW|METER|GROUP)_MOD", message)]


class Terminal:
    """A program on a terminal of its own, as a user would run it."""

    def __init__(self, command, **options):
        self._keys, screen = pty.openpty()
        self.process = subprocess.Popen(
            ["setsid", "--ctty", *command], stdin=screen, stdout=screen, stderr=screen, **options
        )
        self._screen = screen
        self._unread = ""

    def press(self, keys):
        os.write(self._keys, keys.encode())

    def expect(self, pattern):
        """All that is printed up to and including `pattern`."""

        def printed():
            while select.select([self._keys], [], [], 0)[0]:
                self._unread += os.read(self._keys, 4096).decode()
            found = re.search(pattern, self._unread)
            assert found or self.process.poll() is None, self._unread
            return found

        end = wait_for(printed, repr(pattern), 60).end()
        text, self._unread = self._unread[:end], self._unread[end:]
        return text

    def enter(self, line):
        """Type a command at Mininet's prompt, and return what it prints."""
        self.press(line + "\n")
        return self.expect("mininet> ")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        os.close(self._keys)
        os.close(self._screen)
