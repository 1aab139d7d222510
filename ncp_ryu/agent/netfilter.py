"""Reads a namespace's nftables state over netlink, so that polling it starts no process."""

from __future__ import annotations

import os
import socket
import struct
from collections import Counter
from collections.abc import Iterator

_NETLINK_NETFILTER, _NFTABLES = 12, 10 << 8
_GET_RULE, _GET_GENERATION, _GET_OBJECT = 7, 16, 19
_REQUEST, _DUMP = 0x1, 0x300
_ERROR, _DONE = 2, 3
_HEADER = struct.Struct("IHHII")
_TABLE, _NAME, _DATA = 1, 2, 4  # attributes of a rule or an object
_BYTES, _PACKETS = 1, 2  # attributes of a counter


class Netfilter:
    """A netlink socket to nftables, in the namespace where it was made."""

    def __init__(self) -> None:
        self.socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_NETFILTER)

    def generation(self) -> bytes:
        """A value that changes whenever any table does."""
        return self._ask(_GET_GENERATION, 0)[0][1][1]

    def rule_counts(self) -> Counter[str]:
        """How many rules each table has."""
        rules = self._ask(_GET_RULE, _DUMP)
        return Counter(f"{family} {_text(rule[_TABLE])}" for family, rule in rules)

    def counters(self, table: str) -> dict[str, tuple[int, int]]:
        """Packets and bytes of each named counter in a table that holds no other objects."""
        found = {}
        for _, item in self._ask(_GET_OBJECT, _DUMP):
            if _text(item[_TABLE]) == table:
                data = _attributes(item[_DATA])
                packets, size = (int.from_bytes(data[key], "big") for key in (_PACKETS, _BYTES))
                found[_text(item[_NAME])] = packets, size
        return found

    def _ask(self, kind: int, flags: int) -> list[tuple[int, dict[int, bytes]]]:
        """The address family and attributes of each message in the answer."""
        header = _HEADER.pack(_HEADER.size + 4, _NFTABLES | kind, _REQUEST | flags, 0, 0)
        self.socket.send(header + bytes(4))
        answers = []
        for answer_kind, body in self._messages():
            if answer_kind == _ERROR:
                code = -struct.unpack_from("i", body)[0]
                raise OSError(code, os.strerror(code))
            if answer_kind != _DONE:
                answers.append((body[0], _attributes(body[4:])))
            if answer_kind == _DONE or not flags:
                break
        return answers

    def _messages(self) -> Iterator[tuple[int, bytes]]:
        while True:
            data, at = self.socket.recv(1 << 16), 0
            while at < len(data):
                size, kind, *_ = _HEADER.unpack_from(data, at)
                yield kind, data[at + _HEADER.size : at + size]
                at += size + -size % 4


def _attributes(data: bytes) -> dict[int, bytes]:
    found, at = {}, 0
    while at < len(data):
        size, kind = struct.unpack_from("HH", data, at)
        found[kind & 0x3FFF] = data[at + 4 : at + size]
        at += size + -size % 4
    return found


def _text(value: bytes) -> str:
    return value.rstrip(b"\0").decode(errors="replace")
