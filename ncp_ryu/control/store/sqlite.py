"""The default backend of the store: an SQLite file in the state folder."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from ncp_ryu.control.store.backend import Bodies, Done, Records
from ncp_ryu.control.store.records import FORMAT
from ncp_ryu.errors import NcpError, Refusal

FILE = "ncp.db"

_APPLICATION = int.from_bytes(b"ncpr", "big")
_SCHEMA = f"""
    CREATE TABLE records (kind TEXT, name TEXT, body TEXT NOT NULL, PRIMARY KEY (kind, name));
    PRAGMA application_id = {_APPLICATION};
"""


class Sqlite:
    def __init__(self, path: Path) -> None:
        self._path = path

    def __str__(self) -> str:
        return str(self._path)

    def read(self) -> Records:
        with _explained(self._path):
            if not self._path.exists():
                create(self._path, FORMAT, {})
            self._format, records = load(self._path)
            self.db = sqlite3.connect(self._path, timeout=0.5)
            self.db.execute("PRAGMA synchronous = FULL")
        return records

    def fits(self, count: int, size: int) -> bool:
        return True

    def commit(self, bodies: Bodies, done: Done) -> None:
        try:
            with self.db:
                if self._format < FORMAT:  # each format so far only adds to the one before
                    self.db.execute(f"PRAGMA user_version = {FORMAT}")
                _write(self.db, bodies)
        except sqlite3.Error as error:
            message = f"cannot write to {self._path}: {error}. Free some space and try again."
            done(Refusal("busy", message))
        else:
            self._format = FORMAT
            done(None)

    def close(self) -> None:
        self.db.close()


def load(path: Path) -> tuple[int, Records]:
    """Check a file and give its format and records, through a connection that cannot change it."""
    uri = f"{path.resolve().as_uri()}?mode=ro"
    with _explained(path), closing(sqlite3.connect(uri, uri=True)) as db:
        application, version = (
            db.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("application_id", "user_version")
        )
        if application != _APPLICATION:
            raise sqlite3.DatabaseError("it was not written by ncp-ryu")
        if version > FORMAT:
            raise NcpError(
                f"the store {path} has format {version}, from a newer release; this one "
                f"reads up to {FORMAT}. Upgrade ncp-ryu, or use another NCP_STATE_DIR."
            )
        if (verdict := db.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
            raise sqlite3.DatabaseError(" ".join(verdict.split()))
        db.text_factory = lambda text: text.decode(errors="backslashreplace")
        rows = db.execute("SELECT kind, name, CAST(body AS BLOB) FROM records")
        return version, {(str(kind), str(name)): body or b"" for kind, name, body in rows}


def create(path: Path, version: int, records: Records) -> None:
    """Make or replace a store in one step, so that a crash cannot leave half of one."""
    draft = path.with_suffix(".new")
    with _explained(path):
        for leftover in path.parent.glob(f"{draft.name}*"):
            leftover.unlink()
        draft.touch(0o600)
        with closing(sqlite3.connect(draft)) as db:
            db.executescript(f"{_SCHEMA} PRAGMA user_version = {version};")
            with db:
                _write(db, {**records})
            db.execute("PRAGMA journal_mode = WAL")
        for journal in path.parent.glob(f"{path.name}-*"):
            journal.unlink()
        draft.rename(path)


def _write(db: sqlite3.Connection, bodies: Bodies) -> None:
    for key, body in bodies.items():
        if body is None:
            db.execute("DELETE FROM records WHERE kind = ? AND name = ?", key)
        else:
            db.execute("REPLACE INTO records VALUES (?, ?, CAST(? AS TEXT))", (*key, body))


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (sqlite3.OperationalError, OSError) as error:
        raise NcpError(f"cannot open the store {path}: {error}") from None
    except (sqlite3.Error, UnicodeError) as error:
        raise NcpError(
            f"the store {path} is damaged: {error}. It has not been changed. "
            "Restore a backup, or move it away to start with no chains."
        ) from None
