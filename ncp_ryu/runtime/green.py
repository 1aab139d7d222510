"""Runs the controller's loop, and its sockets' writers, on eventlet."""

from __future__ import annotations

import gc
import time
from contextlib import suppress
from typing import Any, Callable, TypeVar

import eventlet
from eventlet.queue import Empty, LightQueue
from greenlet import GreenletExit

from ncp_ryu.control.base.loop import Backoff, Future, Loop
from ncp_ryu.runtime.term import Term

T = TypeVar("T")

_LONGEST_STEP = 0.25
_LITTLE = 1024
"""Bytes. After sending no more than this, a writer is about to wait anyway, so it need not yield.
"""


class Bell:
    """Wakes one green thread. Ringing never blocks or switches threads."""

    def __init__(self) -> None:
        self._rings = LightQueue()

    def ring(self) -> None:
        if not self._rings.qsize():
            self._rings.put_nowait(None)

    def wait(self, timeout: float | None = None) -> None:
        try:
            self._rings.get(timeout=timeout)
        except Empty:
            return


def collect_seldom() -> None:
    """Rules are millions of small objects that last. By default Python keeps walking over them."""
    gc.set_threshold(200_000, 50, 10)


def run(loop: Loop, bell: Bell, term: Term | None = None) -> None:
    """Run for ever. The loop's clock stands still while the process does, so that a controller
    that was stalled does not wake to find that everything has timed out."""
    last = time.monotonic()
    while True:
        pause(term)
        now = time.monotonic()
        due = loop.run(loop.now + min(now - last, _LONGEST_STEP))
        last = now
        if due <= loop.now:
            eventlet.sleep(0)
        else:
            bell.wait(min(due - loop.now, _LONGEST_STEP / 5))


def pause(term: Term | None) -> None:
    """Wait while a term's lease may have run out. If it has, the thread is stopped meanwhile."""
    while term and not term.leased():
        eventlet.sleep(0.02)


def wait(future: Future[T]) -> Future[T]:
    bell = Bell()
    future.then(bell.ring)
    bell.wait()
    return future


def end(thread: Any) -> None:
    """End a green thread, and wait until it has cleaned up."""
    thread.kill()
    with suppress(GreenletExit):
        thread.wait()


def end_soon(thread: Any) -> None:
    """End a green thread in a moment, without switching threads now."""
    eventlet.spawn_n(thread.kill)


def supervise(loop: Loop, task: str, job: Callable[[], object]) -> None:
    """`Loop.supervise` for a job that blocks its green thread."""
    backoff = Backoff()
    while True:
        try:
            job()
            return
        except Exception as error:
            loop.report(task, error)
        eventlet.sleep(backoff.after_failure(time.monotonic()))


def pump(
    take: Callable[[], bytes],
    send: Callable[[bytes], object],
    bell: Bell,
    ended: Callable[[], bool],
) -> None:
    """Send whatever `take` gives, until `ended`. A slow peer blocks only this green thread."""
    while True:
        if data := take():
            send(data)
            if len(data) > _LITTLE:
                eventlet.sleep(0)
        elif ended():
            return
        else:
            bell.wait()
