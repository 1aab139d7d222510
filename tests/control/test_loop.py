"""The scheduler: order, time, and where errors go."""

import pytest

from ncp_ryu.control.base.loop import Future, Loop, Turns, settle
from ncp_ryu.errors import Refusal


@pytest.fixture
def loop():
    return Loop()


def finish(loop):
    due = loop.now
    while due < float("inf"):
        due = loop.run(due)


def test_timers_fire_by_time_and_then_in_order_unless_cancelled(loop):
    fired = []
    for name, delay in zip("abcd", (2, 1, 2, 1.5)):
        timer = loop.later(delay, lambda name=name: fired.append((name, loop.now)))
    timer.cancel()
    assert loop.run(0.5) == 1
    finish(loop)
    assert fired == [("b", 1), ("a", 2), ("c", 2)]


def test_a_run_is_bounded_and_says_that_more_is_due(loop):
    done = []
    for number in range(5):
        loop.soon(lambda number=number: done.append(number))
    assert (loop.run(3, steps=2), done) == (3, [0, 1])


def test_the_owner_is_woken_only_for_work_that_is_due_sooner():
    wakes = []
    loop = Loop(lambda: wakes.append(None))
    for delay, count in ((5, 1), (9, 1), (2, 2)):
        loop.later(delay, print)
        assert len(wakes) == count


def test_only_the_first_outcome_counts(loop):
    future = Future(loop)
    future.resolve(1)
    future.fail(ValueError())
    assert future.result() == 1


@pytest.mark.parametrize(("error", "logged"), [(Refusal("busy", "no"), 0), (KeyError(), 1)])
def test_an_error_is_an_outcome_and_is_logged_unless_a_refusal(loop, caplog, error, logged):
    async def fail():
        raise error

    outcome = loop.spawn(fail())
    finish(loop)
    assert outcome.error is error
    assert caplog.messages == ["internal error"] * logged


def test_a_failing_callback_stops_no_other(loop, caplog):
    loop.soon(lambda: 1 / 0)
    after = loop.sleep(0)
    finish(loop)
    assert after.done
    assert caplog.messages == ["internal error"]


@pytest.mark.parametrize(("takes", "expected"), [(1, (True, 1)), (3, (False, 2))])
def test_wait_ends_with_the_future_or_the_timeout(loop, takes, expected):
    async def wait():
        return await loop.wait(loop.sleep(takes), 2), loop.now

    outcome = loop.spawn(wait())
    finish(loop)
    assert outcome.result() == expected


def test_settle_waits_for_all_and_gives_the_first_refusal(loop):
    refused, refusal = Future(loop), Refusal("busy", "no")
    refused.fail(refusal)
    outcome = loop.spawn(settle([refused, loop.sleep(1)]))
    loop.run(0)
    assert not outcome.done
    finish(loop)
    assert outcome.result() is refusal


def test_turns_order_one_key_even_after_a_refusal_and_hold_up_no_other(loop):
    turns, began = Turns(loop), []

    async def work(key, name):
        async with turns.take(key):
            began.append((name, loop.now))
            await loop.sleep(1)
            raise Refusal("busy", "no")

    for key, name in zip("xxyx", "abcd"):
        loop.spawn(work(key, name))
    finish(loop)
    assert began == [("a", 0), ("c", 0), ("b", 1), ("d", 2)]
