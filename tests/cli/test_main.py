import os
import signal
import subprocess
import sys
from subprocess import PIPE

import click
import pytest

from ncp_ryu.cli import COMMANDS, main

NCP = [sys.executable, "-m", "ncp_ryu"]


@pytest.mark.parametrize("name", COMMANDS)
def test_every_help_has_an_example(ncp, name):
    command = main.get_command(click.Context(main), name)
    for line in [name, *(f"{name} {word}" for word in getattr(command, "commands", ()))]:
        assert f"ncp {line}" in ncp(f"{line} --help").stdout.partition("Example")[2]


def test_an_unknown_command_names_the_nearest(ncp):
    result = ncp("chains")
    assert result.exit_code == 2
    assert "no command 'chains'; the nearest known is 'chain'" in result.stderr


def test_no_controller(ncp, monkeypatch):
    monkeypatch.setenv("NCP_SOCKET", "unix:absent.sock")
    result = ncp("network")
    assert result.exit_code == 1
    assert "cannot reach a controller at unix:absent.sock" in result.stderr
    monkeypatch.setenv("NCP_SOCKET", "absent.sock")
    assert ncp("network").exit_code == 2


def test_ctrl_c_is_quiet(controller):
    controller.answers["events.subscribe"] = True
    controller.events = [{"type": "chain.active"}]
    with subprocess.Popen(
        [*NCP, "events"],
        stdout=PIPE,
        stderr=PIPE,
        # A background job inherits an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert b"chain.active" in process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert (process.stderr.read(), process.wait()) == (b"", 130)


def test_a_broken_pipe_is_quiet(controller):
    controller.answers["chain.list"] = []
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*NCP, "chain", "list"], stdout=writer, stderr=PIPE)
    os.close(writer)
    assert (done.stderr, done.returncode) == (b"", 1)
