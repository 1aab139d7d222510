"""An OpenFlow 1.3 switch. Bytes in by `feed` and out by `send`; frames by `receive` and `emit`."""

import struct
from collections import Counter
from dataclasses import dataclass, field

from tests.fake import flows, packets
from tests.fake.flows import Flow, FlowTable, Rejected

IN_PORT, TABLE, CONTROLLER, ALL = 0xFFFFFFF8, 0xFFFFFFF9, 0xFFFFFFFD, 0xFFFFFFFF
HELLO, ERROR, ECHO, FEATURES, SET_CONFIG = 0, 1, 2, 5, 9
PACKET_IN, FLOW_REMOVED, PORT_STATUS, PACKET_OUT, FLOW_MOD = 10, 11, 12, 13, 14
GROUP_MOD, MULTIPART, BARRIER, METER_MOD = 15, 18, 20, 29
INDIRECT, FAST_FAILOVER = 2, 3
TABLES = 8

_TABLE_FULL, _METER_EXISTS, _INVALID_METER, _UNKNOWN_METER = (5, 1), (12, 1), (12, 2), (12, 3)
_GROUP_EXISTS, _OUT_OF_GROUPS, _UNKNOWN_GROUP, _BAD_OUT_GROUP = (6, 0), (6, 3), (6, 8), (2, 9)
_PORT_FIELDS = [f"{name}_{side}" for name in packets.WITH_PORTS.values() for side in ("src", "dst")]
_FLOW_MOD = struct.Struct("!QQBBHHHIIIH2x")


@dataclass
class Meter:
    id: int
    kbps: int
    burst: int
    flags: int = 13
    dropped: int = 0
    passed: int = 0
    owed: float = 0
    at: float = 0
    users: dict = field(default_factory=dict, repr=False)

    def admits(self, size, now):
        self.owed, self.at = max(0, self.owed - (now - self.at) * self.kbps), now
        if self.owed + size / 125 > self.burst:
            self.dropped += 1
            return False
        self.owed += size / 125
        self.passed += size
        return True


@dataclass
class Group:
    """Fast failover, or indirect. `raw` is its type, id and buckets, as they were sent."""

    id: int
    buckets: tuple
    raw: bytes = field(repr=False)


class Switch:
    """`rejects` is asked about each Flow, Meter and Group that is to be added.

    `max_meters=0` offers no meters, and None does not even understand the question. `groups`
    is False or None in the same way. As in Open vSwitch, an action may set `in_port`.
    """

    def __init__(self, dpid, emit, clock, *, max_meters=200_000, masks_ports=True, groups=True):
        self.dpid, self.name = dpid, f"s{dpid}"
        self.max_meters, self.masks_ports = max_meters, masks_ports
        self.offers_groups = groups
        self.rejects = lambda item: False
        self.failing_reads = []
        """Kinds of multipart request, each of which gets an error once."""
        self.delay = lambda job: job()
        """Runs the job of reporting a removed rule. Open vSwitch does that a moment later."""
        self.ports = {}
        self.tables = [FlowTable() for _ in range(TABLES)]
        self.meters, self.groups = {}, {}
        self.received, self.sent = Counter(), Counter()
        self._emit, self._clock = emit, clock
        self._send = None
        self._buffer = b""

    # The control connection

    def connect(self, send):
        self._send, self._buffer = send, b""

    def greet(self):
        """Begin the handshake that a real Ryu expects."""
        self._say(HELLO, 0, b"")

    def disconnect(self):
        self._send = None

    def feed(self, data):
        data, at = self._buffer + data, 0
        while len(data) - at >= 8:
            _, kind, size, xid = struct.unpack_from("!BBHI", data, at)
            if len(data) - at < size:
                break
            self.received[kind] += 1
            try:
                self._handle(kind, xid, data[at + 8 : at + size])
            except Rejected as error:
                self._say(ERROR, xid, struct.pack("!HH", *error.args) + data[at : at + size][:64])
            at += size
        self._buffer = data[at:]

    # The data plane

    def receive(self, port, frame):
        self._output(self.forward(port, frame))

    def forward(self, in_port, frame, *, live=True):
        """Where a frame goes, as (port, frame, flow, in_port). Only if `live` is it counted."""
        outputs, table = [], 0
        fields = {**packets.read(frame), "in_port": in_port}
        while table is not None and (flow := self.tables[table].look_up(fields)):
            if live:
                flow.packets += 1
                flow.bytes += len(frame)
                if flow.meter and not self.meters[flow.meter].admits(len(frame), self._clock()):
                    break
            frame = self._act(flow.actions, frame, fields, flow, outputs, live)
            table = flow.goto
        return outputs

    # What an operator or a fault can do

    def set_port(self, number, *, up=True, mbps=10_000):
        reason = 2 if number in self.ports else 0
        self.ports[number] = up, mbps
        self._say(PORT_STATUS, 0, struct.pack("!B7x", reason) + self._port(number))

    def remove_port(self, number):
        self._say(PORT_STATUS, 0, struct.pack("!B7x", 1) + self._port(number))
        del self.ports[number]

    def flows(self, table=None):
        return [f for t in (self.tables if table is None else [self.tables[table]]) for f in t]

    def add_foreign(self, table, priority, output=None, **match):
        """Another app's rule, which drops or sends to one port."""
        raw = flows.write_match(match)
        flow = Flow(table, priority, flows.read_match(raw, 0)[0], raw_match=raw)
        flow.actions = (("output", output),) if output else ()
        if old := self.tables[table].get(priority, flow.match):
            self.delete(old, reason=None)
        self.tables[table].put(flow)
        return flow

    def delete(self, flow, reason=2):
        self.tables[flow.table].remove(flow)
        if flow.meter:
            del self.meters[flow.meter].users[flow]
        if flow.flags & 1 and reason is not None:
            head = struct.pack("!QHBB", flow.cookie, flow.priority, reason, flow.table)
            counts = struct.pack("!12xQQ", flow.packets, flow.bytes)
            self.delay(lambda: self._say(FLOW_REMOVED, 0, head + counts + flow.raw_match))

    def delete_meter(self, number):
        for flow in list(self.meters[number].users):
            self.delete(flow)
        del self.meters[number]

    def delete_group(self, number):
        for flow in self.flows():
            if number in flow.groups:
                self.delete(flow)
        del self.groups[number]

    def wipe(self):
        """Lose all rules, meters and groups without a word."""
        self.tables, self.meters, self.groups = [FlowTable() for _ in range(TABLES)], {}, {}

    @property
    def changes(self):
        """How many flow-mods, meter-mods and group-mods it has been sent."""
        return self.received[FLOW_MOD] + self.received[METER_MOD] + self.received[GROUP_MOD]

    def contents(self):
        """Rules, meters and groups without their counters, for comparing."""
        return {
            *(
                (f.table, f.priority, tuple(sorted(f.match.items())), f.cookie, *f.effect)
                for f in self.flows()
            ),
            *(("meter", m.id, m.kbps, m.burst) for m in self.meters.values()),
            *(("group", g.id, g.buckets) for g in self.groups.values()),
        }

    def _handle(self, kind, xid, body):
        if kind == PACKET_OUT:
            in_port, size = struct.unpack_from("!4xIH", body)
            outputs = []
            actions = flows.read_actions(body[16 : 16 + size])
            self._act(actions, body[16 + size :], {"in_port": in_port}, None, outputs, True)
            self._output(outputs)
        elif kind == FLOW_MOD:
            self._flow_mod(body)
        elif kind == METER_MOD:
            self._meter_mod(body)
        elif kind == GROUP_MOD and self.offers_groups:
            self._group_mod(body)
        elif kind == MULTIPART:
            self._multipart(xid, body)
        elif kind in (BARRIER, ECHO):
            self._say(kind + 1, xid, body)
        elif kind == FEATURES:
            self._say(kind + 1, xid, struct.pack("!QIB3xII", self.dpid, 0, TABLES, 0x4F, 0))
        elif kind not in (HELLO, ECHO + 1, SET_CONFIG):
            raise Rejected(1, 1)

    def _flow_mod(self, body):
        cookie, mask, table, command, _, _, priority, *_, flags = _FLOW_MOD.unpack_from(body)
        match, end = flows.read_match(body, _FLOW_MOD.size)
        if command == 3:
            for flow in self._select(table, cookie, mask, match):
                self.delete(flow)
            return
        if command not in (0, 4) or table >= TABLES:
            raise Rejected(5, 6 if table < TABLES else 2)
        old = self.tables[table].get(priority, match)
        if command == 4:
            if old and not (old.cookie ^ cookie) & mask:
                self.delete(old)
            return
        flow = Flow(table, priority, match, cookie, flags=flags)
        flow.raw_match, flow.raw_instructions = body[_FLOW_MOD.size : end], body[end:]
        flows.read_instructions(flow)
        if not self.masks_ports and any(match[n][1] > 0 for n in _PORT_FIELDS if n in match):
            raise Rejected(*flows.BAD_MASK)
        if flow.meter and flow.meter not in self.meters:
            raise Rejected(*_INVALID_METER)
        if any(number not in self.groups for number in flow.groups):
            raise Rejected(*_BAD_OUT_GROUP)
        if self.rejects(flow):
            raise Rejected(*_TABLE_FULL)
        if old:
            flow.packets, flow.bytes = (0, 0) if flags & 4 else (old.packets, old.bytes)
            self.delete(old, reason=None)
        self.tables[table].put(flow)
        if flow.meter:
            self.meters[flow.meter].users[flow] = None

    def _meter_mod(self, body):
        command, flags, number = struct.unpack_from("!HHI", body)
        if command == 2:
            for doomed in list(self.meters) if number == ALL else {number} & self.meters.keys():
                self.delete_meter(doomed)
            return
        meter = Meter(number, *struct.unpack_from("!II", body, 12), flags)
        if not 0 < number <= (self.max_meters or 0) or self.rejects(meter):
            raise Rejected(*_INVALID_METER)
        if (number in self.meters) != (command == 1):
            raise Rejected(*(_UNKNOWN_METER if command else _METER_EXISTS))
        if command:
            meter.users = self.meters[number].users
        self.meters[number] = meter

    def _group_mod(self, body):
        command, kind, number = struct.unpack_from("!HBxI", body)
        if command == 2:
            if number in self.groups:
                self.delete_group(number)
            return
        group = Group(number, tuple(flows.read_buckets(body[8:])), body[2:])
        if kind == FAST_FAILOVER and any(bucket[:2] == (ALL, ALL) for bucket in group.buckets):
            raise Rejected(6, 1)
        if kind not in (INDIRECT, FAST_FAILOVER) or self.rejects(group):
            raise Rejected(*_OUT_OF_GROUPS)
        if (number in self.groups) != (command == 1):
            raise Rejected(*(_UNKNOWN_GROUP if command else _GROUP_EXISTS))
        self.groups[number] = group

    def _multipart(self, xid, body):
        kind = int.from_bytes(body[:2], "big")
        if kind in self.failing_reads:
            self.failing_reads.remove(kind)
            raise Rejected(1, 5)
        if kind == 1:
            table, cookie, mask = struct.unpack_from("!B15xQQ", body, 8)
            chosen = self._select(table, cookie, mask, flows.read_match(body, 40)[0])
            entries = map(_flow_stats, chosen)
        elif kind == 2:
            entries = [struct.pack("!16xI4x", sum(map(len, self.tables)))]
        elif kind == 13:
            entries = map(self._port, self.ports)
        elif kind == 7 and self.offers_groups:
            entries = [struct.pack("!H", 2 + len(g.raw)) + g.raw for g in self.groups.values()]
        elif kind == 8 and self.offers_groups is not None:
            entries = [struct.pack("!I36x", self.offers_groups << FAST_FAILOVER)]
        elif self.max_meters is None or kind not in (9, 10, 11):
            raise Rejected(1, 2)
        elif kind == 11:
            entries = [struct.pack("!IIIBB2x", self.max_meters, 2, 15, 1, 0)]
        else:
            number = int.from_bytes(body[8:12], "big")
            entries = [
                struct.pack("!IH18xQ8xQ8x", m.id, 56, m.passed, m.dropped)
                if kind == 9
                else struct.pack("!HHIHHII4x", 24, m.flags, m.id, 1, 16, m.kbps, m.burst)
                for m in self.meters.values()
                if number in (ALL, m.id)
            ]
        part = b""
        for entry in entries:
            if len(part) > 2000:  # small, so that even small tables come in several parts
                self._say(MULTIPART + 1, xid, struct.pack("!HH4x", kind, 1) + part)
                part = b""
            part += entry
        self._say(MULTIPART + 1, xid, struct.pack("!HH4x", kind, 0) + part)

    def _select(self, table, cookie, mask, match):
        found = self.flows(None if table == 0xFF else table)
        return [f for f in found if not (f.cookie ^ cookie) & mask and f.is_within(match)]

    def _act(self, actions, frame, fields, flow, outputs, live):
        for name, value in actions:
            in_port = fields["in_port"]
            if name in ("push", "pop"):
                frame = packets.tag(frame, 0) if name == "push" else packets.untag(frame)
            elif name == "group":
                self._act(self._live_bucket(value) or (), frame, dict(fields), flow, outputs, live)
            elif name == "in_port":
                fields[name] = value
            elif name != "output":
                written = value & 0xFFF if name == "vlan_vid" else value
                frame, fields[name] = packets.rewrite(frame, **{name: written}), value
            elif value == TABLE:
                outputs += self.forward(in_port, frame, live=live)
            elif value != in_port:
                outputs.append((in_port if value == IN_PORT else value, frame, flow, in_port))
        return frame

    def _live_bucket(self, number):
        for port, group, actions in self.groups[number].buckets if number in self.groups else ():
            is_up = self.ports.get(port, [False])[0]
            if port == group == ALL or is_up or self._live_bucket(group) is not None:
                return actions
        return None

    def _output(self, outputs):
        for port, frame, flow, in_port in outputs:
            if port == CONTROLLER:
                table, cookie = (flow.table, flow.cookie) if flow else (0, (1 << 64) - 1)
                head = struct.pack("!IHBBQ", ALL, len(frame), 1, table, cookie)
                match = struct.pack("!HHII6x", 1, 12, 0x80000004, in_port)
                self._say(PACKET_IN, 0, head + match + frame)
            elif port in self.ports and self.ports[port][0]:
                self._emit(port, frame)

    def _port(self, number):
        up, mbps = self.ports[number]
        name = f"{self.name}-eth{number}".encode()
        mac = (2 << 40 | self.dpid % 65536 << 16 | number % 65536).to_bytes(6, "big")
        return struct.pack("!I4x6s2x16sII16xII", number, mac, name, 0, not up, mbps * 1000, 0)

    def _say(self, kind, xid, body):
        if self._send:
            self.sent[kind] += 1
            self._send(struct.pack("!BBHI", 4, kind, 8 + len(body), xid) + body)


def _flow_stats(flow):
    tail = flow.raw_match + flow.raw_instructions
    head = struct.pack("!HB9xH4xH4x", 48 + len(tail), flow.table, flow.priority, flow.flags)
    return head + struct.pack("!QQQ", flow.cookie, flow.packets, flow.bytes) + tail
