"""The process that stands for a controller in etcd: it waits, wins one term, and ends with it.

It is a process because the lease must be renewed even while the controller is busy for seconds,
and Python's threads stand still during a garbage collection. It also does the term's reading and
writing, so the controller never waits for etcd.

Its standard input is a socket to the controller, which sends a `Candidacy` and then batches to
write. It sends back any number of `Standing`, then `Won`, then a `Written` for each batch, and at
last the `Standing` that says why the term is over.
"""

from __future__ import annotations

import os
import pickle
import signal
import socket
import sys
import threading
import time
from contextlib import suppress
from queue import SimpleQueue

from ncp_ryu.control.store.backend import Bodies
from ncp_ryu.errors import NcpError, Refusal
from ncp_ryu.runtime.term import Standing
from ncp_ryu.standby.etcd import Etcd, Rejected, Unanswered
from ncp_ryu.standby.messages import Candidacy, Won, Written
from ncp_ryu.standby.pulse import Pulse
from ncp_ryu.standby.site import Fenced, Site, TooLarge, Writer

LEASE = 2
"""Seconds. It is the shortest that etcd grants, unless its own elections are set to be slower."""
GRACE = 1.5
"""Seconds for which a term is only paused when its lease may have run out. etcd prolongs leases
when it elects a leader of its own, so the term can often go on."""
RENEW_EVERY, LOOK_EVERY = 0.2, 0.1
HISTORY_BYTES, HISTORY_SECONDS = 2 << 20, 300
"""etcd's history is compacted after so much writing, or so long."""


class Candidate:
    def __init__(self, line: socket.socket, pulse: Pulse) -> None:
        self._line, self._incoming, self._sending = line, line.makefile("rb"), threading.Lock()
        self._pulse = pulse
        self._me: Candidacy = pickle.load(self._incoming)
        self._site = Site(Etcd(self._me.address, timeout=0.5))
        self._batches: SimpleQueue[Bodies] = SimpleQueue()
        self._over = threading.Event()
        self._cause = Standing("it is stopping")
        self._lease = ""
        self._raft_term = 0

    def run(self) -> None:
        threading.Thread(target=self._listen, daemon=True).start()
        if writer := self._campaign():
            threading.Thread(target=self._serve, args=[writer], daemon=True).start()
            self._renew(writer.generation)
            self._pulse.lease_until(0)
            if self._cause.quorum:
                with suppress(NcpError):
                    self._site.etcd.insist("lease/revoke", {"ID": self._lease}, 0.3)
            self._send(self._cause)

    def _listen(self) -> None:
        with suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                self._batches.put(pickle.load(self._incoming))
        self._over.set()

    def _send(self, message: object) -> None:
        with self._sending, suppress(OSError):
            self._line.sendall(pickle.dumps(message))

    def _end(self, cause: str, *, quorum: bool = True) -> None:
        if not self._over.is_set():
            self._cause = Standing(cause, quorum=quorum)
            self._over.set()

    def _campaign(self) -> Writer | None:
        told, failures = None, 0
        while not self._over.is_set():
            try:
                outcome, failures = self._try_to_win(), 0
            except Unanswered as error:
                failures += 1
                # The cause is told once every member has failed, and then only that once.
                enough = failures == len(self._me.address.members)
                outcome = Standing(str(error), quorum=False) if enough else None
            except NcpError as error:
                outcome, failures = Standing(str(error), quorum=not isinstance(error, Rejected)), 0
                self._over.wait(0.5)
            if isinstance(outcome, Writer):
                return outcome
            if outcome and outcome != told:
                self._send(told := outcome)
            self._over.wait(LOOK_EVERY)
        return None

    def _try_to_win(self) -> Writer | Standing | None:
        me, etcd, unfit = self._me, self._site.etcd, self._pulse.trouble(self._me.pid)
        meta = self._site.meta()
        if not self._site.version(meta, me.format) and me.unless_used:
            return Standing(me.unless_used)
        if meta.leader.text == f"{me.title}\n{me.mark}":  # from a term that is over
            etcd.call("lease/revoke", {"ID": meta.leader.lease})
        elif meta.leader.revision:
            if meta.raft_term != self._raft_term and self._is_abandoned(meta.leader.lease):
                etcd.call("lease/revoke", {"ID": meta.leader.lease})
                return None
            self._raft_term = meta.raft_term
            title = meta.leader.text.partition("\n")[0]
            return Standing(f"the leader is {title}", leader=title)
        elif not unfit:
            began = time.monotonic()
            self._lease = etcd.call("lease/grant", {"TTL": LEASE}, timeout=2)["ID"]
            writer = Writer(self._site, meta)
            if writer.claim(str(me.format), f"{me.title}\n{me.mark}", self._lease):
                self._pulse.lease_until(began + LEASE)
                return writer
        return None

    def _is_abandoned(self, lease: str) -> bool:
        """Whether a lease is alive only because etcd prolonged it, and its holder is gone.

        etcd prolongs all leases when it elects a leader of its own. Waiting for that extra time
        would slow a takeover when etcd's leader was on the lost machine.
        """
        prolonged_at = float("-inf")
        while not self._over.is_set():
            answer = self._site.etcd.call("lease/timetolive", {"ID": lease})
            left, usual = (
                int(answer.get("TTL", 0)),
                int(answer.get("grantedTTL", 0)),
            )  # rounded down
            if left >= usual:
                prolonged_at = time.monotonic()
            elif left < 0 or time.monotonic() > prolonged_at + 1 + 3 * LOOK_EVERY:
                break
            elif left == 0:
                return True
            time.sleep(LOOK_EVERY)
        return False

    def _renew(self, generation: int) -> None:
        etcd, pause = self._site.etcd, 0.0
        while not self._over.wait(pause):
            began, pause = time.monotonic(), RENEW_EVERY
            if trouble := self._pulse.trouble(self._me.pid):
                return self._end(trouble)
            try:
                seconds = int(etcd.call("lease/keepalive", {"ID": self._lease}).get("TTL", 0))
                # A member goes on renewing leases for a while after it has lost its quorum.
                meta = self._site.meta()
            except NcpError as error:
                pause = 0.02
                if self._pulse.lease_left() < -GRACE:
                    self._end(str(error), quorum=False)
            else:
                ours = meta.leader.lease == self._lease
                if not (seconds > 0 and ours and meta.writer.text.startswith(f"{generation} ")):
                    return self._end("its lease has ended")
                self._pulse.lease_until(began + seconds)
        return None

    def _serve(self, writer: Writer) -> None:
        history = History(self._site.etcd, writer.revision)
        try:
            self._send(Won(writer.generation, self._site.records()))
            while True:
                bodies, refusal = self._batches.get(), None
                try:
                    writer.write(bodies)
                except Rejected as error:
                    reason = "too_large" if isinstance(error, TooLarge) else "busy"
                    refusal = Refusal(reason, f"cannot write to {self._me.address}: {error}")
                self._send(Written(refusal))
                history.trim(bodies, writer.revision)
        except NcpError as error:
            self._end(str(error), quorum=isinstance(error, Fenced))
        finally:
            self._end("its candidate process met an internal error")


class History:
    """etcd keeps every old value until it is told to compact. This keeps one stretch of them."""

    def __init__(self, etcd: Etcd, revision: int) -> None:
        self._etcd = etcd
        self._revision, self._since, self._written = revision, time.monotonic(), 0

    def trim(self, bodies: Bodies, revision: int) -> None:
        self._written += sum(200 + len(body or b"") for body in bodies.values())
        if self._written > HISTORY_BYTES or time.monotonic() > self._since + HISTORY_SECONDS:
            with suppress(NcpError):  # it is compacted already, or that is left to its operator
                self._etcd.call("kv/compaction", {"revision": self._revision})
            self._revision, self._since, self._written = revision, time.monotonic(), 0


if __name__ == "__main__":
    for number in (signal.SIGINT, signal.SIGTERM):  # the controller says when to stop
        signal.signal(number, signal.SIG_IGN)
    with suppress(EOFError, ConnectionError):
        Candidate(socket.socket(fileno=0), Pulse(int(sys.argv[1]))).run()
    os._exit(0)  # its threads may be blocked
