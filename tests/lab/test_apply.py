"""`ncp chain apply` on real switches."""

import json
import subprocess
import sys

import pytest

from ncp_ryu.topologies.networks import ComputeHost, Endpoint, Layout, Link
from tests.lab.tools import assert_ordinary, assert_steered, function, request

pytestmark = [pytest.mark.lab, pytest.mark.usefixtures("endpoints_known")]

LAYOUT = Layout(
    switches=("s1", "s2"),
    links=(Link("s1", "s2", 100),),
    hosts=(ComputeHost("e1", "s1", 8),),
    endpoints=(Endpoint(1, "s1"), Endpoint(2, "s2"), Endpoint(3, "s2")),
)


def apply(chains, *flags, status=0):
    command = [sys.executable, "-m", "ncp_ryu", "chain", "apply", "-", "--json", *flags]
    done = subprocess.run(command, input=json.dumps(chains), capture_output=True, text=True)
    assert done.returncode == status, done.stdout + done.stderr
    return {c["name"]: f"{c['action']} {c['outcome']}" for c in json.loads(done.stdout)["chains"]}


def test_packets_follow_the_file(lab, client):
    a = request("a", "h1", "h2", 1, bandwidth=20)
    b = request("b", "h1", "h3", 1, bandwidth="70 Mb/s")
    assert apply([a, b]) == {"a": "create done", "b": "create done"}
    assert apply([a, b]) == {"a": "keep done", "b": "keep done"}

    # `a` can grow only once `b`, which comes later, has shrunk.
    a = {**a, "bandwidth": 60, "functions": [function("firewall"), function("monitor")]}
    b = {**b, "bandwidth": 10}
    before = client.chains()
    assert apply([a, b], "--dry-run") == {"a": "update planned", "b": "update planned"}
    assert client.chains() == before
    assert apply([a, b]) == {"a": "update done", "b": "update done"}
    assert_steered(lab, client.get("a"), "h1", "h2")

    # `c` takes over the match of `b`, and `a` asks for too much.
    outcomes = apply([{**b, "name": "c"}, {**a, "bandwidth": 500}], status=1)
    assert outcomes == {"b": "delete done", "a": "update refused", "c": "create done"}
    assert client.get("a")["request"]["bandwidth"] == 60
    assert_steered(lab, client.get("a"), "h1", "h2")
    assert_steered(lab, client.get("c"), "h1", "h3")

    assert apply([]) == {"a": "delete done", "c": "delete done"}
    assert_ordinary(lab, "h1", "h2")
    assert not lab.instances()
