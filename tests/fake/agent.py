"""A compute host with its agent. Bytes in by `feed` and out by `send`; frames as for a switch.

A NAT translates. Every other function forwards all that it gets.
"""

import json
from collections import Counter
from dataclasses import dataclass, field
from ipaddress import ip_address

from ncp_ryu.model import labels, lldp
from ncp_ryu.model.specs import fingerprint
from tests.fake import packets

TYPES = ("dpi", "firewall", "monitor", "nat", "ratelimit")
_MAC = bytes.fromhex("02e000000001")


@dataclass
class Instance:
    spec: dict
    state: str = "running"
    counts: Counter = field(default_factory=lambda: Counter(packets=0, bytes=0, dropped=0))
    translations: dict = field(default_factory=dict)

    def translate(self, frame, backward):
        """None for a reply that nothing asked for."""
        seen = packets.read(frame)
        ip = "ipv4" if "ipv4_src" in seen else "ipv6"
        inner, outer = ("dst", "src") if backward else ("src", "dst")
        ports = packets.WITH_PORTS.get(seen["ip_proto"])
        flow = seen[f"{ip}_{outer}"], seen.get(f"{ports}_{inner}"), seen.get(f"{ports}_{outer}")
        public = int(ip_address(self.spec["params"]["address"]))
        if not backward:
            self.translations[flow] = seen[f"{ip}_src"]
            return packets.rewrite(frame, **{f"{ip}_src": public})
        if seen[f"{ip}_dst"] == public and flow in self.translations:
            return packets.rewrite(frame, **{f"{ip}_dst": self.translations[flow]})
        return None


class Agent:
    """`refuses` is asked about each spec that is to start. Call `tick` five times a second."""

    def __init__(self, name, capacity, emit, clock, *, bandwidth=None, types=TYPES):
        self.name, self.capacity, self.bandwidth, self.types = name, capacity, bandwidth, types
        self.refuses = lambda spec: False
        self.instances = {}
        self.calls = Counter()
        self.refusal = None
        self._emit, self._clock = emit, clock
        self._send = self._key = self._backlog = None
        self._buffer = b""
        self._probed = float("-inf")

    def connect(self, send):
        self._send, self._buffer, self.refusal = send, b"", None
        hello = {name: getattr(self, name) for name in ("name", "capacity", "bandwidth", "types")}
        hello["instances"] = [
            {"id": number, "state": instance.state, "fingerprint": fingerprint(instance.spec)}
            for number, instance in self.instances.items()
        ]
        self._say(id="hello", method="agent.hello", params=hello)

    def disconnect(self):
        self._send = None
        if self._backlog:
            self._backlog.clear()

    def feed(self, data):
        *lines, self._buffer = (self._buffer + data).split(b"\n")
        for message in map(json.loads, lines):
            if "method" in message:
                (self._answer if self._backlog is None else self._backlog.append)(message)
            elif "error" in message:
                self.refusal = message["error"]
            else:
                self._key, self._probed = bytes.fromhex(message["result"]["key"]), float("-inf")
                self._echo(b"")

    def tick(self):
        if self._clock() - self._probed > 3:
            self._echo(b"")

    def receive(self, frame):
        if frame[12:14] != b"\x88\xcc":
            if frame := self.forward(frame)[1]:
                self._emit(frame)
        elif (probe := lldp.parse(frame)) and probe.kind == lldp.PROBE:
            self._probed = self._clock()
            self._echo(probe.proof)

    def forward(self, frame, *, live=True):
        """The instances that a frame crosses, and the frame that leaves the host, if one does."""
        crossed = []
        if frame[12:16] == b"\x81\0\0\0":
            frame = packets.untag(frame)
        while frame and len(crossed) <= 64:
            mac = int.from_bytes(frame[:6], "big")
            ours = mac & labels.PREFIX_MASK == labels.LABELS
            instance = self.instances.get(mac >> 2 & labels.MAX_WAYPOINT) if ours else None
            if instance is None:
                return crossed, frame if crossed else None
            if instance.state != "running":
                break
            crossed.append(instance)
            if live:
                instance.counts.update(packets=1, bytes=len(frame) - 14)
                if packets.read(frame).get("ip_ecn") == 3:
                    instance.counts.update(probes_in=1, probes_out=1)
            lane, backward = mac >> 1 & 1, mac & 1
            stop = instance.spec["lanes"][lane][not backward]
            frame = packets.rewrite(
                frame, eth_dst=labels.label(stop, lane, backward), eth_src=mac ^ 1
            )
            if instance.spec["type"] == "nat":
                frame = instance.translate(frame, backward)
        return crossed, None

    def hang(self):
        """Answer LLDP, but no calls until `resume`."""
        self._backlog = self._backlog or []

    def resume(self):
        backlog, self._backlog = self._backlog or [], None
        for message in backlog:
            self._answer(message)

    def report(self, number, state, message=""):
        """An instance is now running, restarting or failed."""
        self.instances[number].state = state
        self._say(
            method="agent.instance", params={"id": number, "state": state, "message": message}
        )

    def say_goodbye(self):
        self._say(method="agent.bye", params={})
        self.instances.clear()

    def die(self):
        """The process ends. Its instances go on."""
        self._key = self._backlog = None

    def _answer(self, call):
        method, params, result = call["method"], call["params"], {}
        self.calls[method] += 1
        if method == "instance.start":
            if self.refuses(params):
                self._say(id=call["id"], error={"code": -32000, "message": "it would not start"})
                return
            self.instances.setdefault(params["id"], Instance(params)).spec = params
        elif method == "instance.stop":
            self.instances.pop(params["id"], None)
        elif method == "instance.stats":
            result = [self.instances[n].counts for n in params["ids"] if n in self.instances]
        else:
            assert method == "instance.log", method
            result = {"log": f"the log of instance {params['id']}"}
        self._say(id=call["id"], result=result)

    def _echo(self, proof):
        if self._key:
            self._emit(lldp.build(_MAC, lldp.echo(self._key, self.name, "eth0", proof)))

    def _say(self, **message):
        if self._send:
            self._send(json.dumps({"jsonrpc": "2.0", **message}).encode() + b"\n")
