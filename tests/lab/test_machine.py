"""A machine that cannot run a lab is told why. None of this needs root."""

import os
import shutil

import pytest
from click.testing import CliRunner

from ncp_ryu.cli import main


@pytest.mark.parametrize("command", [["doctor"], ["demo"], ["lab", "ring"]])
def test_all_that_is_missing_is_named_with_its_remedy(monkeypatch, tmp_path, command):
    monkeypatch.setenv("OVS_RUNDIR", str(tmp_path))  # the machine's own bridges are not ours
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    monkeypatch.setattr(shutil, "which", lambda name, path: name not in ("nft", "ovs-ofctl"))
    result = CliRunner().invoke(main, command)
    assert result.exit_code == 1
    assert "labs need root" in result.output
    assert "cannot find nft" in result.output
    assert "sudo apt-get install nftables" in result.output
    assert "sudo apt-get install openvswitch-switch" in result.output
    assert "install mininet" not in result.output


def test_a_wrong_network_is_wrong_usage():
    result = CliRunner().invoke(main, ["lab", "ring,2"])
    assert result.exit_code == 2
    assert "ring: size must be a whole number from 3 to 250" in result.output
