"""The numbers of chains and instances, from which their labels are made."""

from __future__ import annotations

from ncp_ryu.control.base.version import Version
from ncp_ryu.model.labels import MAX_WAYPOINT


class Allocator:
    """Hands numbers out in a circle, so that a freed label rests for millions of turns."""

    def __init__(self) -> None:
        self._last = 0
        self._held: dict[str, set[int]] = {}
        self._taken: dict[int, Version] = {}

    def next(self) -> int:
        while True:
            self._last = self._last % MAX_WAYPOINT + 1
            if self._last not in self._taken:
                return self._last

    def hold(self, chain: str, *versions: Version) -> None:
        for number in self._held.pop(chain, ()):
            self._taken.pop(number, None)
        for version in versions:
            numbers = {version.number, *(version.route.instances if version.route else ())}
            self._held.setdefault(chain, set()).update(numbers)
            self._taken.update(dict.fromkeys(numbers, version))

    def owner(self, number: int) -> Version | None:
        return self._taken.get(number)

    def resume(self) -> None:
        """After a restart, go on from the highest number in use."""
        self._last = max(self._taken, default=0)
