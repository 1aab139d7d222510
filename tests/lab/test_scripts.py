"""The soak and the benchmarks, in short runs."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from ncp_ryu.lab import ovs
from ncp_ryu.lab.process import run
from scripts.soaking import run as soak
from tests.lab.tools import wait_for_state

pytestmark = pytest.mark.lab


def python(*arguments):
    command = [sys.executable, "-m", *arguments]
    return subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])


def test_a_short_soak_breaks_no_promise():
    done = python("scripts.soaking", "--faults", "8", "--seed", "1")
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.startswith("8 faults")
    assert "skipped a function: 0\nchains lost: 0\nleaks: 0\ntracebacks: 0" in done.stdout


def test_the_soak_notices_each_broken_promise(monkeypatch):
    def sabotage(*_):
        with lab.client() as client:
            client.delete("plain-1")
        run("ip", "netns", "add", "ncp-e1-eth0-stray")
        packets = "udp,nw_src=10.0.0.2,nw_dst=10.0.0.5,tp_dst=10200"
        for switch in lab.layout.switches:
            ovs.ofctl("add-flow", switch, f"priority=65535,{packets},actions=goto_table:3")
        with lab.client() as client:
            wait_for_state(client, "plain-2", "pending")
        return "sabotage"

    monkeypatch.setattr(soak.Mischief, "strike", sabotage)
    monkeypatch.setattr(soak, "PATIENCE", 2)
    with soak.new_lab() as lab:
        report = soak.soak(lab, 1, 0, print)
    assert "plain-1 is not as it was acknowledged" in report.lost
    assert any(each.startswith("plain-2 is pending: a foreign rule") for each in report.lost)
    assert report.skipped > 0
    assert "1 namespaces on e1, not 0" in report.leaks
    assert sum("priority=65535" in leak for leak in report.leaks) == 5
    assert not report.ok


def test_the_outage_benchmark_gives_its_rows():
    done = python("scripts.benchmarks", "outages", "--trials", "1", "--json")
    rows = json.loads(done.stdout)["outages"]
    assert [row["target"] for row in rows] == [150, 2000, 1000, 0]
    assert all(row["measured"] > 0 for row in rows[:3])
    assert done.returncode == (not all(row["met"] for row in rows))
