"""A small scheduler for coroutines, with no clock and no sockets of its own.

Whoever owns the loop tells it the time: eventlet in the controller, a counter in tests. Between two
`await`s a coroutine runs alone, which is why admission needs no locks.
"""

from __future__ import annotations

import heapq
import itertools
import logging
from collections import Counter, OrderedDict, deque
from collections.abc import AsyncIterator, Awaitable, Coroutine, Generator, Iterable
from contextlib import asynccontextmanager
from functools import partial
from typing import Any, Callable, Generic, TypeVar, cast

from ncp_ryu.errors import Refusal

T = TypeVar("T")
log = logging.getLogger("ncp")

FIRST_PAUSE, LONGEST_PAUSE = 0.05, 5.0
"""Seconds until failed work is tried again. The pause doubles with each failure in a row."""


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


class Backoff:
    """The pauses between attempts at one job. A job that has long gone well starts afresh."""

    def __init__(self) -> None:
        self._pause = self._failed_at = 0.0

    def after_failure(self, now: float) -> float:
        in_a_row = self._pause and now < self._failed_at + self._pause + LONGEST_PAUSE
        self._pause = min(2 * self._pause, LONGEST_PAUSE) if in_a_row else FIRST_PAUSE
        self._failed_at = now
        return self._pause


class Loop:
    def __init__(self, wake: Callable[[], object] = lambda: None) -> None:
        """`wake` is called when there is new work, so that the owner calls `run` soon."""
        self.now = 0.0
        self.failures: Counter[str] = Counter(other=0)
        """How often background work has failed, by task."""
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
            except Exception as error:
                self.report("other", error)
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

    def supervise(self, task: str, job: Callable[[], Awaitable[object]]) -> None:
        """Run a job in the background until it returns. If it fails, report that and rerun it."""

        async def keep_going() -> None:
            backoff = Backoff()
            while True:
                try:
                    await job()
                    return
                except Exception as error:
                    self.report(task, error)
                await self.sleep(backoff.after_failure(self.now))

        self.failures[task] += 0
        self.spawn(keep_going())

    def report(self, task: str, error: Exception) -> None:
        """Log and count a failure that no caller will hear of."""
        self.failures[task] += 1
        if isinstance(error, Refusal):
            log.warning("the task %r failed, and will run again: %s", task, error)
        else:
            place = "" if task == "other" else f" in the task {task!r}"
            log.error("internal error%s", place, exc_info=error)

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
            either = self.either(future)
            timer = self.later(timeout, partial(either.resolve, None))
            await either
            timer.cancel()
        return future.done

    def either(self, *futures: Future[Any]) -> Future[None]:
        """Done as soon as one of the futures is, however that ends."""
        either: Future[None] = Future(self)
        for future in futures:
            future.then(partial(either.resolve, None))
        return either

    def _step(self, coroutine: Coroutine[Any, Any, T], outcome: Future[T]) -> None:
        self._unstarted.discard(coroutine)
        try:
            coroutine.send(None).then(partial(self._step, coroutine, outcome))
        except StopIteration as stop:
            outcome.resolve(stop.value)
        except Exception as error:
            if not isinstance(error, Refusal):
                self.report("other", error)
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

    def is_free(self, key: str) -> bool:
        return key not in self._last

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
        self.free = count
        self._loop = loop
        self._waiting: OrderedDict[Future[None], None] = OrderedDict()

    @asynccontextmanager
    async def take(self, urgent: Future[None]) -> AsyncIterator[None]:
        """Once `urgent` is done, this one goes to the head of the queue."""
        if self.free:
            self.free -= 1
        else:
            turn: Future[None] = Future(self._loop)
            self._waiting[turn] = None
            urgent.then(lambda: None if turn.done else self._waiting.move_to_end(turn, last=False))
            await turn
        try:
            yield
        finally:
            if self._waiting:
                self._waiting.popitem(last=False)[0].resolve(None)
            else:
                self.free += 1
