"""`ncp controller`, and the `ryu-manager` behind it."""

import os
import signal
import subprocess
import sys
from unittest import mock

import pytest

LAUNCHER = [sys.executable, "-m", "ncp_ryu.openflow.launcher"]
BUSY_APP = """
import time
from ryu.base import app_manager
from ryu.lib import hub

class Busy(app_manager.RyuApp):
    def start(self):
        super().start()
        return hub.spawn(self.work)

    def work(self):
        print("working", flush=True)
        while True:
            {work}

    def close(self):
        print("closed", flush=True)
"""


def test_flags_become_settings_and_ryu_flags(ncp):
    with mock.patch.dict(os.environ), mock.patch("os.execv") as execv:
        ncp("controller --port 7000 --config c.yaml --state-dir d --log-file x ryu.app.ofctl_rest")
        assert (os.environ["NCP_CONFIG"], os.environ["NCP_STATE_DIR"]) == ("c.yaml", "d")
    line = " ".join(execv.call_args.args[1])
    assert line.startswith(" ".join(LAUNCHER) + " --app-lists ncp_ryu.app")
    assert "--ofp-listen-host 127.0.0.1 --wsapi-host 127.0.0.1 --ofp-tcp-listen-port 7000" in line
    assert line.endswith("--log-file x ryu.app.ofctl_rest")


@pytest.mark.parametrize(
    ("number", "work"),
    [(signal.SIGTERM, "time.sleep(1000)"), (signal.SIGINT, "sum(range(10**6)); time.sleep(0)")],
    ids=["idle", "busy"],
)
def test_a_signal_closes_the_apps_without_noise(tmp_path, number, work):
    app = tmp_path / "busy.py"
    app.write_text(BUSY_APP.replace("{work}", work))
    process = subprocess.Popen([*LAUNCHER, app], stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    try:
        assert process.stdout.readline() == b"working\n"
        process.send_signal(number)
        output, log = process.communicate(timeout=30)
    finally:
        process.kill()
    assert (output, process.returncode) == (b"closed\n", 0)
    assert [line.split()[0] for line in log.splitlines()] == [b"loading", b"instantiating"]


def test_an_unknown_app_is_a_clear_error():
    done = subprocess.run([*LAUNCHER, "no_such_app"], capture_output=True, text=True)
    assert done.returncode == 2
    assert done.stderr.splitlines()[1:] == ["ryu-manager: No module named 'no_such_app'"]
