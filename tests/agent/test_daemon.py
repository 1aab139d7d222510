"""The agent's dealings with the controller: hello, refusals and LLDP."""

import socket
from contextlib import suppress

import pytest

from ncp_ryu.errors import Refusal
from ncp_ryu.model import lldp
from tests.agent.bench import KEY, PATIENCE, run, spec, until

pytestmark = pytest.mark.lab


def test_hello_follows_auth_and_is_repeated_until_welcome(cold):
    cold.launch("--bandwidth", "1.5Gb/s", NCP_TOKEN="secret")
    cold.accept().refuse("auth", "busy")
    cold.accept().connection.sendall(b"HTTP/1.1 400 Bad Request\r\n")
    auth = cold.accept().expect("auth")
    assert auth["params"] == {"token": "secret"}
    cold.controller.send(id=auth["id"], result={})
    assert cold.controller.welcome() == {
        "name": "e1",
        "capacity": 0.3,
        "bandwidth": 1500,
        "types": ["monitor", "firewall", "nat", "dpi", "ratelimit"],
        "instances": [],
        "mtu": 1500,
    }


@pytest.mark.parametrize("reason", ["unauthorized", "invalid"])
def test_a_refusal_is_fatal(cold, reason):
    cold.launch()
    cold.accept().refuse("agent.hello", reason)
    assert cold.agent.wait(PATIENCE) == 1
    assert f"because {reason}" in cold.stderr()


def test_a_taken_name_is_tried_again_for_a_while(cold):
    cold.launch()
    cold.listener.settimeout(1)
    while cold.agent.poll() is None:
        with suppress(socket.timeout):
            cold.accept().refuse("agent.hello", "exists")
    assert cold.agent.returncode == 1
    assert len(cold.controllers) > 1
    assert "because exists" in cold.stderr()


def test_the_list_in_a_new_hello_is_true(bench):
    for number in range(1, 30):
        bench.controller.ask("instance.start", spec(number))
    until(bench.leftovers)
    bench.controller.close()
    listed = {bench.namespace(each["id"]) for each in bench.accept().welcome()["instances"]}
    assert listed == {path.name for path in bench.leftovers()}


def test_a_second_agent_on_the_interface_is_refused(bench):
    bench.chain(("monitor", {}))
    assert bench.launch().wait(PATIENCE) == 1
    assert f"another agent is already running on {bench.interface}" in bench.stderr()
    assert bench.passes(*bench.pair())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--interface", "nope0"], "there is no 'nope0'"),
        (["--interface", "lo"], "Ethernet"),
        (["--name", "a b"], "--name must be"),
        (["--capacity", "-1"], "--capacity must be"),
        (["--bandwidth", "fast"], "--bandwidth must be"),
        (["--catalogue", "absent.yaml"], "absent.yaml"),
    ],
)
def test_wrong_flags(cold, flags, message):
    assert cold.launch(*flags).wait(PATIENCE) == 2
    assert message in cold.stderr()


def test_bad_requests_are_answered(bench):
    for method, params, message in [
        ("instance.run", {}, "no method"),
        ("instance.start", [], "must be text"),
        ("instance.start", spec(1, lanes=[]), "lanes"),
        ("instance.start", spec(1 << 22), "waypoint number"),
        ("instance.start", spec(1, "sh"), "cannot run 'sh'; it has monitor"),
        ("instance.stop", {"id": "1"}, "waypoint number"),
        ("instance.stats", {}, "ids"),
        ("instance.log", {"id": 5}, "no instance 5"),
    ]:
        with pytest.raises(Refusal, match=message):
            bench.controller.call(method, params)


def test_lldp_asks_for_a_probe_and_answers_it(bench):
    def exchange(proof):
        with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire:
            wire.bind((bench.wire, lldp.ETHERTYPE))
            wire.settimeout(PATIENCE)
            assert lldp.parse(wire.recv(2048)) == lldp.echo(KEY, "e1", bench.interface)
            probe = lldp.build(b"\2" * 6, lldp.Lldp(lldp.PROBE, b"s1", b"1", proof))
            wire.send(probe[:17])
            wire.send(probe)
            answer = lldp.echo(KEY, "e1", bench.interface, proof)
            until(lambda: lldp.parse(wire.recv(2048)) == answer)

    exchange(b"first")
    run("ip", "link", "set", bench.interface, "down")
    run("ip", "link", "set", bench.interface, "up")
    exchange(b"second")
