"""The ordinary rules of other apps lose to chains, keep all other packets, and are left alone."""

import sys
from contextlib import ExitStack, contextmanager

import pytest

from ncp_ryu.lab import faults, ovs
from ncp_ryu.lab.lab import FOLDER
from ncp_ryu.lab.process import Daemon, wait_for
from ncp_ryu.topologies.networks import ComputeHost, Endpoint, Layout, Link
from tests.lab.tools import (
    assert_ordinary,
    assert_steered,
    assert_stopped,
    foreign,
    function,
    request,
    rules,
    udp,
)

pytestmark = [pytest.mark.lab, pytest.mark.usefixtures("endpoints_known")]

# No loop, because these apps flood.
LAYOUT = Layout(
    switches=("s1", "s2", "s3"),
    links=(Link("s1", "s2"), Link("s2", "s3")),
    hosts=(ComputeHost("e2", "s2", 8),),
    endpoints=(Endpoint(1, "s1"), Endpoint(2, "s3"), Endpoint(3, "s1")),
)
SIMPLE_SWITCH = "ryu.app.simple_switch_13"


@contextmanager
def everywhere(rule):
    with ExitStack() as added:
        for switch in LAYOUT.switches:
            added.enter_context(faults.foreign_rules(switch, rule))
        yield


def assert_chains_win(lab):
    """A firewall that drops all holds, a monitor is crossed, and no foreign rule is touched."""
    before = foreign(lab)
    assert before
    wall = [function("firewall", default="drop")]
    with lab.client() as client, ExitStack() as undo:
        client.create(request("wall", "h1", "h3", functions=wall, match=udp(9000)))
        undo.callback(client.delete, "wall")
        watch = client.create(request("watch", "h1", "h2", 1, match=udp(9000), symmetric=True))
        undo.callback(client.delete, "watch")
        assert_steered(lab, watch, "h1", "h2")
        assert assert_stopped(lab, "h1", "h3") == ["s1", "s2", "e2"]
        assert [chain["state"] for chain in client.chains()] == ["active"] * 2
        assert_ordinary(lab, "h1", "h3", port=9001)
    assert foreign(lab) >= before


@pytest.mark.parametrize("priority", [32768, 60000], ids=["the default", "high"])
def test_normal_switching_gets_only_what_no_chain_matches(lab, priority):
    def taken():
        return "n_packets=0," not in ovs.ofctl("dump-flows", "s1", "table=0,udp,tp_dst=9001")

    counting = faults.foreign_rules("s1", f"priority={priority + 1},udp,tp_dst=9001,actions=normal")
    with everywhere(f"priority={priority},actions=normal"), counting:
        assert_chains_win(lab)
        wait_for(taken, "the foreign rule to count the packet that was in no chain")


def test_a_rule_in_the_very_place_of_one_of_ours_stays(lab):
    before = rules(lab)
    with everywhere("priority=1,actions=normal"):
        theirs = foreign(lab)
        # A switch that misses another rule of ours is read, and sent the whole difference.
        for switch in LAYOUT.switches:
            ovs.ofctl("del-flows", switch, "table=4")
        wait_for(lambda: all("table=4" in str(each) for each in lab.tables().values()), "repair")
        assert foreign(lab) == theirs
        assert_chains_win(lab)
    wait_for(lambda: rules(lab) == before, "our rule to return")


def let_it_learn(lab):
    """New neighbours speak until simple_switch_13 has a rule from h1 to h3."""
    pair = "dl_src=00:00:00:00:00:01,dl_dst=00:00:00:00:00:03"

    def learned():
        for number in (2, 3):
            lab.net[f"h{number}"].cmd("ip neighbour flush all; ping -c 1 -W 0.2 10.0.0.1")
        return any(pair in rule for rule in foreign(lab))

    wait_for(learned, "simple_switch_13 to learn")


def test_simple_switch_loses_whether_it_ran_first_or_runs_beside_us(lab, monkeypatch):
    launcher = [sys.executable, "-m", "ncp_ryu.openflow.launcher", "--ofp-listen-host", "127.0.0.1"]
    alone = Daemon("simple-switch", [*launcher, SIMPLE_SWITCH], FOLDER)
    ovs.call_every_second(lab.layout.switches)
    lab.controller.kill()
    for switch in LAYOUT.switches:
        ovs.ofctl("del-flows", switch)
    alone.start()
    try:
        let_it_learn(lab)
    finally:
        alone.kill()

    command = lab.controller.command
    for beside in ([SIMPLE_SWITCH], []):
        lab.controller.kill()
        monkeypatch.setattr(lab.controller, "command", [*command, *beside])
        lab.start_controller()
        lab.wait_until_ready()
        assert_chains_win(lab)
    assert f"instantiating app {SIMPLE_SWITCH}" in lab.controller.log()
    for switch in LAYOUT.switches:
        ovs.ofctl("del-flows", switch, "cookie=0/-1")
