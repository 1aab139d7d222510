"""Catalogue programs under a real agent."""

import json
import os
import signal
import socket
from pathlib import Path

import pytest

from ncp_ryu.errors import Refusal
from tests.agent.bench import listing, lossless, run, spec, until

pytestmark = pytest.mark.lab
EXAMPLE = Path(__file__).parents[2] / "scripts/functions/catalogue.yaml"
# Ready whenever the file `go` exists.
PATIENT = "echo pid $$; until [ -e go ]; do sleep 0.02; done; echo ready; exec sleep 600"


def boot(bench, script, **fields):
    catalogue = bench.folder / "catalogue.json"
    entries = {"Mine": {"command": ["sh", "-c", script], **fields}, "absent": ["./absent"]}
    catalogue.write_text(json.dumps(entries))
    return bench.boot("--catalogue", catalogue)


def log(bench):
    return bench.controller.call("instance.log", {"id": 1})["log"]


def pid(bench):
    return int(log(bench).rpartition("pid ")[2].split()[0])


def is_gone(number):
    return not Path(f"/proc/{number}/ns/net").exists()


def test_the_example_remarks_packets(cold):
    assert "remark" in cold.boot("--catalogue", EXAMPLE)["types"]
    with pytest.raises(Refusal, match=r"status 1; its last output: dscp must be .* not 'x'"):
        cold.chain(("remark", {"dscp": "x"}))
    assert cold.leftovers() == []
    cold.chain(("remark", {"dscp": 10}))
    client, server = cold.pair()
    server.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
    client.send(b"hello")
    assert server.recvmsg(10, 100)[1][0][2] == bytes([10 << 2])
    assert cold.stats().items() >= {"packets": 1, "bytes": 33, "dropped": 0}.items()
    assert "DSCP 10" in log(cold)


def test_a_silent_program_gets_its_params_but_no_secret(cold):
    hello = boot(cold, 'cat "$NCP_PARAMS_FILE"; echo; env; setsid sleep 600 & echo pid $!; wait')
    assert hello["types"][5:] == ["mine"]
    params = {"text": "'; $(reboot)\n"}
    cold.chain(("mine", params))
    assert cold.passes(*cold.pair())
    child = until(lambda: "pid " in log(cold) and pid(cold))
    assert json.loads(log(cold).splitlines()[0]) == params
    assert "NCP_CHAIN=web" in log(cold)
    assert "NCP_SOCKET" not in log(cold)
    cold.controller.call("instance.stop", {"id": 1})
    assert is_gone(child)


def test_nothing_passes_until_a_program_that_exited_is_ready_again(cold):
    go = cold.folder / "go"
    go.touch()
    boot(cold, PATIENT, ready="ready", timeout=20)
    cold.chain(("mine", {}))
    go.unlink()
    os.kill(pid(cold), signal.SIGKILL)
    assert cold.event() == {"id": 1, "state": "restarting", "message": "sh was killed by signal 9"}
    assert not cold.passes(*cold.pair(4))
    assert not cold.passes(*cold.pair(6))
    go.touch()
    assert cold.event()["state"] == "running"
    assert cold.passes(*cold.pair(4))
    assert cold.passes(*cold.pair(6))


def test_a_crash_loop_fails_and_keeps_its_log(cold):
    boot(cold, "echo ready; sleep 0.1; echo oops; exit 3", ready="ready")
    cold.chain(("mine", {}))
    while (event := cold.event())["state"] != "failed":
        pass
    assert "status 3; gave up" in event["message"]
    assert log(cold).count("oops") == 5


def test_a_program_that_is_never_ready_is_refused(cold):
    boot(cold, "sleep 600", ready="ready", timeout=0.2)
    with pytest.raises(Refusal, match="did not print 'ready' within"):
        cold.chain(("mine", {}))
    assert cold.leftovers() == []


def test_the_log_is_bounded(cold):
    boot(cold, "yes | head -c 3000000; echo ready; sleep 600", ready="ready")
    cold.chain(("mine", {}))
    assert len(log(cold)) == 64 << 10
    assert log(cold).endswith("ready\n")
    assert Path("/run/ncp-ryu", cold.namespace(), "log").stat().st_size <= 128 << 10


def test_a_program_outlives_its_agent(cold):
    (cold.folder / "go").touch()
    boot(cold, PATIENT, ready="ready")
    (wanted,) = cold.chain(("mine", {}))
    first = pid(cold)
    with lossless(*cold.pair()):
        cold.agent.kill()
        cold.agent.wait()
        assert boot(cold, PATIENT, ready="ready")["instances"] == [listing(wanted)]
    assert pid(cold) == first
    cold.agent.terminate()
    cold.agent.wait()
    assert is_gone(first)


def test_a_program_ends_with_its_namespace_even_with_no_agent(cold):
    (cold.folder / "go").touch()
    boot(cold, PATIENT, ready="ready")
    cold.controller.call("instance.start", spec(1, "mine"))
    first = pid(cold)
    cold.agent.kill()
    cold.agent.wait()
    run("ip", "netns", "delete", cold.namespace())
    until(lambda: is_gone(first))
    assert cold.boot()["instances"] == []


def test_a_slow_start_does_not_hold_up_the_next_controller(cold):
    boot(cold, PATIENT, ready="ready")
    cold.controller.ask("instance.start", spec(1, "mine"))
    until(cold.leftovers)
    cold.controller.close()
    unfinished = {"id": 1, "state": "restarting", "fingerprint": ""}
    assert cold.accept().welcome()["instances"] == [unfinished]
    assert cold.controller.call("instance.start", spec(2)) == {}
    stopped = cold.controller.ask("instance.stop", {"id": 1})
    (cold.folder / "go").touch()
    assert stopped.result(15) == {}
    assert {path.name for path in cold.leftovers()} == {cold.namespace(2)}
