"""The agent's life: lock the interface, serve one controller after another, clean up."""

from __future__ import annotations

import logging
import os
import re
import resource
import signal
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from typing import Any

from ncp_ryu import settings
from ncp_ryu.agent.beacon import Beacon
from ncp_ryu.agent.catalogue import Entry
from ncp_ryu.agent.channel import Channel
from ncp_ryu.agent.fence import Fence
from ncp_ryu.agent.host import Host
from ncp_ryu.agent.requests import Requests
from ncp_ryu.agent.system import Command
from ncp_ryu.errors import InputError, NcpError, Refusal, brief, nearest
from ncp_ryu.northbound.client import Json
from ncp_ryu.northbound.search import Search, generation_in

log = logging.getLogger(__name__)

_TICK = 0.2  # seconds between attempts to connect, and at most before a signal is heeded
_ANSWER_WITHIN = 30
_FINISH_WITHIN = 0.3  # seconds that a hello waits for the last controller's changes
_NAME_TAKEN_FOR = 6  # seconds in which the controller may notice that our namesake is dead


class _Stopped(Exception):
    """A signal asked the agent to stop."""


class _Succeeded(Exception):
    """Another controller leads, in a later term."""

    def __init__(self, address: settings.Address) -> None:
        self.address = address


class Agent:
    """`offer` is what the controller is told: name, capacity and bandwidth.

    `cores` is the number of processor cores that the capacity stands for, if programs are capped.
    Of the controllers at `addresses`, it serves the one that leads.
    """

    def __init__(
        self,
        offer: Json,
        interface: str,
        catalogue: dict[str, Entry],
        addresses: Sequence[settings.Address],
        cores: float | None = None,
    ) -> None:
        self._offer = offer
        self._addresses = addresses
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
        self._requests = Requests(self._host)
        self._fence = Fence(self._host.prefix)
        self._beacon = Beacon(offer["name"], interface)

    def run(self) -> None:
        """Serve until a signal comes, then remove every instance.

        If the controller turns the agent away, this raises NcpError and traffic keeps flowing.
        """
        successor = None
        with closing(self._requests), suppress(_Stopped):
            while not self._stopping:
                address, successor = successor or self._find_leader(), None
                try:
                    with closing(Channel(address)) as channel:
                        successor = self._serve(channel, address)
                except OSError as error:
                    self._retry(address, str(error.strerror or error))
                except Refusal as refusal:
                    self._give_up_if_final(refusal)
                    self._retry(address, refusal.message)
        self._host.close()
        self._fence.remove()

    def _on_signal(self, *_: object) -> None:
        self._stopping = True

    def _retry(self, address: settings.Address, trouble: str) -> None:
        self._complain(f"the controller at {address}: {trouble}")
        time.sleep(_TICK if len(self._addresses) == 1 else _TICK / 4)

    def _complain(self, trouble: str) -> None:
        if trouble != self._trouble:
            log.warning("waiting for %s", trouble)
        self._trouble = trouble

    def _give_up_if_final(self, refusal: Refusal) -> None:
        final = refusal.reason in ("unauthorized", "invalid")
        if refusal.reason == "exists":
            self._taken_since = self._taken_since or time.monotonic()
            final = time.monotonic() - self._taken_since > _NAME_TAKEN_FOR
        if final:
            kept = len(self._host.describe())
            note = f" ({kept} instances keep running for the next agent)" if kept else ""
            raise NcpError(f"the controller refused this agent: {refusal}{note}") from None

    def _find_leader(self) -> settings.Address:
        if len(self._addresses) == 1:
            return self._addresses[0]
        with closing(Search(self._addresses, settings.token(), self._fence.admits)) as search:
            while not (leader := search.take(_TICK)):
                if self._stopping:
                    raise _Stopped
                failure = search.failure()
                if search.hopeless and isinstance(failure, InputError):
                    raise failure
                if search.hopeless and isinstance(failure, Refusal):
                    self._give_up_if_final(failure)
                self._complain(f"a leader: {failure}")
        leader.connection.close()
        return leader.connection.address

    def _serve(self, channel: Channel, address: settings.Address) -> settings.Address | None:
        """Serve one controller. Gives the address of another, if that one takes over.

        A leader that is frozen or cut off says nothing, so we keep asking the others.
        """
        others = [each for each in self._addresses if each != address]
        search = Search(others, settings.token(), self._fence.is_news)

        def receive() -> Json | None:
            if leader := search.take(0):
                leader.connection.close()
                self._fence.advance(leader.generation)
                raise _Succeeded(leader.connection.address)
            return channel.receive(_TICK)

        try:
            mtu = self._join(channel, receive)
            log.info("connected to %s, offering %s", address, ", ".join(self._host.types))
            while not self._stopping:
                if (message := receive()) and "method" in message:
                    self._requests.submit(message, channel.post)
                if mtu != self._host.mtu:
                    mtu = self._host.mtu
                    channel.send({"method": "agent.mtu", "params": {"mtu": mtu}})
            channel.send({"method": "agent.bye", "params": {}})
            return None
        except _Succeeded as news:
            log.info("the controller at %s has taken over", news.address)
            return news.address
        finally:
            self._requests.forget()
            search.close()

    def _join(self, channel: Channel, receive: Callable[[], Json | None]) -> int | None:
        """Say hello, and give the MTU that we stated. No request is obeyed before the answer."""
        if token := settings.token():
            self._call(channel, receive, "auth", {"token": token})
        self._host.on_change = lambda change: channel.post(
            {"method": "agent.instance", "params": change}
        )
        hello = {**self._offer, "types": self._host.types, "instances": self._inventory()}
        mtu = self._host.mtu
        welcome = self._call(channel, receive, "agent.hello", {**hello, "mtu": mtu})
        if not self._fence.admits(generation := generation_in(welcome)):
            raise ConnectionError(f"its generation, {generation}, is over")
        self._fence.advance(generation)
        try:
            self._beacon.announce(bytes.fromhex(welcome["key"]))
        except (LookupError, TypeError, ValueError):
            raise ConnectionError("its answer to agent.hello holds no key") from None
        self._trouble, self._taken_since = "", None
        return mtu

    def _inventory(self) -> list[Json]:
        """A program may take many seconds to start, and the next controller cannot wait for that.

        So an instance that is still being changed is listed with no fingerprint. The controller
        then starts or stops it again, and that request takes its turn.
        """
        unfinished = self._requests.unfinished(_FINISH_WITHIN)
        settled = [each for each in self._host.describe() if each["id"] not in unfinished]
        return settled + [{"id": n, "state": "restarting", "fingerprint": ""} for n in unfinished]

    def _call(
        self, channel: Channel, receive: Callable[[], Json | None], method: str, params: Json
    ) -> Any:
        with suppress(BrokenPipeError):  # the controller may have said why it hung up
            channel.send({"id": method, "method": method, "params": params})
        deadline = time.monotonic() + _ANSWER_WITHIN
        while time.monotonic() < deadline:
            if self._stopping:
                raise _Stopped
            if (reply := receive()) and "method" not in reply:
                if isinstance(error := reply.get("error"), dict):
                    reason = (error.get("data") or {}).get("reason", "invalid")
                    raise Refusal(reason, str(error.get("message")))
                if reply.get("id") == method:
                    return reply.get("result")
        raise TimeoutError(f"no answer to {method}")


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
