"""Keeps one catalogue program running, and the instance's forwarding on only while it is ready.

This runs as a process of its own in the instance's namespace, so that it goes on without the agent.
It imports nothing from the package, to start quickly. The two talk through the instance's folder:
the agent writes JOB, and the keeper writes STATUS and LOG.
"""

from __future__ import annotations

import json
import os
import select
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any

JOB, STATUS, LOG = "job.json", "status.json", "log"
LOG_SIZE = 64 << 10

_SETTLE = 0.3  # seconds after which a program that announces nothing counts as ready
_RUNTIME = 8  # seconds that a runtime may take to start a container, or to report its end
_PAUSE = 0.5  # seconds before a restart
_CRASHES, _STEADY = 5, 10  # give up after so many runs in a row, each under so many seconds


def set_forwarding(on: bool) -> None:
    """Open or shut the calling thread's namespace to traffic."""
    for setting in ("ipv4/ip_forward", "ipv6/conf/all/forwarding"):
        with suppress(FileNotFoundError):
            Path("/proc/sys/net", setting).write_text(str(int(on)))


def save(path: Path, data: object) -> None:
    """Write JSON so that a reader sees all of it or the version before."""
    _replace(path, json.dumps(data).encode())


def _replace(path: Path, content: bytes) -> None:
    draft = path.with_suffix(".new")
    draft.write_bytes(content)
    draft.replace(path)


class _Keeper:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._job: dict[str, Any] = json.loads((folder / JOB).read_bytes())
        self._pidfile = Path(self._job["pidfile"]) if "pidfile" in self._job else None
        self._ready = self._has_run = False

    def keep(self) -> None:
        crashes = 0
        while True:
            began = time.monotonic()
            ending = f"{self._job['title']} {self._run()}"
            self._log(f"[ncp] {ending}\n".encode(errors="replace"))
            crashes = crashes + 1 if time.monotonic() - began < _STEADY or not self._ready else 1
            if not self._has_run:
                return self._report("failed", ending)
            if crashes == _CRASHES:
                return self._report("failed", f"{ending}; gave up after {crashes} runs in a row")
            self._report("restarting", ending)
            time.sleep(_PAUSE)

    def _run(self) -> str:
        """Run the program once, and say how it ended."""
        self._ready = False
        if self._pidfile:
            self._pidfile.unlink(missing_ok=True)
        try:
            program = subprocess.Popen(
                self._job["command"],
                cwd=self._job["directory"],
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                start_new_session=True,
                preexec_fn=self._join_groups,
            )
        except OSError as error:
            return f"could not be run: {error.strerror}"
        except subprocess.SubprocessError:
            return "could not join its control group"
        assert program.stdout
        os.set_blocking(program.stdout.fileno(), False)
        with program, ExitStack() as handles:
            trouble = "lost its instance"
            try:
                trouble = self._follow(program.stdout, program.pid, handles)
            finally:
                with suppress(OSError, subprocess.SubprocessError):  # the instance may be gone
                    self._set_open(False)
                self._clear_away(program, has_ended=not trouble)
            self._log(program.stdout.read(LOG_SIZE) or b"")
        if trouble:
            return trouble
        if program.returncode < 0:
            return f"was killed by signal {-program.returncode}"
        return f"exited with status {program.returncode}"

    def _join_groups(self) -> None:
        for folder in map(Path, self._job["join"]):
            folder.mkdir(exist_ok=True)  # systemd removes empty groups when the agent restarts
            (folder / "cgroup.procs").write_text("0")

    def _clear_away(self, program: subprocess.Popen[bytes], has_ended: bool) -> None:
        if self._pidfile and has_ended:
            with suppress(subprocess.TimeoutExpired):
                program.wait(_RUNTIME)
        with suppress(ProcessLookupError):
            os.killpg(program.pid, signal.SIGKILL)
        if self._pidfile:
            with suppress(OSError, subprocess.TimeoutExpired):
                subprocess.run(self._job["clear"], capture_output=True, timeout=_RUNTIME)

    def _follow(self, output: IO[bytes], pid: int, handles: ExitStack) -> str:
        """Log the output until the program exits. If it takes too long to be ready, say so."""

        def watch(pid: int) -> None:
            sources.append(handles.enter_context(open(os.pidfd_open(pid), "rb")))  # noqa: SIM115

        word = self._job["ready"].encode()
        patience = self._job["timeout"] if word else _SETTLE
        awaited = self._pidfile  # a container's time counts from when the runtime has made it
        deadline = time.monotonic() + (_RUNTIME if awaited else patience)
        interface = os.environ["NCP_IN"].split()[0]
        sources, line = [output], b""
        watch(pid)
        while True:
            readable = select.select(sources, [], [], 0.5 if self._ready else 0.05)[0]
            if set(readable) - {output}:
                return ""
            socket.if_nametoindex(interface)  # these two raise once the instance is gone
            os.stat(self._job["namespace"])
            if awaited and awaited.exists():
                try:
                    watch(int(awaited.read_text()))  # the runtime hears of its end too late
                except ProcessLookupError:
                    return ""
                awaited, deadline = None, time.monotonic() + patience
            chunk = os.read(output.fileno(), LOG_SIZE) if readable else b""
            if chunk:
                self._log(chunk)
            elif readable:
                sources.remove(output)
            if not self._ready:
                lines = (line + chunk).split(b"\n")
                line, late = lines[-1][:1024], time.monotonic() > deadline
                if awaited:
                    if late:
                        return f"was not started within {_RUNTIME} s"
                elif any(each.startswith(word) for each in lines) if word else late:
                    self._set_open(True)
                    self._ready = self._has_run = True
                    self._report("running", "")
                elif late:
                    return f"did not print {self._job['ready']!r} within {patience} s"

    def _set_open(self, on: bool) -> None:
        if gate := self._job["gate"]:
            argv, script = gate[on]
            subprocess.run(argv, input=script, text=True, check=True)
        else:
            set_forwarding(on)

    def _log(self, chunk: bytes) -> None:
        path = self._folder / LOG
        with suppress(OSError):  # a full disk must not stop the function
            with path.open("ab") as log:
                log.write(chunk)
            if path.stat().st_size > 2 * LOG_SIZE:
                _replace(path, path.read_bytes()[-LOG_SIZE:])

    def _report(self, state: str, message: str) -> None:
        save(self._folder / STATUS, [state, message])


if __name__ == "__main__":
    _Keeper(Path(sys.argv[1])).keep()
