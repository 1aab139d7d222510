"""A control group for a test's agents, so that the test sees all that they make beneath it."""

import os
import shlex
import sys
import time
from pathlib import Path

import pytest

from ncp_ryu.agent.cgroups import Group
from ncp_ryu.errors import NcpError
from tests.agent import bench


@pytest.fixture
def home(cold, monkeypatch):
    group = Group.beneath_own(f"ncp-test-{cold.interface}")
    try:
        group.hold(os.cpu_count(), 1 << 32)
    except NcpError as error:
        group.remove()
        (pytest.fail if os.environ.get("CI") else pytest.skip)(str(error))
    joins = [f"echo 0 >{shlex.quote(place)}/cgroup.procs" for place in group.places()]
    monkeypatch.setattr(
        bench, "NCP", ["sh", "-ec", "; ".join([*joins, 'exec "$@"']), "-", *bench.NCP]
    )
    yield group
    for agent in cold.agents:
        agent.terminate()
        agent.wait(bench.PATIENCE)
    left = made(cold, group)
    group.remove()
    assert left == []


def made(cold, home):
    """The groups beneath `home`, and the instances' in the hierarchies that it is no part of."""
    found = []
    for folder in map(Path, set(home.folders.values())):
        found += [*folder.glob("*/"), *folder.parent.glob(f"ncp-{cold.interface}-*")]
    return [path for path in found if path.is_dir()]


def quota(cold, home):
    """The cores that the kernel allows instance 1, or None."""
    folder = Path(home.folders["" if home.unified else "cpu"], cold.namespace())
    files = ["cpu.max"] if home.unified else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
    if not (folder / files[0]).exists():
        return None
    most, period = " ".join((folder / file).read_text() for file in files).split()
    return None if most in ("max", "-1") else int(most) / int(period)


def cores_used(cold):
    """What instance 1 takes, measured until it has been held back for a second."""

    def sample():
        stats = cold.stats()
        return stats["cpu_us"], stats["throttled_us"], time.monotonic()

    used, throttled, began = sample()
    bench.until(lambda: sample()[1] > throttled + 1e6)
    now_used, _, now = sample()
    return (now_used - used) / 1e6 / (now - began)


def kill_agent(cold, home):
    """End the agent, and then do what its systemd unit does before the next one starts."""
    cold.agent.kill()
    cold.agent.wait()
    if home.unified:
        control = Path(home.folders[""], ".control")
        control.mkdir()
        script = 'echo 0 >"$0/cgroup.procs"; exec "$1" -m ncp_ryu.agent.cgroups'
        bench.run("sh", "-ec", script, control, sys.executable)
        control.rmdir()
