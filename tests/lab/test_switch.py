"""`ncp switch` and `ncp doctor` on real bridges."""

import json
import shlex

import pytest
from click.testing import CliRunner

from ncp_ryu.cli import main
from ncp_ryu.lab import ovs
from ncp_ryu.lab.process import run, wait_for
from ncp_ryu.topologies.networks import ComputeHost, Endpoint, Layout
from tests.lab.tools import assert_stopped, function, request

pytestmark = pytest.mark.lab

LAYOUT = Layout(("s1",), (), (ComputeHost("e1", "s1", 1),), (Endpoint(1, "s1"), Endpoint(2, "s1")))
OURS, ABSENT = "tcp:127.0.0.1:6653", "tcp:[::1]:6654"
ODD = 'a;"$(id)'


def ncp(line):
    return CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)


def vsctl(line):
    return run("ovs-vsctl", *shlex.split(line)).strip()


def settings():
    bridges = vsctl("--columns=name,fail_mode,protocols,other_config,controller list Bridge")
    return bridges, vsctl("--columns=_uuid,target,max_backoff list Controller")


def wrong(line):
    result = ncp(f"switch {line} --check --json")
    faults = [fault["setting"] for fault in json.loads(result.stdout)["faults"]]
    assert result.exit_code == bool(faults)
    return faults


@pytest.fixture
def spare(lab):
    """The quoted name of a new stock bridge. A shell would make something else of it."""
    name = shlex.quote(ODD)
    kind = vsctl("get Bridge s1 datapath_type")
    vsctl(f"add-br {name} -- set Bridge {name} datapath_type={kind}")
    yield name
    vsctl(f"del-br {name}")


def test_a_bridge_in_use_keeps_its_rules_and_its_connection(lab):
    vsctl("del-fail-mode s1 -- remove Bridge s1 other_config disable-in-band")
    vsctl("set-controller s1 tcp:127.0.0.1 ptcp:6700:127.0.0.1")  # the port may be left out
    wait_for(lambda: "tcp:127.0.0.1: connected" in lab.vswitchd.log(), "the new connection")
    ovs.ofctl("add-flow", "s1", "table=9,actions=drop")  # the controller would not put it back
    before, known = settings(), len(lab.vswitchd.log())

    assert wrong(f"s1 --controller {OURS}") == ["fail mode", "in-band control", "back-off"]
    assert settings() == before
    assert ncp(f"switch s1 --controller {OURS}").stdout.count("Mended") == 3
    after = settings()
    assert ncp(f"switch s1 --controller {OURS}").stdout == "s1 is set up rightly.\n"
    assert settings() == after
    assert ncp(f"switch s1 --controller {ABSENT} --controller {OURS}").exit_code == 0
    assert wrong(f"s1 --controller {OURS}") == ["controller"]
    assert ncp(f"switch s1 --controller {OURS}").exit_code == 0
    assert (settings(), wrong("s1")) == (after, [])

    assert vsctl("get Bridge s1 fail_mode other_config:disable-in-band") == 'secure\n"true"'
    assert "ptcp:6700" in vsctl("get-controller s1")
    assert "table=9, actions=drop" in ovs.flows("s1")
    assert "tcp:127.0.0.1:" not in lab.vswitchd.log()[known:]


def test_without_its_controller_a_bridge_calls_every_second_and_keeps_its_chains(lab):
    vsctl(f"set-controller s1 {ABSENT}")
    known = len(lab.vswitchd.log())
    assert ncp(f"switch s1 --controller {OURS}").exit_code == 0
    wait_for(lambda: f"{OURS}: connected" in lab.vswitchd.log()[known:], "the new connection")
    assert ncp("switch s1").exit_code == 0  # as its note asks, if the controller was slow
    lab.wait_until_ready()
    assert lab.net.pingAll(timeout=5) == 0
    with lab.client() as client:
        client.create(request("wall", "h1", "h2", functions=[function("firewall", default="drop")]))
    lab.controller.kill()
    try:
        wait_for(lambda: f"{OURS}: connection failed" in lab.vswitchd.log()[known:], "a call")
        assert f"{OURS}: waiting" not in lab.vswitchd.log()[known:], "its pause would grow"
        assert assert_stopped(lab, "h1", "h2") == ["s1", "e1"]
    finally:
        lab.start_controller()


def test_a_new_bridge_and_the_doctor(lab, spare):
    def doctor():
        result = ncp("doctor --json")
        checks = [c for c in json.loads(result.stdout)["checks"] if c["name"] == f"bridge {ODD}"]
        return result.exit_code, checks

    assert ncp("switch s1").exit_code == 0
    assert doctor() == (0, [])
    assert wrong(spare) == ["fail mode", "in-band control", "controller"]
    assert ncp(f"switch {spare}").exit_code == 2

    vsctl(f"set-controller {spare} {ABSENT} -- set Bridge {spare} protocols=OpenFlow10")
    status, checks = doctor()
    assert (status, len(checks)) == (1, 4)
    assert ncp("doctor").stdout.count("WRONG") == 4
    assert ncp(checks[0]["fix"].removeprefix("sudo ncp ")).exit_code == 0
    status, [check] = doctor()
    assert (status, check["ok"]) == (0, True)
    assert vsctl(f"get Bridge {spare} protocols") == "[OpenFlow10, OpenFlow13]"


def test_what_could_not_work_changes_nothing(lab, spare):
    run("ip", "address", "add", "10.9.0.1/24", "dev", ODD)
    run("ip", "link", "set", ODD, "up")
    before = settings()
    for line, status, words in (
        (f"{spare} --controller tcp:10.9.0.2:6653", 1, "a port of the bridge that it controls"),
        (f"{spare} --controller ssl:127.0.0.1:6653", 1, "set-ssl"),
        (f"s2 --controller {OURS}", 2, "no bridge 's2'; the nearest known is 's1'"),
        ("-- --all", 2, "no bridge '--all'"),
    ):
        result = ncp(f"switch {line}")
        assert (result.exit_code, words in result.output) == (status, True), result.output
    assert settings() == before
