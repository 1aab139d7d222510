"""Shows the controller which switch port this host is on, by answering its LLDP probes."""

from __future__ import annotations

import math
import socket
import struct
import time
from contextlib import suppress

from ncp_ryu.agent.system import IFF_RUNNING, interface_flags, supervise
from ncp_ryu.model import lldp

_SILENCE = 3.0  # seconds without a probe before we ask for one
_INTERVAL = 0.2  # seconds between such requests
_SOL_PACKET, _ADD_MEMBERSHIP = 263, 1
_GROUP = bytes.fromhex("0180c200000e")


class Beacon:
    """Runs in a thread of its own, which waits for nothing but the wire."""

    def __init__(self, name: str, interface: str) -> None:
        self._name = name
        self._interface = interface
        self._key: bytes | None = None
        self._probed = self._asked = -math.inf
        self._index = 0
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        self._socket.settimeout(_INTERVAL / 2)
        self._bind()
        supervise("lldp", self._run)

    def announce(self, key: bytes) -> None:
        """Sign with `key` from now on, and ask for a probe at once."""
        self._key = key
        self._probed, self._asked = -math.inf, time.monotonic()
        self._echo(b"")

    def _run(self) -> None:
        while True:
            with suppress(OSError, ValueError):  # silence, a link that went down, a broken frame
                probe = lldp.parse(self._socket.recv(2048))
                if probe and probe.kind == lldp.PROBE and len(probe.proof) <= 256:
                    self._probed = time.monotonic()
                    self._echo(probe.proof)
            now = time.monotonic()
            if not interface_flags(self._socket, self._interface) & IFF_RUNNING:
                self._probed = -math.inf
            if now - self._probed > _SILENCE and now - self._asked >= _INTERVAL:
                self._asked = now
                with suppress(OSError):
                    self._bind()
                self._echo(b"")

    def _bind(self) -> None:
        """Listen on the interface, also if it has been replaced by another of the same name."""
        index = socket.if_nametoindex(self._interface)
        if index != self._index:
            self._socket.bind((self._interface, lldp.ETHERTYPE))
            membership = struct.pack("iHH8s", index, 0, len(_GROUP), _GROUP)
            self._socket.setsockopt(_SOL_PACKET, _ADD_MEMBERSHIP, membership)
            self._index = index

    def _echo(self, proof: bytes) -> None:
        if self._key is not None:
            message = lldp.echo(self._key, self._name, self._interface, proof)
            with suppress(OSError):
                self._socket.send(lldp.build(self._socket.getsockname()[4], message))
