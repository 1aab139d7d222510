"""A large network is slow to come back and to be read. Here one slow switch stands for the rest."""

import pytest

from ncp_ryu.control.reconcile import flows
from tests.fake import invariants
from tests.fake.layouts import layout, request

WEB = request(symmetric=True)


@pytest.fixture
def net(build, monkeypatch):
    """A ring of s1 to s4, with the chain on s1, s2 and s3. s5 hangs off s4."""
    monkeypatch.setattr(flows, "READERS", 1)
    net = build(layout([(1, 2), (2, 3), (3, 4), (4, 1), (4, 5)], [(1, 8)], [1, 3, 4]))
    assert net.call("chain.create", WEB)["legs"][1]["path"] == ["s1", "s2", "s3"]
    net.run(0.5)
    net.kill()
    return net


def restart_behind_a_slow_switch(net):
    """s5 is being read for the next two seconds, and all others wait for that."""
    others = [name for name in (*net.switches, *net.agents) if name != "s5"]
    net.start(without=others)
    net.connections["s5"].lag = 2
    net.until(lambda: not net.controller.flows.readers.free)
    for name in others:
        net.connect(name)
    net.run(0.5)


def web(net):
    return net.call("chain.get", {"name": "web"})


def test_no_chain_is_active_before_its_switches_are_read_and_nothing_is_sent(net):
    before = net.changes
    restart_behind_a_slow_switch(net)
    assert web(net)["reason"] == "the rules of switch s1 are being checked"
    net.run(5)
    assert [chain["state"] for chain in invariants.check(net)] == ["active"]
    assert net.changes == before


@pytest.mark.parametrize("while_away", [False, True])
def test_a_repair_does_not_wait_for_the_reading(net, while_away):
    if while_away:
        net.cut(*net.between("s2", "s3"))
    restart_behind_a_slow_switch(net)
    if not while_away:
        net.cut(*net.between("s2", "s3"))
    net.run(0.5)
    assert net.controller.flows.unread == set(net.switches)
    assert web(net)["legs"][1]["path"] == ["s1", "s4", "s3"]
    assert invariants.check_no_slip(net, WEB).switches == ["s1", "s1", "s4", "s3"]
    net.run(5)
    assert [chain["state"] for chain in invariants.check(net)] == ["active"]


def test_a_switch_that_lost_its_rules_is_not_used_until_it_has_them(net):
    net.switches["s2"].wipe()
    restart_behind_a_slow_switch(net)
    assert [s["name"] for s in net.call("network.get")["switches"]] == ["s1", "s3", "s4"]
    net.run(5)
    assert [chain["state"] for chain in invariants.check(net)] == ["active"]


def test_a_rule_changed_meanwhile_is_found_by_the_reading(net):
    switch = net.switches["s2"]
    before = switch.contents()
    switch.delete(next(flow for flow in switch.flows(1) if "eth_dst" in flow.match), reason=None)
    foreign = switch.add_foreign(7, 1)
    restart_behind_a_slow_switch(net)
    net.run(5)
    assert web(net)["state"] == "active"
    switch.delete(foreign)
    assert switch.contents() == before


def test_a_new_chain_is_answered_once_its_switches_are_read(net):
    restart_behind_a_slow_switch(net)
    assert net.call("chain.create", request("new", 3, 2))["state"] == "active"


@pytest.mark.parametrize("late", ["e1", "s3"])
def test_a_request_waits_for_what_has_still_to_reconnect(net, late):
    net.start(without=[late])
    net.later(3, lambda: net.connect(late))
    assert net.call("chain.create", request("new", 3, 2))["state"] == "active"


def test_nobody_is_given_up_while_others_keep_returning(net):
    before = net.changes
    net.start(without=["s2", "s3", "s5"])
    for delay, name in ((11, "s5"), (15, "s3"), (19, "s2")):
        net.later(delay, lambda name=name: net.connect(name))
    net.run(21)
    assert web(net)["state"] == "active"
    assert net.changes == before
