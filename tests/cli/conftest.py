"""A mock controller that gives prepared answers, and `ncp` pointed at it."""

import json
import shlex
import socketserver
import tempfile
import threading

import pytest
from click.testing import CliRunner

from ncp_ryu import Refusal
from ncp_ryu.cli import main


class Handler(socketserver.StreamRequestHandler):
    def handle(self):
        for line in self.rfile:
            call = json.loads(line)
            self.server.calls.append((call["method"], call.get("params")))
            answer = self.server.answers[call["method"]]
            if isinstance(answer, Refusal):
                error = {
                    "code": -32000,
                    "message": answer.message,
                    "data": {"reason": answer.reason},
                }
                self.send(id=call["id"], error=error)
            else:
                self.send(id=call["id"], result=answer)
            for event in self.server.events:
                self.send(method="event", params=event)

    def send(self, **message):
        self.wfile.write(json.dumps({"jsonrpc": "2.0", **message}).encode() + b"\n")


@pytest.fixture
def controller(monkeypatch):
    """Set `answers[method]` to a result or a Refusal; `calls` lists what was asked."""
    with (
        tempfile.TemporaryDirectory() as folder,  # tmp_path can be too long for a socket
        socketserver.UnixStreamServer(f"{folder}/ncp.sock", Handler) as server,
    ):
        server.answers, server.events, server.calls = {}, [], []
        monkeypatch.setenv("NCP_SOCKET", f"unix:{server.server_address}")
        monkeypatch.delenv("NCP_TOKEN", raising=False)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def ncp(controller, tmp_path, monkeypatch):
    """Runs a command line in an empty folder, and returns Click's result."""
    monkeypatch.chdir(tmp_path)
    # Before 8.2, Click mixes the two streams unless told not to.
    runner = CliRunner(mix_stderr=False) if hasattr(CliRunner(), "mix_stderr") else CliRunner()
    return lambda line, stdin=None: runner.invoke(
        main, shlex.split(line), input=stdin, catch_exceptions=False
    )
