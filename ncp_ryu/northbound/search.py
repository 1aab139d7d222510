"""Finds the leader among several controllers, for clients and agents alike."""

from __future__ import annotations

import socket
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import NamedTuple

from ncp_ryu.errors import InputError, NcpError, Refusal
from ncp_ryu.northbound.connection import Connection, LostError
from ncp_ryu.settings import Address

_ANSWER_WITHIN = 3.0  # seconds, and then a new connection is tried
_RETRY = 0.2
_ASK_AGAIN = 1.0  # a standby hangs up when it comes to lead, so this is only a safeguard


def generation_in(result: object) -> int:
    """From the result of `leader.get` or `agent.hello`. With SQLite it is 0."""
    found = result.get("generation") if isinstance(result, dict) else None
    return found if isinstance(found, int) else 0


class Leader(NamedTuple):
    connection: Connection
    generation: int


class Search:
    """Keeps asking each controller whether it leads, until one does in a `wanted` generation.

    Each has a thread of its own, so one that is frozen holds up no other.
    """

    def __init__(
        self, addresses: Sequence[Address], token: str | None, wanted: Callable[[int], bool]
    ) -> None:
        self._token = token
        self._wanted = wanted
        self._answers: dict[Address, object] = dict.fromkeys(addresses, "no answer")
        self._leader: Leader | None = None
        self._over = threading.Event()
        self._lock = threading.Lock()
        for address in addresses:
            threading.Thread(target=self._keep_asking, args=(address,), daemon=True).start()

    def take(self, timeout: float) -> Leader | None:
        """The leader, if it is found in this time. Its connection is then the caller's to close."""
        self._over.wait(timeout)
        with self._lock:
            leader, self._leader = self._leader, None
        return leader

    def close(self) -> None:
        with self._lock:
            self._over.set()
        if leader := self.take(0):
            leader.connection.close()

    @property
    def hopeless(self) -> bool:
        """Whether every address is closed to us, so that no election can be under way."""
        return all(
            _is_our_fault(answer)
            or (isinstance(answer, OSError) and not isinstance(answer, socket.timeout))
            for answer in self._answers.values()
        )

    def failure(self) -> NcpError:
        """Why no leader has been found."""
        answers = dict(self._answers)
        for answer in answers.values():
            if isinstance(answer, NcpError) and _is_our_fault(answer):
                return answer
        each = "; ".join(
            f"{address}: {getattr(answer, 'strerror', None) or answer}"
            for address, answer in answers.items()
        )
        if any(isinstance(answer, Refusal) for answer in answers.values()):
            return Refusal("standby", f"no controller leads ({each})")
        return NcpError(f"cannot reach a controller ({each})")

    def _keep_asking(self, address: Address) -> None:
        while not self._over.is_set():
            try:
                self._ask(address)
            except LostError as error:
                self._answers[address] = str(error.cause)
                self._over.wait(_RETRY)
            except (OSError, NcpError) as error:
                self._answers[address] = error
                self._over.wait(_RETRY)

    def _ask(self, address: Address) -> None:
        """Ask over one connection, for as long as that lasts."""
        with ExitStack() as undo:
            connection = Connection(address, _ANSWER_WITHIN)
            undo.callback(connection.close)
            if isinstance(self._answers[address], OSError):
                self._answers[address] = "no answer"
            if self._token:
                connection.call("auth", {"token": self._token})
            while not self._over.is_set():
                try:
                    generation = generation_in(connection.call("leader.get"))
                except Refusal as refusal:
                    if refusal.reason != "standby":
                        raise
                    self._answers[address] = refusal
                else:
                    with self._lock:
                        if self._wanted(generation) and not self._over.is_set():
                            self._leader = Leader(connection, generation)
                            self._over.set()
                            undo.pop_all()
                            return
                    self._answers[address] = f"its generation, {generation}, is over"
                if connection.ends_within(_ASK_AGAIN):
                    return


def _is_our_fault(answer: object) -> bool:
    wrong_token = isinstance(answer, Refusal) and answer.reason == "unauthorized"
    return wrong_token or isinstance(answer, InputError)
