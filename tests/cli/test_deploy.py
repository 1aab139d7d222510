"""`ncp switch` and `ncp unit`, as far as they need no switch."""

import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from ncp_ryu.deploy import bridges, vsctl


@pytest.fixture(autouse=True)
def no_switch(monkeypatch, tmp_path):
    monkeypatch.setenv("OVS_RUNDIR", str(tmp_path))


@pytest.mark.parametrize(
    "text",
    [
        *("", "127.0.0.1:6653", "tcp:127.0.0.1", "tcp::6653", "udp:a:1", "ptcp:6653"),
        *("tcp:a:0", "tcp:a:65536", "tcp:::1:6653", "tcp:[1:2]:1", "tcp:127.0.0.256:1"),
        *("tcp:a:1\n", 'tcp:a":1', "tcp:a:1 -- del-br br0", "tcp:$(id):1"),
    ],
)
def test_a_wrong_target_is_wrong_usage(ncp, text):
    result = ncp(f"switch br0 --controller {shlex.quote(text)}")
    assert result.exit_code == 2
    assert "must be tcp:HOST:PORT or ssl:HOST:PORT" in result.stderr


def test_targets_have_one_spelling():
    assert bridges.target("TCP:Head.example:06653") == "tcp:head.example:6653"
    assert bridges.target("ssl:[0:0::1]:1") == "ssl:[::1]:1"


def test_without_open_vswitch(ncp, monkeypatch):
    result = ncp("switch br0 --check")
    assert (result.exit_code, "ovs-vsctl" in result.stderr) == (1, True)
    monkeypatch.setenv("PATH", "")
    result = ncp("switch br0 --check")
    assert (result.exit_code, "install openvswitch-switch" in result.stderr) == (1, True)


def test_which_releases_forget_the_backoff(monkeypatch):
    old = [(2, 15, 0), (2, 17, 7), (3, 1, 2), (3, 2, 0)]
    for release in [*old, (), (2, 17, 8), (3, 1, 3), (3, 2, 1), (3, 5, 0)]:
        monkeypatch.setattr(vsctl, "version", lambda release=release: release)
        assert bridges.forgets_backoff() == (release in old)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
@pytest.mark.parametrize("part", ["controller", "agent"])
def test_systemd_finds_no_fault_in_a_unit(ncp, monkeypatch, tmp_path, part):
    python = tmp_path / "100% odd"
    python.symlink_to(sys.executable)
    monkeypatch.setattr(sys, "executable", str(python))
    unit = Path(f"ncp-{part}.service")
    unit.write_text(ncp(f"unit {part}").stdout)
    done = subprocess.run(
        ["systemd-analyze", "verify", f"./{unit}"], capture_output=True, text=True
    )
    assert (done.returncode, unit.name in done.stderr) == (0, False), done.stderr
