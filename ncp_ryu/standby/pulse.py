"""Two timestamps that a controller and its candidate share in memory, to watch each other."""

from __future__ import annotations

import mmap
import os
import time
from pathlib import Path

FROZEN, STUCK = 2.0, 60.0
"""Seconds until a controller is given up that does not run at all, or whose loop does not turn."""

_TURNED, _LEASED = 0, 1


class Pulse:
    def __init__(self, file: int) -> None:
        os.ftruncate(file, 16)
        self._times = memoryview(mmap.mmap(file, 16)).cast("d")
        self._seen: object = None
        self._ran_at = 0.0

    def beat(self) -> None:
        self._times[_TURNED] = time.monotonic()

    def lease_until(self, end: float) -> None:
        self._times[_LEASED] = end

    def lease_left(self) -> float:
        return self._times[_LEASED] - time.monotonic()

    def trouble(self, pid: int) -> str | None:
        """Why a controller is not fit to lead. One that is busy beats late, but uses cpu time."""
        now, turned = time.monotonic(), self._times[_TURNED]
        try:
            stat = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
        except OSError:
            stat = []
        cpu, runnable = stat[11:13], stat[:1] == [b"R"]
        if runnable or self._seen != (turned, cpu):
            self._seen, self._ran_at = (turned, cpu), now
        if now - self._ran_at > FROZEN:
            return f"it was frozen for {FROZEN:g} s"
        return f"its loop was stuck for {STUCK:g} s" if now - turned > STUCK else None
