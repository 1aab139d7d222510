"""The real `ryu-manager ncp_ryu.app`, on loopback and with no switches."""

import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from ncp_ryu import Client, NcpError
from ncp_ryu.lab import etcd
from ncp_ryu.lab.process import wait_for


def free_port():
    with socket.socket() as sock:
        sock.bind(("127.0.0.1", 0))
        return sock.getsockname()[1]


def private_etcd(folder, members, *flags):
    try:
        etcd.require()
    except NcpError as error:
        (pytest.fail if os.environ.get("CI", "").lower() == "true" else pytest.skip)(str(error))
    alone = ["--heartbeat-interval=10", "--election-timeout=100"] if members == 1 else []
    return etcd.Etcd(folder, members, [*alone, *flags])


class Manager:
    def __init__(self, folder, *flags, port=None, **environment):
        self.port = port or free_port()
        self.environment = {
            **{name: value for name, value in os.environ.items() if not name.startswith("NCP_")},
            "NCP_STATE_DIR": str(folder),
            "NCP_HTTP": "off",
            **environment,
        }
        self.address = self.environment.get("NCP_SOCKET", f"unix:{folder}/ncp.sock")
        self._log = tempfile.TemporaryFile("a+")  # noqa: SIM115
        command = [Path(sys.executable).with_name("ryu-manager"), "ncp_ryu.app"]
        command += ["--ofp-listen-host", "127.0.0.1", "--ofp-tcp-listen-port", str(self.port)]
        self.process = subprocess.Popen(
            [*command, *flags], env=self.environment, stdout=self._log, stderr=self._log
        )

    @property
    def log(self):
        self._log.seek(0)
        return self._log.read()

    def client(self):
        return Client(self.address, self.environment.get("NCP_TOKEN"), timeout=20)

    def ready(self):
        def answers():
            assert self.process.poll() is None, self.log
            try:
                with self.client() as client:
                    return client.chains() is not None
            except NcpError:
                return False

        wait_for(answers, "the controller to answer", 30)
        return self

    def failure(self):
        """Its exit status and what it said, which must hold no traceback."""
        status = self.process.wait(30)
        assert "Traceback" not in self.log
        assert "RuntimeWarning" not in self.log
        return status, self.log

    def end(self):
        self.process.kill()
        self.process.wait()
        self._log.close()


@pytest.fixture
def folder():
    with tempfile.TemporaryDirectory() as name:  # short enough for a Unix socket's path
        yield Path(name)


@pytest.fixture
def start(folder):
    started = []

    def start(*flags, state=None, **options):
        started.append(Manager(state or folder, *flags, **options))
        return started[-1]

    yield start
    for manager in started:
        manager.end()
