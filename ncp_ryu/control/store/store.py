"""The SQLite file in the state folder: one JSON record for each thing in records.py.

A chain is written before its request is answered. The rest is what discovery has found; it is
written a moment later, so that a restarted controller wants the rules that are already there.

A record that cannot be read takes no other with it. If it is a chain's, it stays in the file until
the user deletes or replaces that chain. Any other is found again.
"""

from __future__ import annotations

import json
import logging
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from ncp_ryu.control.base.loop import Future, Loop, Timer
from ncp_ryu.control.store.records import (
    FORMAT,
    ChainRecord,
    CountersRecord,
    EndpointRecord,
    HostRecord,
    Record,
    StationRecord,
    SwitchRecord,
)
from ncp_ryu.errors import NcpError, Refusal

log = logging.getLogger("ncp")
R = TypeVar("R", bound=Record)

_APPLICATION = int.from_bytes(b"ncpr", "big")
_KINDS: dict[type, str] = {
    ChainRecord: "chain",
    CountersRecord: "counters",
    SwitchRecord: "switch",
    HostRecord: "host",
    StationRecord: "station",
    EndpointRecord: "endpoint",
}
_CODECS: dict[str, TypeAdapter[Any]] = {kind: TypeAdapter(cls) for cls, kind in _KINDS.items()}
_UNREADABLE = (LookupError, TypeError, ValueError, RecursionError)
_SCHEMA = f"""
    CREATE TABLE records (kind TEXT, name TEXT, body TEXT NOT NULL, PRIMARY KEY (kind, name));
    PRAGMA application_id = {_APPLICATION};
    PRAGMA user_version = {FORMAT};
    PRAGMA journal_mode = WAL;
"""


class Store:
    def __init__(self, loop: Loop, path: Path) -> None:
        self.unreadable: dict[str, str] = {}
        """The chains whose records could not be read at the start, each with the cause."""
        self._format = FORMAT
        self._loop = loop
        self._path = path
        self._pending: dict[tuple[str, str], object] = {}
        self._awaited: dict[tuple[str, str], object] = {}
        self._written: Future[None] = Future(loop)
        self._timer = Timer()
        self._flush_at = float("inf")
        self._loaded: dict[str, dict[str, Any]] = {kind: {} for kind in _CODECS}
        try:
            if not path.exists():
                _create(path)
            self._read()
            self._db = sqlite3.connect(path, timeout=0.5)
            self._db.execute("PRAGMA synchronous = FULL")
        except (sqlite3.OperationalError, OSError) as error:
            raise NcpError(f"cannot open the store {path}: {error}") from None
        except (sqlite3.Error, UnicodeError) as error:
            raise self._damaged(str(error)) from None

    def take(self, kind: type[R]) -> dict[str, R]:
        """The records of one kind that were there at the start, by name."""
        return self._loaded.pop(_KINDS[kind])

    def note(self, kind: type[R], name: str, record: R | None, delay: float = 0.2) -> None:
        """Write or delete a record soon, and keep trying if the disk refuses."""
        self._pending[_KINDS[kind], name] = record
        self._schedule(delay)

    def write(self, kind: type[R], name: str, record: R | None) -> Future[None]:
        """Write or delete a record, or refuse. Writes that come together share one sync."""
        if not self._awaited:
            self._written = Future(self._loop)
            self._loop.soon(self._write_awaited)
        self._awaited[_KINDS[kind], name] = record
        return self._written

    def close(self) -> None:
        self._flush()
        self._db.close()

    def _write_awaited(self) -> None:
        records, self._awaited = self._awaited, {}
        try:
            self._commit({**self._pending, **records})
        except sqlite3.Error as error:
            message = f"cannot write to {self._path}: {error}. Free some space and try again."
            self._written.fail(Refusal("busy", message))
        else:
            self._written.resolve(None)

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
        try:
            if self._pending:
                self._commit(self._pending)
        except sqlite3.Error as error:
            log.warning("cannot write to %s: %s; will try again", self._path, error)
            self._schedule(5)

    def _commit(self, records: dict[tuple[str, str], object]) -> None:
        with self._db:
            if self._format < FORMAT:  # each format so far only adds to the one before
                self._db.execute(f"PRAGMA user_version = {FORMAT}")
            for key, record in records.items():
                if record is None:
                    self._db.execute("DELETE FROM records WHERE kind = ? AND name = ?", key)
                else:
                    body = _CODECS[key[0]].dump_json(record).decode()
                    self._db.execute("REPLACE INTO records VALUES (?, ?, ?)", (*key, body))
        self._pending, self._format = {}, FORMAT

    def _read(self) -> None:
        """Check and load the file, through a connection that cannot change it."""
        with closing(sqlite3.connect(f"{self._path.resolve().as_uri()}?mode=ro", uri=True)) as db:
            application, version = (
                db.execute(f"PRAGMA {name}").fetchone()[0]
                for name in ("application_id", "user_version")
            )
            if application != _APPLICATION:
                raise self._damaged("it was not written by ncp-ryu")
            if version > FORMAT:
                raise NcpError(
                    f"the store {self._path} has format {version}, from a newer release; this one "
                    f"reads up to {FORMAT}. Upgrade ncp-ryu, or use another NCP_STATE_DIR."
                )
            if (verdict := db.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
                raise self._damaged(" ".join(verdict.split()))
            self._format = version
            db.text_factory = lambda text: text.decode(errors="backslashreplace")
            for kind, name, body in db.execute("SELECT kind, name, body FROM records"):
                self._load(kind, str(name), body)

    def _load(self, kind: str, name: str, body: str) -> None:
        try:
            self._loaded[kind][name] = _parse(kind, name, body)
            return
        except _UNREADABLE as error:
            cause = _cause(error)
        log.warning("the record of %s %r in %s cannot be read: %s", kind, name, self._path, cause)
        if kind == _KINDS[ChainRecord]:
            try:  # if only its placement is spoiled, it can be placed again
                down = {**json.loads(body), "route": None, "reason": "its stored route was damaged"}
                self._loaded[kind][name] = _parse(kind, name, json.dumps(down))
            except _UNREADABLE:
                self.unreadable[name] = cause

    def _damaged(self, cause: str) -> NcpError:
        return NcpError(
            f"the store {self._path} is damaged: {cause}. It has not been changed. "
            "Restore a backup, or move it away to start with no chains."
        )


def _parse(kind: str, name: str, body: str) -> Record:
    record: Record = _CODECS[kind].validate_json(body)
    record.check(name)
    return record


def _cause(error: Exception) -> str:
    if isinstance(error, ValidationError):
        first = error.errors()[0]
        return ": ".join(filter(None, [".".join(map(str, first["loc"])), first["msg"]]))[:200]
    return f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)[:200]


def _create(path: Path) -> None:
    """Make an empty store in one step, so that a crash cannot leave half of one."""
    draft = path.with_suffix(".new")
    for leftover in (*path.parent.glob(f"{draft.name}*"), *path.parent.glob(f"{path.name}-*")):
        leftover.unlink()
    draft.touch(0o600)
    with closing(sqlite3.connect(draft)) as db:
        db.executescript(_SCHEMA)
    draft.rename(path)
