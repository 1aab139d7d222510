"""The store: one JSON record for each thing in records.py, kept by a backend.

A chain is written before its request is answered. The rest is what discovery has found; it is
written a moment later, so that a restarted controller wants the rules that are already there.

Changes reach the backend in order, in batches, and a batch is written whole or not at all. So the
backend always holds a state that the controller has been in. In particular, a chain is never
stored before the repair that made room for it.

A record that cannot be read takes no other with it. If it is a chain's, it stays in the store until
the user deletes or replaces that chain. Any other is found again.
"""

from __future__ import annotations

import json
import logging
from collections import deque
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from ncp_ryu.control.base.loop import Future, Loop, Timer
from ncp_ryu.control.store.backend import Backend, Bodies, Key
from ncp_ryu.control.store.records import (
    ChainRecord,
    CountersRecord,
    DrainedRecord,
    EndpointRecord,
    HostRecord,
    Record,
    StationRecord,
    SwitchRecord,
)
from ncp_ryu.errors import Refusal

log = logging.getLogger("ncp")
R = TypeVar("R", bound=Record)

_KINDS: dict[type, str] = {
    ChainRecord: "chain",
    CountersRecord: "counters",
    SwitchRecord: "switch",
    HostRecord: "host",
    DrainedRecord: "drained",
    StationRecord: "station",
    EndpointRecord: "endpoint",
}
_CODECS: dict[str, TypeAdapter[Any]] = {kind: TypeAdapter(cls) for cls, kind in _KINDS.items()}
_UNREADABLE = (LookupError, TypeError, ValueError, RecursionError)
_RETRY = 5.0


class _Batch:
    def __init__(self, loop: Loop) -> None:
        self.noted: Bodies = {}
        self.awaited: Bodies = {}
        self.size = 0
        self.written: Future[None] = Future(loop)


class Store:
    def __init__(self, loop: Loop, backend: Backend) -> None:
        self.backend = backend
        self.unreadable: dict[str, str] = {}
        """The chains whose records could not be read at the start, each with the cause."""
        self._loop = loop
        self._noted: dict[Key, Record | None] = {}
        self._batches: deque[_Batch] = deque()
        self._sent: _Batch | None = None
        self._timer = Timer()
        self._flush_at = float("inf")
        self._loaded: dict[str, dict[str, Any]] = {kind: {} for kind in _CODECS}
        for (kind, name), body in self.backend.read().items():
            self._load(kind, name, body)

    def take(self, kind: type[R]) -> dict[str, R]:
        """The records of one kind that were there at the start, by name."""
        return self._loaded.pop(_KINDS[kind])

    def note(self, kind: type[R], name: str, record: R | None, delay: float = 0.2) -> None:
        """Write or delete a record soon, and keep trying if the backend refuses."""
        self._noted[_KINDS[kind], name] = record
        if not delay:
            self._queue_notes()
        self._schedule(delay)

    def write(self, kind: type[R], name: str, record: R | None) -> Future[None]:
        """Write or delete a record, or refuse. Writes that come together share one sync."""
        self._queue_notes()
        body = _encode(_KINDS[kind], record)
        batch = self._batch_for(body)
        batch.awaited[_KINDS[kind], name] = body
        self._schedule(0)
        return batch.written

    def reach(self) -> Future[None]:
        """Done after one more round trip to the backend, which proves that we may still write."""
        self._schedule(0)
        return self._batch_for(None).written

    def close(self) -> None:
        self._flush()
        self.backend.close()

    def _queue_notes(self) -> None:
        for key, record in self._noted.items():
            body = _encode(key[0], record)
            self._batch_for(body).noted[key] = body
        self._noted.clear()

    def _batch_for(self, body: bytes | None) -> _Batch:
        last, size = self._batches[-1] if self._batches else None, len(body or b"")
        if not last or not self.backend.fits(
            len(last.noted) + len(last.awaited) + 1, last.size + size
        ):
            last = _Batch(self._loop)
            self._batches.append(last)
        last.size += size
        return last

    def _schedule(self, delay: float) -> None:
        if self._loop.now + delay < self._flush_at:
            self._timer.cancel()
            self._flush_at = self._loop.now + delay
            if delay:
                self._timer = self._loop.later(delay, self._flush)
            else:
                self._loop.soon(self._flush)

    def _flush(self) -> None:
        self._flush_at = float("inf")
        self._queue_notes()
        self._send()

    def _send(self) -> None:
        if self._batches and not self._sent:
            batch = self._sent = self._batches.popleft()
            self.backend.commit({**batch.noted, **batch.awaited}, self._answered)

    def _answered(self, refusal: Refusal | None) -> None:
        batch, self._sent = self._sent, None
        assert batch
        if not refusal:
            batch.written.resolve(None)
        elif batch.noted and refusal.reason != "too_large":
            return self._hold_back(batch, refusal)
        else:
            if batch.noted:  # it will never fit, and must not hold up the rest
                log.error("%s", refusal)
            batch.written.fail(refusal)
        return self._send()

    def _hold_back(self, first: _Batch, refusal: Refusal) -> None:
        """After a failed commit, keep the notes for another attempt and refuse all waiting writes.

        A write must not be stored before the notes that came ahead of it.
        """
        if not first.awaited:
            log.warning("will try again in %g s: %s", _RETRY, refusal)
        self._batches.appendleft(first)
        for batch in self._batches:
            batch.written.fail(refusal)
            batch.awaited, batch.written = {}, Future(self._loop)
        self._schedule(_RETRY)

    def _load(self, kind: str, name: str, body: bytes) -> None:
        try:
            self._loaded[kind][name] = _parse(kind, name, body)
            return
        except _UNREADABLE as error:
            cause = _cause(error)
        log.warning("the record of %s %r in %s cannot be read: %s", kind, name, self.backend, cause)
        if kind == _KINDS[ChainRecord]:
            try:  # if only its placement is spoiled, it can be placed again
                down = {**json.loads(body), "route": None, "reason": "its stored route was damaged"}
                self._loaded[kind][name] = _parse(kind, name, json.dumps(down))
            except _UNREADABLE:
                self.unreadable[name] = cause


def _encode(kind: str, record: Record | None) -> bytes | None:
    return None if record is None else _CODECS[kind].dump_json(record)


def _parse(kind: str, name: str, body: bytes | str) -> Record:
    record: Record = _CODECS[kind].validate_json(body)
    record.check(name)
    return record


def _cause(error: Exception) -> str:
    if isinstance(error, ValidationError):
        first = error.errors()[0]
        return ": ".join(filter(None, [".".join(map(str, first["loc"])), first["msg"]]))[:200]
    return f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)[:200]
