"""A client's connection to whichever of several controllers leads."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from ncp_ryu.errors import NcpError, Refusal
from ncp_ryu.northbound.connection import Connection, Json, LostError
from ncp_ryu.northbound.search import Leader, Search
from ncp_ryu.settings import Address

T = TypeVar("T")

ELECTION = 10.0
"""Seconds for which a call waits for a leader."""
_MOST_ATTEMPTS = 4  # so that a call which brings down each leader is not repeated for ever
_SUSPICIOUS = 0.3  # seconds of silence, after which we look whether another leads
_NO_VERDICT = (None, "standby", "busy", "unauthorized")
"""Reasons that say nothing of whether an earlier attempt took effect."""


class Failover:
    """Repeats a call at the next leader if its leader is lost. Every method is safe to repeat."""

    def __init__(
        self, addresses: Sequence[Address], token: str | None, timeout: float | None
    ) -> None:
        self._addresses = addresses
        self._token = token
        self._timeout = timeout
        self._longest_wait = math.inf if timeout is None else timeout
        self._patience = min(ELECTION, self._longest_wait)
        self._generation = 0
        self._connection: Connection | None = None
        self._search: Search | None = None
        self._successor: Leader | None = None
        self._events: deque[Json] = deque()
        self._subscribed = self._closed = False
        self._connect(self._patience)

    def call(self, method: str, params: object = None) -> Any:
        # A repeated delete cannot tell a chain that it removed from one that never was.
        chain = self.call("chain.get", params) if method == "chain.delete" else None
        if self._connection and self._connection.ends_within(0):
            self._disconnect()  # before we send, so that nothing is in doubt
        losses: list[LostError] = []
        try:
            result = self._at_leader(lambda it: it.call(method, params), self._patience, losses)
        except NcpError as error:
            reason = error.reason if isinstance(error, Refusal) else None
            if losses and chain and reason == "not_found":
                return {**chain, "state": "deleted"}
            if losses and reason in _NO_VERDICT:
                raise NcpError(
                    f"the call may have been made ({losses[0]}). Then: {error}"
                ) from None
            raise
        self._subscribed |= method == "events.subscribe"
        return result

    def next_event(self) -> Json:
        if self._events:
            return self._events.popleft()
        return self._at_leader(Connection.next_event, self._longest_wait, [])

    def close(self) -> None:
        self._closed = True
        self._disconnect()

    def _at_leader(
        self, work: Callable[[Connection], T], patience: float, losses: list[LostError]
    ) -> T:
        """Do some work at the leader, and again at the next if that one is lost.

        `losses` collects the errors after which the work may or may not have been done.
        """
        if self._closed:
            raise NcpError("this client is closed")
        attempts = 0
        while True:
            attempts += 1
            known = self._connection
            connection = known or self._connect(patience)
            try:
                if self._subscribed and not known:
                    moved = {"type": "leader.changed", "address": str(connection.address)}
                    self._events.append(moved)
                    connection.call("events.subscribe")
                return work(connection)
            except LostError as error:
                self._disconnect()
                if attempts == _MOST_ATTEMPTS or error.timed_out:
                    raise
                losses.append(error)
            except Refusal as refusal:
                if attempts == _MOST_ATTEMPTS or refusal.reason != "standby":
                    raise
                self._disconnect()
            finally:
                if self._search:
                    self._search.close()
                    self._search = None

    def _connect(self, patience: float) -> Connection:
        connection, self._generation = self._successor or self._find(patience)
        self._connection, self._successor = connection, None
        connection.timeout, connection.events = self._timeout, self._events
        connection.on_silence = self._look_for_successor
        return connection

    def _find(self, patience: float) -> Leader:
        deadline = time.monotonic() + patience
        search = Search(self._addresses, self._token, lambda _: True)
        try:
            while not (leader := search.take(0.05)):
                if search.hopeless or time.monotonic() > deadline:
                    raise search.failure()
            return leader
        finally:
            search.close()

    def _look_for_successor(self, silence: float) -> None:
        """Ask the other controllers for a new leader, since a frozen one would never tell us."""
        if self._connection and silence >= _SUSPICIOUS:
            address = self._connection.address
            others = [each for each in self._addresses if each != address]
            if not self._search:
                self._search = Search(others, self._token, lambda found: found > self._generation)
            self._successor = self._search.take(0)
            if self._successor:
                raise LostError(address, "another controller has taken over")

    def _disconnect(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None
