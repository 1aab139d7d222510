"""What the store asks of the place that keeps its records: SQLite, or etcd."""

from __future__ import annotations

from typing import Callable, Optional, Protocol

from ncp_ryu.errors import Refusal

Key = tuple[str, str]
"""A record's kind and name."""
Records = dict[Key, bytes]
Bodies = dict[Key, Optional[bytes]]
"""Records to write. None deletes one."""
Done = Callable[[Optional[Refusal]], None]


class Backend(Protocol):
    """As text, it is its place."""

    def read(self) -> Records:
        """All records. It is called once, before anything else."""

    def fits(self, count: int, size: int) -> bool:
        """Whether one commit can take so many records, of so many bytes in all."""

    def commit(self, bodies: Bodies, done: Done) -> None:
        """Write all and call `done` with None, or write nothing and call it with the cause.

        A backend that cannot tell which it was never calls `done`, and ends the controller's term.
        """

    def close(self) -> None: ...
