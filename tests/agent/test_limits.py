"""Programs held to their share and their memory, by this machine's version of control groups."""

import os
import signal
from pathlib import Path

import pytest

from ncp_ryu.errors import Refusal
from tests.agent.bench import PATIENCE, listing, spec, until
from tests.agent.groups import cores_used, kill_agent, made, quota
from tests.agent.test_programs import log, pid

pytestmark = pytest.mark.lab
CATALOGUE = """
busy: {command: [sh, -c, 'echo pid $$; while :; do :; done'], ready: pid}
modest:
  command: [sh, -c, 'dd if=/dev/zero of=/dev/null bs=4M count=1; echo ready; sleep 600']
  ready: ready
  memory: 16M
greedy: {command: [dd, if=/dev/zero, of=/dev/null, bs=64M, count=1], ready: ready, memory: 16M}
"""
CORES = ("--capacity", "8", "--cores", "1")


def boot(bench, *flags):
    (bench.folder / "catalogue.yaml").write_text(CATALOGUE)
    return bench.boot("--catalogue", bench.folder / "catalogue.yaml", *flags)


def start(bench, kind, cpu):
    bench.controller.call("instance.start", {**spec(1, kind), "cpu": cpu})


def test_a_program_is_held_to_a_share_that_can_change(cold, home):
    boot(cold, *CORES)
    start(cold, "busy", 2)
    assert quota(cold, home) == 0.25
    assert 0.1 < cores_used(cold) < 0.3
    first = pid(cold)
    for cpu, cores in ((0, 0.01), (1, 0.125), (None, 0.125)):
        start(cold, "busy", cpu)
        assert quota(cold, home) == cores
    assert log(cold) == f"pid {first}\n"

    os.kill(first, signal.SIGKILL)
    until(lambda: pid(cold) != first)
    assert f"/{cold.namespace()}\n" in Path(f"/proc/{pid(cold)}/cgroup").read_text()
    cold.controller.call("instance.stop", {"id": 1})
    assert made(cold, home) == []

    start(cold, "monitor", 2)
    assert "cpu_us" not in cold.stats()
    assert made(cold, home) == []
    with pytest.raises(Refusal, match="cpu must be a number"):
        start(cold, "busy", "much")


def test_each_agent_applies_its_own_cores_to_what_it_adopts(cold, home):
    boot(cold)
    start(cold, "busy", 0.8)
    until(lambda: cold.stats()["cpu_us"] > 50_000)
    assert "throttled_us" not in cold.stats()
    assert made(cold, home) == []

    kill_agent(cold, home)
    assert boot(cold, *CORES)["instances"] == [listing(spec(1, "busy"))]
    assert quota(cold, home) == 0.1
    until(lambda: cold.stats()["throttled_us"])

    kill_agent(cold, home)
    assert boot(cold)["instances"] == [listing(spec(1, "busy"))]
    assert quota(cold, home) is None
    assert log(cold).count("pid") == 1


def test_memory_is_capped(cold, home):
    boot(cold)
    with pytest.raises(Refusal, match="dd was killed by signal 9"):
        start(cold, "greedy", 1)
    assert made(cold, home) == []
    start(cold, "modest", 1)
    assert "1+0 records out" in log(cold)


@pytest.mark.parametrize(("capacity", "cores"), [("8", "0"), ("0", "1")])
def test_wrong_cores(cold, capacity, cores):
    assert cold.launch("--capacity", capacity, "--cores", cores).wait(PATIENCE) == 2
    assert "--cores must be" in cold.stderr()
