"""A lab waits for as long as it sees progress. This runs in virtual time."""

from types import SimpleNamespace

import pytest

from ncp_ryu.errors import NcpError
from ncp_ryu.lab import process
from ncp_ryu.lab.lab import Lab


@pytest.fixture
def clock(monkeypatch):
    def sleep(seconds):
        clock.now += seconds

    clock = SimpleNamespace(now=0, sleep=sleep, monotonic=lambda: clock.now)
    monkeypatch.setattr(process, "time", clock)
    return clock


def lab_that_misses(unseen):
    lab = Lab("ring,3")
    lab._unseen = unseen
    return lab


def test_slow_discovery_is_waited_for(clock):
    lab_that_misses(lambda: ["s1", "s2", "s3", "e1"][int(clock.now // 30) :]).wait_until_ready()
    assert clock.now >= 120


def test_an_agent_that_starts_slowly_is_waited_for(clock):
    lab = lab_that_misses(lambda: ["e1"] if clock.now < 200 else [])
    lab.agents["e1"] = SimpleNamespace(size=lambda: clock.now // 20)
    lab.wait_until_ready()
    assert clock.now >= 200


def test_a_link_that_comes_and_goes_is_no_progress(clock):
    lab = lab_that_misses(lambda: ["e1", "s1>s2"][: 1 + int(clock.now) % 2])
    with pytest.raises(NcpError, match="33 s in vain for discovery; still missing: e1"):
        lab.wait_until_ready()
    assert clock.now < 40
