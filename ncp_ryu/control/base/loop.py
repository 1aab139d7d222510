"""A small scheduler for coroutines, with no clock and no sockets of its own.

Whoever owns the loop tells it the time: eventlet in the controller, a counter in tests. Between two
`await`s a coroutine runs alone, which is why admission needs no locks.
"""

from __future__ import annotations

import heapq
import itertools
import logging
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Coroutine, Generator, Iterable
from contextlib import asynccontextmanager
from functools import partial
from typing import Any, Callable, Generic, TypeVar, cast

from ncp_ryu.errors import Refusal

T = TypeVar("T")
log = logging.getLogger("ncp")


class Future(Generic[T]):
    """A value or an error that comes later. Only the first outcome counts."""

    def __init__(self, loop: Loop) -> None:
        self.done = False
        self.error: Exception | None = None
        self._loop = loop
        self._value: T | None = None
        self._waiting: list[Callable[[], object]] = []

    def resolve(self, value: T) -> None:
        self._finish(value, None)

    def fail(self, error: Exception) -> None:
        self._finish(None, error)

    def result(self) -> T:
        if self.error:
            raise self.error
        return cast("T", self._value)

    def then(self, callback: Callable[[], object]) -> None:
        if self.done:
            self._loop.soon(callback)
        else:
            self._waiting.append(callback)

    def __await__(self) -> Generator[Future[T], None, T]:
        if not self.done:
            yield self
        return self.result()

    def _finish(self, value: T | None, error: Exception | None) -> None:
        if not self.done:
            self.done, self._value, self.error = True, value, error
            for callback in self._waiting:
                self._loop.soon(callback)
            self._waiting.clear()


class Timer:
    def __init__(self, callback: Callable[[], object] | None = None) -> None:
        self.callback = callback

    def cancel(self) -> None:
        self.callback = None


class Loop:
    def __init__(self, wake: Callable[[], object] = lambda: None) -> None:
        """`wake` is called when there is new work, so that the owner calls `run` soon."""
        self.now = 0.0
        self._wake = wake
        self._ready: deque[Callable[[], object]] = deque()
        self._timers: list[tuple[float, int, Timer]] = []
        self._order = itertools.count()
        self._unstarted: set[Coroutine[Any, Any, Any]] = set()

    def run(self, now: float, steps: int = 50) -> float:
        """Do up to `steps` of the work that is due. Returns the time when more will be."""
        self.now = now
        while self._timers and self._timers[0][0] <= now:
            self._ready.append(partial(_fire, heapq.heappop(self._timers)[2]))
        for _ in range(steps):
            if not self._ready:
                return self._timers[0][0] if self._timers else float("inf")
            try:
                self._ready.popleft()()
            except Exception:
                log.exception("internal error")
        return now

    def soon(self, callback: Callable[[], object]) -> None:
        self._ready.append(callback)
        self._wake()

    def first(self, callback: Callable[[], object]) -> None:
        """Like `soon`, but ahead of all other work."""
        self._ready.appendleft(callback)
        self._wake()

    def later(self, delay: float, callback: Callable[[], object]) -> Timer:
        timer = Timer(callback)
        heapq.heappush(self._timers, (self.now + delay, next(self._order), timer))
        if self._timers[0][2] is timer:
            self._wake()
        return timer

    def spawn(self, coroutine: Coroutine[Any, Any, T]) -> Future[T]:
        """Run a coroutine by itself. A `Refusal` is an outcome; any other error is also logged."""
        outcome: Future[T] = Future(self)
        self._unstarted.add(coroutine)
        self.soon(partial(self._step, coroutine, outcome))
        return outcome

    def close(self) -> None:
        """Give up the coroutines that never ran, so that Python does not warn of them."""
        while self._unstarted:
            self._unstarted.pop().close()

    def sleep(self, delay: float) -> Future[None]:
        future: Future[None] = Future(self)
        self.later(delay, partial(future.resolve, None))
        return future

    async def wait(self, future: Future[Any], timeout: float) -> bool:
        """Wait at most `timeout` for a future, and say whether it is done."""
        if not future.done:
            either: Future[None] = Future(self)
            timer = self.later(timeout, partial(either.resolve, None))
            future.then(partial(either.resolve, None))
            await either
            timer.cancel()
        return future.done

    def _step(self, coroutine: Coroutine[Any, Any, T], outcome: Future[T]) -> None:
        self._unstarted.discard(coroutine)
        try:
            coroutine.send(None).then(partial(self._step, coroutine, outcome))
        except StopIteration as stop:
            outcome.resolve(stop.value)
        except Exception as error:
            if not isinstance(error, Refusal):
                log.exception("internal error")
            outcome.fail(error)


def _fire(timer: Timer) -> None:
    if timer.callback:
        timer.callback()


async def settle(waits: Iterable[Awaitable[object]]) -> Refusal | None:
    """Wait for all, even after one is refused. Returns the first refusal."""
    first = None
    for wait in list(waits):
        try:
            await wait
        except Refusal as refusal:
            first = first or refusal
    return first


class Turns:
    """Lets coroutines that name the same key run one after another, in order of arrival."""

    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._last: dict[str, Future[None]] = {}

    @asynccontextmanager
    async def take(self, key: str) -> AsyncIterator[None]:
        before = self._last.get(key)
        mine = self._last[key] = Future(self._loop)
        try:
            if before:
                await before
            yield
        finally:
            mine.resolve(None)
            if self._last.get(key) is mine:
                del self._last[key]


class Slots:
    """Lets so many coroutines in at once, and the others wait in order of arrival."""

    def __init__(self, loop: Loop, count: int) -> None:
        self._loop = loop
        self._free = count
        self._waiting: deque[Future[None]] = deque()

    @asynccontextmanager
    async def take(self) -> AsyncIterator[None]:
        if self._free:
            self._free -= 1
        else:
            self._waiting.append(Future(self._loop))
            await self._waiting[-1]
        try:
            yield
        finally:
            if self._waiting:
                self._waiting.popleft().resolve(None)
            else:
                self._free += 1
