"""A background task that fails is logged, counted and run again."""

import pytest
from prometheus_client import generate_latest

from ncp_ryu.control.base.changes import Changed, Changes
from ncp_ryu.control.base.loop import Loop
from ncp_ryu.web.metrics import Metrics
from tests.fake import invariants
from tests.fake.layouts import request

RULES, COUNT, METERS = 1, 2, 10


def state(net):
    return net.call("chain.get", {"name": "web"})["state"]


def delete_steering(net, reason):
    switch = net.switches["s2"]
    switch.delete(next(flow for flow in switch.flows(invariants.STEER) if flow.actions), reason)


@pytest.mark.parametrize("kind", [RULES, COUNT, METERS])
@pytest.mark.parametrize("reason", [2, None], ids=["reported", "in silence"])
def test_one_error_does_not_end_the_audits(net, kind, reason, caplog):
    net.call("chain.create", request())
    before = net.snapshot()
    net.switches["s2"].failing_reads.append(kind)
    net.run(16)
    assert not net.switches["s2"].failing_reads
    delete_steering(net, reason)
    net.run(1.1)
    assert net.snapshot() == before
    metrics = generate_latest(Metrics(net.methods)).decode()
    assert f'ncp_task_failures_total{{task="audit"}} {float(kind != COUNT)}' in metrics
    assert ("the task 'audit' failed" in caplog.text) == (kind != COUNT)


def test_a_switch_that_cannot_be_read_has_no_active_chain_and_is_gone_round(net):
    net.call("chain.create", request())
    net.switches["s2"].failing_reads += [RULES] * 100
    delete_steering(net, None)
    net.run(1.1)
    assert state(net) == "pending"
    net.run(10)
    (chain,) = invariants.check(net)
    assert (chain["state"], chain["functions"][0]["host"]) == ("active", "e2")


def finish(loop):
    due = loop.now
    while due < float("inf"):
        due = loop.run(due)


def flaky(loop, times):
    def job(*_):
        times.append(round(loop.now, 2))
        return 1 / (len(times) > 3)

    return job


def test_a_task_is_run_again_after_longer_and_longer_pauses(caplog):
    loop, times = Loop(), []

    async def job():
        flaky(loop, times)()

    loop.supervise("sums", job)
    finish(loop)
    assert (times, loop.failures["sums"]) == ([0, 0.05, 0.15, 0.35], 3)
    assert caplog.messages == ["internal error in the task 'sums'"] * 3


def test_a_reaction_that_fails_stops_no_other_and_is_tried_again():
    loop, times, seen = Loop(), [], []
    changes = Changes(loop)
    changes.reactions = {Changed.PORT: (flaky(loop, times), seen.append)}
    changes.mark(Changed.PORT, "s1:1")
    finish(loop)
    assert (times, len(seen), loop.failures["reaction"]) == ([0, 0.05, 0.15, 0.35], 4, 3)
