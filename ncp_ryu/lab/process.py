"""The programs that a lab runs, and waiting for them."""

from __future__ import annotations

import signal
import subprocess
import time
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from ncp_ryu.errors import NcpError

T = TypeVar("T")


def run(*command: object) -> str:
    """Run a command, with no shell, and return its output. NcpError if it fails."""
    words = [str(word) for word in command]
    done = subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode:
        raise NcpError(f"`{' '.join(words)}` failed: {done.stderr.strip()}")
    return done.stdout


def wait_for(
    condition: Callable[[], T | None],
    what: str,
    timeout: float = 30,
    progress: Callable[[], Hashable] = lambda: None,
) -> T:
    """Return the condition's first true value.

    The timeout starts afresh whenever `progress` gives a value that it has not given before. So a
    slow machine is waited for, and one that goes round in circles is not.
    """
    seen: set[Hashable] = set()
    pause = 0.005
    while not (value := condition()):
        if (stage := progress()) not in seen:
            seen.add(stage)
            deadline = time.monotonic() + timeout
        elif time.monotonic() > deadline:
            raise NcpError(f"waited {timeout:g} s in vain for {what}")
        time.sleep(pause)
        pause = min(1.5 * pause, 0.1)
    return value


class Daemon:
    """A program that can be stopped and started again, and its log."""

    def __init__(self, name: str, command: Sequence[str], folder: Path) -> None:
        self.name = name
        self.command = list(command)
        self.group: int | None = None
        """The group id that it gets when it starts, if not ours."""
        self._log = folder / f"{name}.log"
        self._log.touch()
        self._process: subprocess.Popen[bytes] | None = None

    @property
    def pid(self) -> int | None:
        """None unless it is running."""
        return self._process.pid if self._process and self._process.poll() is None else None

    def size(self) -> int:
        """Its memory in steps of 256 pages. This grows while it starts, and then comes to rest."""
        try:
            return int(Path(f"/proc/{self.pid}/statm").read_text().split()[1]) // 256
        except OSError:
            return 0

    @property
    def frozen(self) -> bool:
        try:
            return "\nState:\tT" in Path(f"/proc/{self.pid}/status").read_text()
        except OSError:
            return False

    def start(self, *arguments: str) -> None:
        """Start it, with any further arguments for this run."""
        if self.pid:
            raise NcpError(f"{self.name} is already running")
        with self._log.open("ab") as log:
            self._process = subprocess.Popen(
                [*self.command, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                group=self.group,
                start_new_session=True,  # Ctrl-C at the prompt is not for daemons
            )

    def signal(self, number: int) -> None:
        if self._process:
            self._process.send_signal(number)

    def freeze(self) -> None:
        """Hold it still, with its connections open, until `thaw`."""
        self.signal(signal.SIGSTOP)

    def thaw(self) -> None:
        self.signal(signal.SIGCONT)

    def stop(self) -> int | None:
        """Ask it to end, insist after a while, and return its exit status."""
        if not self._process:
            return None
        self.signal(signal.SIGTERM)
        self.thaw()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(10)
        return self.kill()

    def kill(self) -> int | None:
        self.signal(signal.SIGKILL)
        process, self._process = self._process, None
        return process.wait() if process else None

    def log(self) -> str:
        return self._log.read_text(errors="replace")

    def check(self) -> None:
        """Raise an error, with the end of the log, if it ended without being told to."""
        if self._process and self._process.poll() is not None:
            tail = "\n".join(self.log().splitlines()[-15:])
            raise NcpError(f"{self.name} ended with status {self._process.returncode}:\n{tail}")
