"""Hands slow placement to a worker process, and waits for it on a green thread."""

from __future__ import annotations

import os
import signal
import socket
import subprocess
import sys
from typing import Callable, TypeVar

import eventlet

from ncp_ryu.control.base.loop import Future, Loop
from ncp_ryu.errors import Refusal
from ncp_ryu.placement import worker

T = TypeVar("T")

DEADLINE = 30
"""Seconds that an algorithm has for one request."""


class Offload:
    """Takes one request at a time. The worker starts with the first, and again if it has ended."""

    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._process: subprocess.Popen[bytes] | None = None

    def __call__(self, algorithm: str, job: Callable[[], T]) -> Future[T]:
        decision: Future[T] = Future(self._loop)
        eventlet.spawn_n(self._ask, algorithm, job, decision)
        return decision

    def close(self) -> int | None:
        """End the worker, and give its exit status."""
        process, self._process = self._process, None
        if process is None:
            return None
        self._socket.close()
        process.kill()
        return process.wait()

    def _ask(self, name: str, job: Callable[[], T], decision: Future[T]) -> None:
        try:
            with eventlet.Timeout(DEADLINE + 10, TimeoutError()):
                if self._process is None or self._process.poll() is not None:
                    self._start()
                self._socket.sendall(worker.pack((job, DEADLINE)))
                with self._socket.makefile("rb") as answers:
                    answer = worker.receive(answers)
        except (OSError, EOFError) as error:
            if self.close() == -signal.SIGALRM or isinstance(error, TimeoutError):
                answer = Refusal("busy", f"the algorithm {name} did not decide in {DEADLINE} s")
            else:
                answer = Refusal(
                    "invalid", f"the algorithm {name} crashed; see the controller's log"
                )
        except Exception as error:  # or every later request would wait for this one
            self._loop.report("algorithm", error)
            self.close()
            answer = Refusal("busy", f"the algorithm {name} failed; see the controller's log")
        if isinstance(answer, Refusal):
            decision.fail(answer)
        else:
            decision.resolve(answer)

    def _start(self) -> None:
        self.close()
        self._socket, theirs = socket.socketpair()
        with theirs:
            os.set_blocking(theirs.fileno(), True)
            command = [sys.executable, "-m", worker.__name__]
            self._process = subprocess.Popen(command, stdin=theirs.fileno(), stdout=theirs.fileno())
