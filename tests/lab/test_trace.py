"""A trace tells where a real probe went, also when the chain is broken behind our back."""

import os
import select
import socket
import subprocess
import sys

import pytest

from ncp_ryu.lab import faults, isolation
from ncp_ryu.lab.process import run
from ncp_ryu.lab.stream import Stream
from ncp_ryu.topologies.networks import ComputeHost, Endpoint, Layout, Link
from tests.lab.tools import function, holdings, request, udp, wait_for_state

pytestmark = [pytest.mark.lab, pytest.mark.usefixtures("endpoints_known")]

LAYOUT = Layout(
    switches=("s1", "s2", "s3"),
    links=(Link("s1", "s2", 100), Link("s2", "s3", 100)),
    hosts=(ComputeHost("e1", "s1", 4), ComputeHost("e3", "s3", 6)),
    endpoints=(Endpoint(1, "s1"), Endpoint(2, "s3")),
)
WALL = function("firewall", rules=[{"action": "drop", "destination_port": 23}])
FUNCTIONS = [function("monitor"), WALL, function("monitor", 5)]
WHOLE = "s1 monitor firewall s1 s2 s3 monitor s3"


def way(result):
    return " ".join(hop.get("switch") or hop["function"] for hop in result["hops"])


def foreign_rule(switch, match, actions):
    return faults.foreign_rules(switch, f"priority=65535,{match},actions={actions}")


@pytest.mark.parametrize("protocol", [None, "tcp", "udp", "icmp", "sctp", 47, 136])
@pytest.mark.parametrize("prefix", ["10.0.0.", "fd00::"])
def test_a_sound_chain_is_seen_whole_and_left_as_it_was(lab, client, protocol, prefix):
    functions = [
        function("nat", address=prefix + "99"),
        WALL,
        function("dpi", 5, patterns=["x" * 9]),
    ]
    asked = request("web", "h1", "h2", functions=functions, match={"protocol": protocol})
    client.create({**asked, "source": prefix + "1", "destination": prefix + "2"})
    before = holdings(lab)
    result = client.trace("web")
    assert (result["ok"], result["reason"]) == (True, None)
    assert way(result) == "s1 nat firewall s1 s2 s3 dpi s3"
    assert holdings(lab) == before


def test_it_names_the_function_that_drops_even_amid_other_traffic(lab, client):
    client.create(request("web", "h1", "h2", functions=FUNCTIONS))
    with Stream(lab, "h1", "h2") as passing, Stream(lab, "h1", "h2", port=23):
        assert way(client.trace("web")) == WHOLE
        result = client.trace("web", {"destination_port": 23})
    assert (result["ok"], result["dropped_by"], way(result)) == (False, 2, "s1 monitor firewall")
    assert result["reason"] == "function 2 (firewall) on e1 dropped the probe"
    assert passing.lost == 0


DROPS = [
    ("s1", "table=2,udp", "s1", "last seen at s1, and did not reach function 1 (monitor)"),
    ("s2", "table=1,udp", "s1 monitor firewall s1 s2", "last seen at s2, and did not reach s3"),
    ("s2", "table=0,udp", "s1 monitor firewall s1", "last seen at s1, and did not reach s2"),
    ("s3", "table=1,udp,in_port=2", WHOLE, "stopped in s3: another rule took it"),
]


def test_a_foreign_rule_that_drops_is_found(lab, client):
    client.create(request("web", "h1", "h2", functions=FUNCTIONS))
    for switch, match, seen, words in DROPS:
        with foreign_rule(switch, match, "drop"):
            result = client.trace("web")
            wait_for_state(client, "web", "pending")
        assert (result["ok"], result["dropped_by"], way(result)) == (False, None, seen)
        assert words in result["reason"]
        assert client.trace("web")["ok"]
    wait_for_state(client, "web")


def test_a_function_that_was_tampered_with_is_found(lab, client):
    client.create(request("web", "h1", "h2", 1))
    [namespace] = os.listdir("/run/netns")
    table = (
        "add table inet x; add chain inet x y { type filter hook forward priority 0; policy drop; }"
    )
    run("mnexec", "-a", lab.net["e1"].pid, "ip", "netns", "exec", namespace, "nft", table)
    assert client.trace("web")["dropped_by"] == 1


def test_no_application_gets_the_probe_even_if_it_goes_around_the_chain(lab, client):
    client.create(request("web", "h1", "h2", functions=FUNCTIONS, match=udp(9000)))
    client.create(request("gre", "h1", "h2", 0.5, match={"protocol": 47}))
    with isolation.network_of(lab.net["h2"].pid):
        raw = socket.socket(socket.AF_INET, socket.SOCK_RAW, 47)
    with raw, lab.open_socket("h2") as server:
        server.bind(("", 9000))
        assert client.trace("web")["ok"]
        assert client.trace("gre")["ok"]
        around = ("table=2,udp", "goto_table:3")
        with foreign_rule("s1", *around), foreign_rule("s3", *around):
            assert way(client.trace("web")) == "s1"
            with lab.open_socket("h1") as sender:
                sender.sendto(b"after the probes", ("10.0.0.2", 9000))
            server.settimeout(10)
            assert server.recv(100) == b"after the probes"
            wait_for_state(client, "web", "pending")
        assert not select.select([server, raw], [], [], 0)[0]
    wait_for_state(client, "web")


def test_the_command_prints_the_way_and_fails_when_the_probe_stops(lab, client):
    client.create(request("web", "h1", "h2", functions=FUNCTIONS))
    command = [sys.executable, "-m", "ncp_ryu", "chain", "trace", "web"]
    assert "OK: it crossed the whole chain" in run(*command)
    stopped = subprocess.run([*command, "--destination-port", "23"], capture_output=True, text=True)
    assert stopped.returncode == 1
    assert "Stopped: function 2 (firewall) on e1 dropped the probe." in stopped.stdout
