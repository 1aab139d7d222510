"""One site's keys in etcd, and the fence that lets only one writer change them.

    /ncp/NAME/records/KIND/NAME  a record, the same JSON as in SQLite
    /ncp/NAME/meta/format        the format of the records, or `copying`
    /ncp/NAME/meta/leader        who leads; it goes when the leader's lease ends
    /ncp/NAME/meta/writer        the writer's generation, and the number of its last transaction

Each transaction requires `writer` to be as the one before left it, and counts it up. So an old
leader writes nothing, a transaction that is sent twice is made once, and one that was delayed
cannot undo a later one. After a timeout, `writer` tells whether the transaction was made.
"""

from __future__ import annotations

import time
from base64 import b64decode, b64encode
from collections.abc import Mapping
from typing import NamedTuple
from urllib.parse import quote, unquote

from ncp_ryu.control.store.backend import Key, Records
from ncp_ryu.errors import NcpError
from ncp_ryu.standby.etcd import Etcd, Json, Rejected, Unanswered

COPYING = "copying"
PATIENCE = 10.0
"""Seconds for which a call is repeated."""

_PAGE = 1000
_TOO_MUCH = ("too many operations", "too large", "larger than max")


class Fenced(NcpError):
    """This writer can write no more."""


class TooLarge(Rejected):
    pass


class Value(NamedTuple):
    text: str = ""
    revision: int = 0
    """When it was last written; 0 if it is not there."""
    lease: str = ""


class Meta(NamedTuple):
    revision: int
    raft_term: int
    """It changes when etcd elects a leader of its own."""
    format: Value
    leader: Value
    writer: Value


class Site:
    def __init__(self, etcd: Etcd) -> None:
        self.etcd = etcd
        self._prefix = f"/ncp/{etcd.address.name}/"

    def key(self, path: str) -> str:
        return _pack((self._prefix + path).encode())

    def folder(self, name: str) -> Json:
        return {"key": self.key(f"{name}/"), "range_end": self.key(f"{name}0")}  # 0 follows /

    def put(self, path: str, value: bytes, **more: str) -> Json:
        return {"request_put": {"key": self.key(path), "value": _pack(value), **more}}

    def unchanged(self, name: str, revision: int) -> Json:
        return {"key": self.key(f"meta/{name}"), "target": "MOD", "mod_revision": revision}

    def meta(self, patience: float = 0) -> Meta:
        """Only a member with a quorum answers this."""
        answer = self.etcd.insist("kv/range", self.folder("meta"), patience)
        found = {
            self._path(pair): Value(_text(pair), int(pair["mod_revision"]), pair.get("lease", ""))
            for pair in answer.get("kvs", ())
        }
        values = [found.get(f"meta/{name}", Value()) for name in ("format", "leader", "writer")]
        header = answer["header"]
        return Meta(int(header["revision"]), int(header["raft_term"]), *values)

    def version(self, meta: Meta, newest: int) -> int:
        """The format of the records, or 0 for a site that was never used."""
        text, place = meta.format.text or "0", self.etcd.address
        if text == COPYING:
            raise NcpError(f"a copy to {place} is not finished; if it was cut short, run it again")
        if not (text.isascii() and text.isdecimal() and len(text) < 9 and int(text) <= newest):
            raise NcpError(
                f"the store {place} has format {text[:20]!r}, and this release reads up to "
                f"{newest}. Upgrade ncp-ryu."
            )
        return int(text)

    def records(self, revision: int = 0) -> Records:
        """All records, read a page at a time. Only their writer can do without a revision."""
        found: Records = {}
        request = {**self.folder("records"), "limit": _PAGE, "revision": revision}
        while True:
            page = self.etcd.insist("kv/range", request, PATIENCE, timeout=3)
            for pair in page.get("kvs", ()):
                kind, _, name = self._path(pair).removeprefix("records/").partition("/")
                found[unquote(kind), name] = b64decode(pair.get("value", ""))
            if not page.get("more"):
                return found
            request["key"] = _pack(b64decode(page["kvs"][-1]["key"]) + b"\0")

    def _path(self, pair: Json) -> str:
        return b64decode(pair["key"]).decode(errors="backslashreplace")[len(self._prefix) :]


class Writer:
    def __init__(self, site: Site, meta: Meta) -> None:
        """The writer that follows the one in `meta`. It must `claim` the site first."""
        last = meta.writer.text.partition(" ")[0]
        # The clock keeps generations growing when etcd is replaced, or restored from a backup.
        self.generation = max(int(last) + 1 if last.isdecimal() else 0, int(time.time() * 1000))
        self.revision = 0
        """That of its last transaction."""
        self._site = site
        self._meta = meta
        self._count = 0
        self._fence: list[Json] = []

    def claim(self, version: str, leader: str = "", lease: str = "") -> bool:
        """Become the writer, and with a lease the leader, unless anyone else came first."""
        site, meta = self._site, self._meta
        changes = [
            site.put("meta/format", version.encode()),
            site.put("meta/writer", self._mark(0)),
        ]
        if lease:
            changes.append(site.put("meta/leader", leader.encode(), lease=lease))
        as_seen = [
            site.unchanged("leader", 0),
            site.unchanged("format", meta.format.revision),
            site.unchanged("writer", meta.writer.revision),
        ]
        answer = site.etcd.call("kv/txn", {"compare": as_seen, "success": changes}, timeout=2)
        self.revision = int(answer["header"]["revision"])
        self._fence = [site.unchanged("leader", self.revision if lease else 0)]
        return bool(answer.get("succeeded"))

    def write(self, bodies: Mapping[Key, bytes | None]) -> None:
        """Write records in one transaction. With none, only check that we are still the writer."""
        site, changes = self._site, []
        for (kind, name), body in bodies.items():
            path = f"records/{quote(kind, safe='')}/{name}"
            delete = {"request_delete_range": {"key": site.key(path)}}
            changes.append(delete if body is None else site.put(path, body))
        self.change(changes)

    def change(self, changes: list[Json]) -> None:
        """Rejected means that nothing was changed. After any other error that is not known."""
        try:
            self._transact(changes)
        except TooLarge:
            if len(changes) < 2:
                raise
            half = len(changes) // 2  # this etcd's limits are below the usual ones
            self.change(changes[:half])
            try:
                self.change(changes[half:])
            except Rejected as error:
                raise Fenced(f"a write was cut short: {error}") from None

    def _transact(self, changes: list[Json]) -> None:
        site, key = self._site, self._site.key("meta/writer")
        before, after = self._mark(self._count), self._mark(self._count + 1)
        request = {
            "compare": [*self._fence, {"key": key, "target": "VALUE", "value": _pack(before)}],
            "success": [*changes, site.put("meta/writer", after)] if changes else [],
            "failure": [{"request_range": {"key": key}}],  # this also makes it ask the quorum
        }
        in_doubt, failure = False, None
        try:
            try:
                answer = site.etcd.call("kv/txn", request, timeout=1)
            except Unanswered:
                in_doubt = bool(changes)
                answer = site.etcd.insist("kv/txn", request, PATIENCE, timeout=1)
            if answer.get("succeeded"):
                self._count += bool(changes)
                self.revision = int(answer["header"]["revision"])
                return
        except Rejected as error:  # etcd reports a full database even after making the change
            failure = error
        try:
            made = site.meta(PATIENCE).writer.text == after.decode()
        except Rejected as error:
            raise Fenced(str(error)) from None
        if made:
            self._count += 1
        elif not failure or in_doubt:
            raise Fenced(str(failure or "its lease has ended, or another writer has come"))
        elif any(sign in str(failure) for sign in _TOO_MUCH):
            raise TooLarge(str(failure))
        else:
            raise failure

    def _mark(self, count: int) -> bytes:
        return f"{self.generation} {count}".encode()


def _pack(data: bytes) -> str:
    return b64encode(data).decode()


def _text(pair: Json) -> str:
    return b64decode(pair.get("value", "")).decode(errors="replace")
