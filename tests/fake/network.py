"""Switches, agents, endpoints and the real controller, moved on one step at a time.

A step carries one message or frame, or runs one callback of the controller. Steps take no time; the
clock moves only when there is nothing else to do. With a `seed`, steps that do not depend on each
other are taken in a random order.
"""

import heapq
import itertools
import logging
import random
from collections import deque
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

from ncp_ryu.control.base.loop import Loop
from ncp_ryu.control.controller import Controller
from ncp_ryu.control.store.sqlite import Sqlite
from ncp_ryu.control.store.store import Store
from ncp_ryu.model.config import Config
from ncp_ryu.model.schema import parse
from ncp_ryu.northbound.methods import Methods
from ncp_ryu.placement import worker
from tests.fake.agent import Agent
from tests.fake.bridge import Bridge
from tests.fake.connections import Client, Northbound, OpenFlow
from tests.fake.endpoint import Endpoint
from tests.fake.switch import CONTROLLER, Switch

FLOOD = 5
_STORM = 500_000
_VERBS = ("start", "stop")


@dataclass(eq=False)
class Wire:
    """Each end is (name, port). The port of an agent or an endpoint is 0."""

    ends: tuple
    up: bool = True
    silent: bool = False
    mtu: int = 1500


@dataclass
class Trace:
    """`hops` names switches, hosts and the endpoint reached. A function is (host, spec)."""

    outcome: str = "dropped"
    hops: list = field(default_factory=list)
    switches: list = field(default_factory=list)
    functions: list = field(default_factory=list)
    endpoint: Endpoint = None
    frame: bytes = None
    copies: list = field(default_factory=list)
    """The endpoints that a flood reaches."""
    diverted: bool = False
    """Another app's rule took it from a machine that has moved, and sent it to a third one."""


class Network:
    """Built from a Layout. `switches` gives options by name, and `config` is NCP_CONFIG's."""

    def __init__(self, layout, folder, *, config=None, switches=None, seed=None):
        self.now = 0.0
        self.switches, self.agents, self.endpoints, self.devices = {}, {}, {}, {}
        self.wires, self.connections = {}, {}
        self.bridges, self.appliances = {}, {}
        self.hubs = {}
        """For each endpoint with no wire of its own, the one whose wire it shares."""
        self._moved = set()
        self.controller = self.methods = self.client = None
        self.store = folder / "ncp.db"
        self.config = {"edges": [], **(config or {})}
        self.errors = []
        self._work, self._timers, self._order = deque(), [], itertools.count()
        self._random = None if seed is None else random.Random(seed)
        self._clients = []
        self._loop_awake, self._loop_due = False, float("inf")
        self._handler = logging.Handler(logging.ERROR)
        self._handler.emit = lambda record: self.errors.append(self._handler.format(record))
        logging.getLogger("ncp").addHandler(self._handler)

        for name in layout.switches:
            self.add_switch(name, **(switches or {}).get(name, {}))
        for endpoint in layout.endpoints:
            self.add_endpoint(endpoint)
        for host in layout.hosts:
            self.add_host(host.name, host.switch, host.capacity, bandwidth=host.bandwidth)
        for link in layout.links:
            (_, a), (_, b) = self.add_link(link.source, link.target).ends
            if "edges" not in (config or {}):
                self.config["edges"].append({**link._asdict(), "source_port": a, "target_port": b})

    # Building, also while running

    def add_switch(self, name, **options):
        switch = Switch(int(name[1:]), partial(self._emit, name), lambda: self.now, **options)
        self.switches[name] = self.devices[name] = switch
        self.connect(name)
        return switch

    def add_endpoint(self, endpoint):
        name, mac = endpoint.name, int(endpoint.mac.replace(":", ""), 16)
        added = Endpoint(name, mac, endpoint.ip, endpoint.ip6, partial(self._emit, name, 0))
        self.endpoints[name] = self.devices[name] = added
        self.add_link(name, endpoint.switch)
        return added

    def add_host(self, name, switch, capacity, **options):
        agent = Agent(name, capacity, partial(self._emit, name, 0), lambda: self.now, **options)
        self.agents[name] = self.devices[name] = agent
        self.add_link(name, switch)
        self.connect(name)

        def tick():
            agent.tick()
            self.later(0.2, tick)

        tick()
        return agent

    def add_bridge(self, name, *members):
        """An ordinary learning switch, with a cable to each of `members`."""
        self.bridges[name] = self.devices[name] = Bridge(partial(self._emit, name))
        return [self.add_link(name, member) for member in members]

    def add_appliance(self, name, kind, switch, capacity):
        """A bridge on two new ports, which the controller knows of from its next start."""
        ports = [wire.ends[1][1] for wire in self.add_bridge(name, switch, switch)]
        self.appliances[name] = {"type": kind}
        entry = {"name": name, "type": kind, "capacity": capacity, "switch": switch, "ports": ports}
        self.config.setdefault("appliances", []).append(entry)
        return self.bridges[name]

    def add_link(self, *names, mbps=10_000):
        ends = []
        for name in names:
            port = 0
            if switch := self.switches.get(name):
                port = max(switch.ports, default=0) + 1
                switch.set_port(port, mbps=mbps)
            elif bridge := self.bridges.get(name):
                port = bridge.add_port()
            ends.append((name, port))
        wire = Wire(tuple(ends))
        self.wires.update(dict.fromkeys(ends, wire))
        return wire

    # The controller

    def start(self, without=()):
        """Start a controller on the store, and let the switches and agents connect to it."""
        loop = Loop(lambda: self._wake(loop))
        loop.run(self.now)
        store = Store(loop, Sqlite(self.store))
        self.controller = Controller(
            loop, parse(Config, self.config), store, partial(self._offload, loop)
        )
        self.methods = Methods(loop)
        self.methods.office.begin(self.controller, None)
        self._wake(loop)
        self.client = self.new_client()
        for name in (*self.switches, *self.agents):
            if name not in without:
                self.connect(name)

    def kill(self):
        """As `kill -9`: nothing more is sent, and nothing more is stored."""
        for connection in (*self.connections.values(), *(c.connection for c in self._clients)):
            connection.sever()
        self.controller.store.backend.db.close()
        self.controller.loop.close()
        self.controller = self.methods = None
        self._loop_due = float("inf")
        self._clients.clear()

    def close(self):
        if self.controller:
            self.kill()
        logging.getLogger("ncp").removeHandler(self._handler)

    def new_client(self, token=None):
        """With a token, one that the controller asks for that token."""
        self._clients.append(Client(self, token))
        return self._clients[-1]

    def call(self, method, params=None):
        return self.client.call(method, params)

    # Faults. Others are on the switch, the agent, the wire and the connection.

    def connect(self, name):
        """Let a switch or an agent connect, if there is a controller."""
        if self.controller:
            self.disconnect(name)
            kind = OpenFlow if name in self.switches else Northbound
            self.connections[name] = kind(self, self.devices[name])

    def disconnect(self, name):
        if name in self.connections and self.connections[name].open:
            self.connections[name].close()

    def kill_agent(self, name, *, reboot=False):
        """Its instances go on, unless the machine reboots. `connect` starts it again."""
        self.disconnect(name)
        self.agents[name].die()
        if reboot:
            self.agents[name].instances.clear()

    def between(self, a, b=None):
        """The wires of a device, or those between two."""
        return [
            wire
            for (name, _), wire in self.wires.items()
            if name == a and (b is None or b in dict(wire.ends))
        ]

    def cut(self, wire):
        self._set_carrier(wire, up=False)

    def restore(self, wire):
        wire.silent = False
        self._set_carrier(wire, up=True)

    @contextmanager
    def unnoticed_cuts(self, *wires):
        """For the block, working links have their ports down. The controller is not told."""

        def set_all(up):
            for wire in wires:
                wire.up = up
                for name, port in wire.ends:
                    self.switches[name].ports[port] = up, self.switches[name].ports[port][1]

        set_all(False)
        try:
            yield
        finally:
            set_all(True)

    def move(self, name, switch):
        """Plug an endpoint or a host into a new port."""
        leaves_a_hub = name in self.hubs
        self._unplug(name)
        self.add_link(name, switch)
        if leaves_a_hub:  # no port goes down, so only its own word can tell
            self.endpoints[name].announce()

    def plug_in_beside(self, name, neighbour):
        """Put an endpoint behind another's port, as a hub would."""
        self._unplug(name)
        self.hubs[name] = neighbour
        self.endpoints[name].announce()

    # Time

    def soon(self, job):
        self._work.append(job)

    def later(self, delay, job):
        heapq.heappush(self._timers, (self.now + delay, next(self._order), job))

    def step(self, limit=None):
        """Take one step, moving the clock as far as `limit` for it. False if there was none."""
        if not self._work:
            due = min(self._loop_due, self._timers[0][0] if self._timers else float("inf"))
            if due == float("inf") or due > (self.now if limit is None else limit):
                return False
            self.now = max(self.now, due)
            while self._timers and self._timers[0][0] <= self.now:
                self.soon(heapq.heappop(self._timers)[2])
            if self.controller:
                self._loop_due = self.controller.loop.run(self.now, steps=0)
                self._wake(self.controller.loop)
        if self._random:
            self._work.rotate(self._random.randrange(len(self._work)))
        self._work.popleft()()
        return True

    def steps(self, seconds):
        """Yield after each step of the coming `seconds`."""
        end, instant, count = self.now + seconds, self.now, 0
        while self.step(end):
            instant, count = self.now, count + 1 if instant == self.now else 0
            assert count < _STORM, "the network never comes to rest"
            yield
        self.now = end
        if self.controller:
            self.controller.loop.run(end, steps=0)

    def run(self, seconds=0):
        deque(self.steps(seconds), maxlen=0)

    def until(self, condition, within=30):
        """Stop at the first step after which `condition` holds."""
        if not condition():
            assert any(condition() for _ in self.steps(within)), f"not so within {within} s"

    # Looking

    @property
    def changes(self):
        """How many changes to switches, starts and stops have been carried out."""
        calls = (a.calls[f"instance.{verb}"] for a in self.agents.values() for verb in _VERBS)
        return sum(switch.changes for switch in self.switches.values()) + sum(calls)

    def changing(self, seconds):
        """Yield now, and after each step that may have changed the way of a packet."""
        seen = self.changes
        yield
        for _ in self.steps(seconds):
            if seen != (seen := self.changes):
                yield

    def trace(self, sender, frame):
        """Where a frame from a device would go now. Only a NAT remembers it."""
        trace, end, foreign = Trace(), (sender.name, 0), False
        while end := self._far_end(end):
            name, port = end
            if name in self.endpoints:
                to = int.from_bytes(frame[:6], "big")
                name = next((n for n in self._beside(name) if self.endpoints[n].mac == to), name)
            trace.hops.append(name)
            assert len(trace.hops) < 1000, f"a forwarding loop: {trace.hops[:40]}"
            if name in self.endpoints:
                trace.outcome, trace.endpoint, trace.frame = "delivered", self.devices[name], frame
                trace.diverted = foreign and sender.name in self._moved and trace.endpoint.mac != to
                break
            if name in self.agents:
                crossed, frame = self.agents[name].forward(frame, live=False)
                trace.functions += [(name, instance.spec) for instance in crossed]
                if not frame:
                    break
                continue
            if name in self.bridges:  # it passes the frame on to our other port
                ways = [(name, p) for p in self.bridges[name].ports if p != port]
                end = next(way for way in ways if (self._far_end(way) or [0])[0] in self.switches)
                if name in self.appliances:
                    trace.functions.append((name, self.appliances[name]))
                    if not self.bridges[name].passes(frame):
                        break
                else:
                    trace.hops.pop()
                continue
            trace.switches.append(name)
            outputs = self.switches[name].forward(port, frame, live=False)
            if not outputs:
                break
            if outputs[0][2].table == FLOOD:
                return self._flooded(trace, name, outputs)
            assert len(outputs) == 1, f"{name} copies the frame: {outputs}"
            port, frame, foreign = *outputs[0][:2], not outputs[0][2].cookie
            if port == CONTROLLER:
                trace.outcome = "punted"
            end = name, port
        return trace

    def _flooded(self, trace, switch, outputs):
        """Follow every copy. It is delivered if an endpoint that has its MAC takes one."""
        trace.outcome, queue = "flooded", [(switch, *output[:2]) for output in outputs]
        for name, port, frame in queue:
            assert len(queue) < 1000, f"a flood circles: {[copy[:2] for copy in queue[:40]]}"
            far, far_port = self._far_end((name, port)) or (None, None)
            if far in self.switches:
                more = self.switches[far].forward(far_port, frame, live=False)
                queue += [(far, *output[:2]) for output in more]
            for endpoint in filter(None, map(self.endpoints.get, self._beside(far))):
                trace.copies.append(endpoint.name)
                if endpoint.mac == int.from_bytes(frame[:6], "big"):
                    trace.outcome, trace.endpoint, trace.frame = "delivered", endpoint, frame
        return trace

    def snapshot(self):
        """All that a refused request must leave as it was."""
        return {
            "network": {**self.call("network.get"), "warnings": None},
            "chains": self.call("chain.list"),
            **{name: switch.contents() for name, switch in self.switches.items()},
            **{
                name: {number: instance.spec for number, instance in agent.instances.items()}
                for name, agent in self.agents.items()
            },
        }

    def _offload(self, loop, algorithm, job):
        """Slow algorithms and plug-ins take a second."""

        async def decide():
            await loop.sleep(1)
            worker.load.cache_clear()
            return job()

        return loop.spawn(decide())

    def _set_carrier(self, wire, *, up):
        wire.up = up
        for name, port in wire.ends:
            if switch := self.switches.get(name):
                switch.set_port(port, up=up, mbps=switch.ports[port][1])

    def _unplug(self, name):
        self._moved.add(name)
        if not self.hubs.pop(name, None):
            wire = self.wires[name, 0]
            self.cut(wire)
            for end in wire.ends:
                del self.wires[end]

    def _beside(self, name):
        return [name, *(other for other, owner in self.hubs.items() if owner == name)]

    def _far_end(self, end):
        end = self.hubs.get(end[0], end[0]), end[1]
        wire = self.wires.get(end)
        return wire.ends[wire.ends[0] == end] if wire and wire.up and not wire.silent else None

    def _emit(self, name, port, frame):
        wire = self.wires.get((name, port))
        if wire and len(frame) > wire.mtu + 18:
            return
        if far := self._far_end((name, port)):
            arguments = (far[1], frame) if far[1] else (frame,)
            for device in self._beside(far[0]):
                self.soon(partial(self.devices[device].receive, *arguments))

    def _wake(self, loop):
        if self.controller and self.controller.loop is loop and not self._loop_awake:
            self._loop_awake = True
            self.soon(self._run_loop)

    def _run_loop(self):
        self._loop_awake = False
        if self.controller:
            self._loop_due = self.controller.loop.run(self.now, steps=1)
            if self._loop_due <= self.now:
                self._wake(self.controller.loop)
