"""The controller's side of the election. It runs one candidate process after another."""

from __future__ import annotations

import gc
import logging
import os
import pickle
import secrets
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, suppress
from pathlib import Path
from typing import Callable

import eventlet

from ncp_ryu.control.store import sqlite
from ncp_ryu.control.store.backend import Backend, Bodies, Done, Records
from ncp_ryu.control.store.records import FORMAT
from ncp_ryu.errors import NcpError, Refusal
from ncp_ryu.runtime.green import Bell, pump
from ncp_ryu.runtime.term import Standing, Term
from ncp_ryu.standby.address import EtcdAddress
from ncp_ryu.standby.messages import Candidacy, Won, Written, fits
from ncp_ryu.standby.pulse import Pulse

log = logging.getLogger("ncp")

_LAST_WRITES, _RESIGNING = 0.4, 1.0
"""Seconds that a controller that is stopping waits for each."""
_ENDED = Standing("its candidate process ended", quorum=False)


class Election:
    def __init__(
        self,
        address: EtcdAddress,
        title: str,
        folder: Path,
        stand_by: Callable[[Standing], object],
        lead: Callable[[Backend, Term], AbstractContextManager[object]],
    ) -> None:
        """`stand_by` is told why the controller does not lead, and `lead` is open for each term."""
        mark, pid = secrets.token_hex(8), os.getpid()
        self._me = Candidacy(address, FORMAT, title, mark, pid, _left_behind(folder, address))
        self._stand_by, self._lead = stand_by, lead
        stand_by(Standing("it has not heard from etcd yet", quorum=False))

    def run(self) -> None:
        while True:
            with closing(_Candidate(self._me)) as candidate:
                self._follow(candidate)
            gc.collect()  # the term's controller

    def _follow(self, candidate: _Candidate) -> None:
        while isinstance(news := candidate.next(), Standing):
            log.log(logging.INFO if news.leader else logging.WARNING, "standby: %s", news.cause)
            self._stand_by(news)
        if news is None:
            self._stand_by(_ENDED)
            raise Refusal("standby", _ENDED.cause)
        term = Term(news.generation, candidate.leased)
        log.info("leading %s, in generation %d", self._me.address, term.generation)
        self._stand_by(Standing("it is between terms"))
        with ExitStack() as ending:
            ending.callback(log.info, "generation %d is over", term.generation)
            ending.enter_context(self._lead(candidate, term))
            news = candidate.next()
            cause = news if isinstance(news, Standing) else _ENDED
            log.warning("no longer leading: %s", cause.cause)
            self._stand_by(cause)


class _Candidate:
    """A candidate process. During its term it is the backend of the store."""

    def __init__(self, me: Candidacy) -> None:
        self._address = me.address
        self._line, theirs = socket.socketpair()
        with theirs, open(os.memfd_create("pulse"), "rb") as memory:
            self._pulse = Pulse(memory.fileno())
            self._pulse.beat()
            os.set_blocking(theirs.fileno(), True)
            command = [sys.executable, "-m", f"{__package__}.candidate", str(memory.fileno())]
            self._process = subprocess.Popen(
                command, stdin=theirs.fileno(), pass_fds=[memory.fileno()]
            )
        self._unsent, self._to_send = pickle.dumps(me), Bell()
        self._news: eventlet.Queue = eventlet.Queue()
        self._records: Records = {}
        self._done: Done | None = None
        self._threads = [eventlet.spawn(job) for job in (self._beat, self._write, self._read)]

    def __str__(self) -> str:
        return str(self._address)

    def next(self) -> Standing | Won | None:
        news: Standing | Won | None = self._news.get()
        return news

    def leased(self) -> bool:
        return self._pulse.lease_left() > 0

    def read(self) -> Records:
        records, self._records = self._records, {}
        return records

    def fits(self, count: int, size: int) -> bool:
        return fits(count, size)

    def commit(self, bodies: Bodies, done: Done) -> None:
        self._unsent, self._done = pickle.dumps(bodies), done
        self._to_send.ring()

    def close(self) -> None:
        """Finish writing if there is time, and give the lease up."""
        for _ in _moments(_LAST_WRITES):
            if not (self._done and self.leased()):
                break
        for thread in self._threads:
            thread.kill()
        self._done = None
        self._line.close()
        for _ in _moments(_RESIGNING):
            if self._process.poll() is not None:
                return
        self._process.kill()
        self._process.wait()

    def _beat(self) -> None:
        while True:
            self._pulse.beat()
            eventlet.sleep(0.1)

    def _write(self) -> None:
        def take() -> bytes:
            data, self._unsent = self._unsent, b""
            return data

        with suppress(OSError):
            pump(take, self._line.sendall, self._to_send, lambda: False)

    def _read(self) -> None:
        try:
            with self._line.makefile("rb") as incoming:
                while True:
                    self._receive(pickle.load(incoming))
        except (EOFError, OSError, pickle.UnpicklingError):
            pass
        finally:
            self._news.put(None)

    def _receive(self, message: Standing | Won | Written) -> None:
        if isinstance(message, Written):
            done, self._done = self._done, None
            assert done
            done(message.refusal)
        elif isinstance(message, Won):
            self._records = message.records
            self._news.put(message._replace(records={}))
        else:
            self._news.put(message)


def _moments(seconds: float) -> Iterator[None]:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        yield
        eventlet.sleep(0.005)


def _left_behind(folder: Path, address: EtcdAddress) -> str | None:
    """Why not to lead an empty site: the state folder has chains that were never copied there.

    Leading would remove them from the switches.
    """
    path = folder / sqlite.FILE
    with suppress(NcpError):
        if path.exists() and any(kind == "chain" for kind, _ in sqlite.load(path)[1]):
            return (
                f"{path} holds chains, and etcd has nothing yet. Run `ncp store copy {folder} "
                f"{address}`, or move that file away and restart to begin with no chains"
            )
    return None
