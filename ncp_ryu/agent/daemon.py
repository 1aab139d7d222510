"""The agent's life: lock the interface, serve one controller after another, clean up."""

from __future__ import annotations

import logging
import os
import re
import resource
import signal
import socket
import time
from contextlib import closing, suppress
from typing import Any

from ncp_ryu import settings
from ncp_ryu.agent.beacon import Beacon
from ncp_ryu.agent.catalogue import Entry
from ncp_ryu.agent.channel import Channel
from ncp_ryu.agent.host import Host
from ncp_ryu.agent.requests import Requests
from ncp_ryu.agent.system import Command
from ncp_ryu.errors import InputError, NcpError, Refusal, brief, nearest
from ncp_ryu.northbound.client import Json

log = logging.getLogger(__name__)

_TICK = 0.2  # seconds between attempts to connect, and at most before a signal is heeded
_ANSWER_WITHIN = 30
_NAME_TAKEN_FOR = 6  # seconds in which the controller may notice that our namesake is dead


class _Stopped(Exception):
    """A signal asked the agent to stop."""


class Agent:
    """`offer` is what the controller is told: name, capacity and bandwidth.

    `cores` is the number of processor cores that the capacity stands for, if programs are capped.
    """

    def __init__(
        self,
        offer: Json,
        interface: str,
        catalogue: dict[str, Entry],
        address: settings.Address,
        cores: float | None = None,
    ) -> None:
        self._offer = offer
        self._address = address
        self._stopping = False
        self._trouble = ""
        self._taken_since: float | None = None
        self._lock = _lock(interface)
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                signal.signal(number, self._on_signal)
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]  # an instance holds two files open
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
        Command(("ip", "link", "set", "dev", interface, "up")).run()
        self._host = Host(interface, catalogue, cores and cores / offer["capacity"])
        self._beacon = Beacon(offer["name"], interface)

    def run(self) -> None:
        """Serve until a signal comes, then remove every instance.

        If the controller turns the agent away, this raises NcpError and traffic keeps flowing.
        """
        while not self._stopping:
            try:
                with closing(Channel(self._address)) as channel:
                    self._serve(channel)
            except OSError as error:
                self._retry(str(error.strerror or error))
            except Refusal as refusal:
                if self._is_final(refusal):
                    kept = len(self._host.describe())
                    note = f" ({kept} instances keep running for the next agent)" if kept else ""
                    raise NcpError(f"the controller refused this agent: {refusal}{note}") from None
                self._retry(refusal.message)
        self._host.close()

    def _on_signal(self, *_: object) -> None:
        self._stopping = True

    def _retry(self, trouble: str) -> None:
        if trouble != self._trouble:
            log.warning("waiting for the controller at %s: %s", self._address, trouble)
        self._trouble = trouble
        time.sleep(_TICK)

    def _is_final(self, refusal: Refusal) -> bool:
        if refusal.reason != "exists":
            return refusal.reason in ("unauthorized", "invalid")
        self._taken_since = self._taken_since or time.monotonic()
        return time.monotonic() - self._taken_since > _NAME_TAKEN_FOR

    def _serve(self, channel: Channel) -> None:
        with closing(Requests(self._host, channel.post)) as requests, suppress(_Stopped):
            if token := settings.token():
                self._call(channel, requests, "auth", {"token": token})
            self._host.on_change = lambda change: channel.post(
                {"method": "agent.instance", "params": change}
            )
            hello = {**self._offer, "types": self._host.types, "instances": self._host.describe()}
            mtu = self._host.mtu
            welcome = self._call(channel, requests, "agent.hello", {**hello, "mtu": mtu})
            try:
                self._beacon.announce(bytes.fromhex(welcome["key"]))
            except (LookupError, TypeError, ValueError):
                raise ConnectionError("its answer to agent.hello holds no key") from None
            self._trouble, self._taken_since = "", None
            log.info("connected to %s, offering %s", self._address, ", ".join(self._host.types))
            while not self._stopping:
                self._receive(channel, requests)
                if mtu != self._host.mtu:
                    mtu = self._host.mtu
                    channel.send({"method": "agent.mtu", "params": {"mtu": mtu}})
            channel.send({"method": "agent.bye", "params": {}})

    def _call(self, channel: Channel, requests: Requests, method: str, params: Json) -> Any:
        with suppress(BrokenPipeError):  # the controller may have said why it hung up
            channel.send({"id": method, "method": method, "params": params})
        deadline = time.monotonic() + _ANSWER_WITHIN
        while time.monotonic() < deadline:
            if self._stopping:
                raise _Stopped
            for reply in self._receive(channel, requests):
                if isinstance(error := reply.get("error"), dict):
                    reason = (error.get("data") or {}).get("reason", "invalid")
                    raise Refusal(reason, str(error.get("message")))
                if reply.get("id") == method:
                    return reply.get("result")
        raise TimeoutError(f"no answer to {method}")

    def _receive(self, channel: Channel, requests: Requests) -> list[Json]:
        """Hand on the requests that have arrived, and return the replies."""
        messages = channel.receive(_TICK)
        for message in messages:
            if "method" in message:
                requests.submit(message)
        return [message for message in messages if "method" not in message]


def _lock(interface: str) -> socket.socket:
    """Check that we may use the interface. The socket keeps other agents off it while open."""
    known = [name for _, name in socket.if_nameindex()]
    if interface not in known:
        raise InputError(f"--interface: there is no {brief(interface)}{nearest(interface, known)}")
    if interface == "lo" or not re.fullmatch(r"[\w.@+-]+", interface, re.ASCII):
        raise InputError(f"--interface: {brief(interface)} is not a plainly named Ethernet link")
    if os.geteuid() != 0:
        raise NcpError("the agent makes network namespaces, so it must run as root; use sudo")
    lock = socket.socket(socket.AF_UNIX)
    try:
        lock.bind(f"\0ncp-agent/{interface}")  # such names are private to a network namespace
    except OSError:
        lock.close()
        raise NcpError(f"another agent is already running on {interface}") from None
    return lock
