"""OpenFlow 1.3 matches and instructions, read from their bytes, and a table to look them up in."""

import struct
from dataclasses import dataclass, field

from tests.fake.packets import ARP, ICMPV6, IPV4, IPV6, WITH_PORTS

# Each field's number, name, and what a match must also say in order to use it.
_IP = ("eth_type", IPV4, IPV6)
_FIELDS = {
    0: ("in_port", None),
    3: ("eth_dst", None),
    4: ("eth_src", None),
    5: ("eth_type", None),
    6: ("vlan_vid", None),
    8: ("ip_dscp", _IP),
    9: ("ip_ecn", _IP),
    10: ("ip_proto", _IP),
    11: ("ipv4_src", ("eth_type", IPV4)),
    12: ("ipv4_dst", ("eth_type", IPV4)),
    **{
        13 + 2 * at + side: (f"{name}_{('src', 'dst')[side]}", ("ip_proto", protocol))
        for at, (protocol, name) in enumerate(WITH_PORTS.items())
        for side in (0, 1)
    },
    **{
        number: (f"arp_{name}", ("eth_type", ARP))
        for number, name in enumerate(("op", "spa", "tpa", "sha", "tha"), 21)
    },
    19: ("icmpv4_type", ("ip_proto", 1)),
    20: ("icmpv4_code", ("ip_proto", 1)),
    26: ("ipv6_src", ("eth_type", IPV6)),
    27: ("ipv6_dst", ("eth_type", IPV6)),
    29: ("icmpv6_type", ("ip_proto", ICMPV6)),
    31: ("ipv6_nd_target", ("icmpv6_type", 135, 136)),
}
EXACT = -1
BAD_WILDCARDS, BAD_MASK, BAD_PREREQ = (4, 5), (4, 8), (4, 9)
EMPTY_MATCH = struct.pack("!HH4x", 1, 4)


class Rejected(Exception):
    """Its arguments are the type and code of an OpenFlow error."""


@dataclass(eq=False)
class Flow:
    """`match` holds (value, mask) by name. An action is (kind or field, value)."""

    table: int
    priority: int
    match: dict
    cookie: int = 0
    actions: tuple = ()
    meter: int = None
    goto: int = None
    flags: int = 0
    packets: int = 0
    bytes: int = 0
    raw_match: bytes = field(default=EMPTY_MATCH, repr=False)
    raw_instructions: bytes = field(default=b"", repr=False)

    @property
    def effect(self):
        return self.actions, self.meter, self.goto

    @property
    def groups(self):
        return [value for name, value in self.actions if name == "group"]

    def is_within(self, match):
        """Whether a delete or a query that is not strict takes in this flow."""
        return all(
            name in self.match
            and self.match[name][1] & mask == mask
            and self.match[name][0] & mask == value
            for name, (value, mask) in match.items()
        )


class FlowTable:
    """One hash table for each set of masks in use."""

    def __init__(self):
        self._shapes = {}
        self._size = 0

    def __len__(self):
        return self._size

    def __iter__(self):
        buckets = (bucket for shape in self._shapes.values() for bucket in shape.values())
        return (flow for bucket in buckets for flow in bucket.values())

    def get(self, priority, match):
        shape, values = _split(match)
        return self._shapes.get(shape, {}).get(values, {}).get(priority)

    def put(self, flow):
        shape, values = _split(flow.match)
        self._size += not self.get(flow.priority, flow.match)
        self._shapes.setdefault(shape, {}).setdefault(values, {})[flow.priority] = flow

    def remove(self, flow):
        shape, values = _split(flow.match)
        self._size -= 1
        buckets = self._shapes[shape]
        del buckets[values][flow.priority]
        if not buckets[values]:
            del buckets[values]
        if not buckets:
            del self._shapes[shape]

    def look_up(self, fields):
        hits = []
        for shape, buckets in self._shapes.items():
            values = tuple([fields[n] & mask if n in fields else None for n, mask in shape])
            if bucket := buckets.get(values):
                hits.append(bucket[max(bucket)])
        best = max(hits, key=lambda flow: flow.priority, default=None)
        for other in hits:
            # While a match changes, either of the chain's own entry rules may win: both lanes work.
            one_chain = other.cookie == best.cookie and best.cookie & 0xFFFFFF
            if other.priority == best.priority and other.effect != best.effect and not one_chain:
                raise AssertionError(f"OpenFlow leaves open which of these wins:\n{best}\n{other}")
        return best


def read_match(data, at):
    """The match that starts at `at`, and where it ends."""
    size = struct.unpack_from("!H", data, at + 2)[0]
    match, place = {}, at + 4
    while place < at + size:
        (name, needs), value, mask, place = _field(data, place)
        if value & ~mask:
            raise Rejected(*BAD_WILDCARDS)
        if needs and match.get(needs[0], [None])[0] not in needs[1:]:
            raise Rejected(*BAD_PREREQ)
        match[name] = value, mask
    return match, at + (size + 7) // 8 * 8


def write_match(values):
    sizes = {"in_port": 4, "eth_dst": 6, "eth_src": 6, "ip_proto": 1, "ipv4_src": 4, "ipv4_dst": 4}
    body = b""
    for number, (name, _) in sorted(_FIELDS.items()):
        if name in values:
            size = sizes.get(name, 2)
            body += struct.pack("!HBB", 0x8000, number << 1, size) + values[name].to_bytes(
                size, "big"
            )
    return struct.pack("!HH", 1, 4 + len(body)) + body + bytes(-(4 + len(body)) % 8)


def read_instructions(flow):
    for kind, body in _parts(flow.raw_instructions):
        if kind == 1:
            flow.goto = body[0]
            if flow.goto <= flow.table:
                raise Rejected(3, 2)
        elif kind == 4:
            flow.actions = read_actions(body[4:])
        elif kind == 6:
            flow.meter = int.from_bytes(body, "big")
        else:
            raise Rejected(3, 1)


def read_actions(data):
    actions = []
    for kind, body in _parts(data):
        if kind == 0:
            actions.append(("output", int.from_bytes(body[:4], "big")))
        elif kind in (17, 18):
            actions.append(("push" if kind == 17 else "pop", None))
        elif kind == 22:
            actions.append(("group", int.from_bytes(body, "big")))
        elif kind == 25:
            (name, _), value, _, _ = _field(body, 0)
            if name == "in_port" and any(body[:2]):  # Open vSwitch takes only its own header
                raise Rejected(2, 15)
            actions.append((name, value))
        else:
            raise Rejected(2, 0)
    return tuple(actions)


def read_buckets(data):
    """Each as the port and the group that it watches, and its actions."""
    while data:
        size, port, group = struct.unpack_from("!H2xII", data)
        yield port, group, read_actions(data[16:size])
        data = data[size:]


def _parts(data):
    while data:
        kind, size = struct.unpack_from("!HH", data)
        yield kind, data[4:size]
        data = data[size:]


def _field(data, at):
    number, masked, end = data[at + 2] >> 1, data[at + 2] & 1, at + 4 + data[at + 3]
    if number not in _FIELDS:
        raise Rejected(4, 6)
    middle = end - data[at + 3] // 2 if masked else end
    mask = int.from_bytes(data[middle:end], "big") if masked else EXACT
    return _FIELDS[number], int.from_bytes(data[at + 4 : middle], "big"), mask, end


def _split(match):
    names = sorted(match)
    return tuple([(n, match[n][1]) for n in names]), tuple([match[n][0] for n in names])
