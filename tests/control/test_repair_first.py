"""Repair waits for no request, and a chain gets back what a fault took from it."""

import pytest

from ncp_ryu.errors import Refusal
from tests.fake import invariants
from tests.fake.layouts import layout, request

MONITOR, FIREWALL = {"type": "monitor"}, {"type": "firewall"}


def arrives(net):
    h1, h2, *_ = net.endpoints.values()
    return net.trace(h1, h1.packet(h2)).outcome == "delivered"


def outage(net, old, new):
    """Seconds for which a cut on the chain's way costs it its packets."""
    net.cut(*net.between("s1", "s2"))
    began = net.now
    for _ in net.changing(30):
        if invariants.check_no_slip(net, old, new).outcome == "delivered":
            break
    return net.now - began


def slow_function(net):
    net.agents["e2"].hang()
    return request(functions=[MONITOR, {**FIREWALL, "cpu": 6}]), net.agents["e2"].resume


def slow_function_beside(net):
    net.agents["e1"].hang()
    return request(functions=[MONITOR, FIREWALL]), net.agents["e1"].resume


def slow_switch(net):
    net.connections["s5"].reading = False
    return request(functions=[MONITOR, {**FIREWALL, "cpu": 12}]), net.connections["s5"].resume


def slow_algorithm(net):
    return request(algorithm="ga"), lambda: None


def slow_search(net):
    return request(functions=[{"type": "nat", "params": {"address": "10.0.9.9"}}]), lambda: None


@pytest.mark.parametrize(
    "slow", [slow_function, slow_function_beside, slow_switch, slow_algorithm, slow_search]
)
def test_a_cut_during_a_slow_update_is_mended_at_once(build, slow):
    links = [(1, 2), (2, 3), (3, 4), (4, 1), (3, 5)]
    net = build(layout(links, [(2, 4), (4, 8), (5, 16)], [1, 3, 4]))
    net.call("chain.create", request())
    new, speed_up = slow(net)
    call = net.client.begin("chain.update", new)
    net.run(0.1)
    assert outage(net, request(), new) < 0.02
    assert call not in net.client.answers
    net.later(0.5, speed_up)
    for _ in net.changing(4):
        assert invariants.check_no_slip(net, request(), new).outcome == "delivered"
    (chain,) = invariants.check(net)
    assert net.client.answers[call]["result"] == chain
    assert [f["type"] for f in chain["functions"]] == [f["type"] for f in new["functions"]]
    assert not any(net.agents[name].calls["instance.stop"] for name in ("e2", "e3"))


@pytest.mark.parametrize("when", [0.1, 1], ids=["draining", "stopping"])
def test_a_cut_while_the_old_version_goes_is_mended_at_once(net, when):
    old, new = request(functions=[MONITOR, {**FIREWALL, "cpu": 6}]), request()
    net.call("chain.create", old)
    net.agents["e2"].hang()
    call = net.client.begin("chain.update", new)
    net.run(when)
    assert outage(net, old, new) < 0.02
    net.agents["e2"].resume()
    assert "result" in net.client.wait(call)
    net.run(1)
    assert [chain["state"] for chain in invariants.check(net)] == ["active"]


@pytest.mark.parametrize("lost", ["e2", "h2"])
def test_a_chain_that_is_down_can_be_told_to_bypass_and_back(net, lost):
    net.call("chain.create", request(cpus=[6]))
    net.cut(*net.between(lost))
    net.run(4)
    for on_failure in ("bypass", "drop", "bypass"):
        chain = net.call("chain.update", request(cpus=[6], on_failure=on_failure))
        assert (chain["state"], chain["request"]["on_failure"]) == ("down", on_failure)
        assert arrives(net) == (on_failure == "bypass" and lost == "e2")
    with pytest.raises(Refusal):
        net.call("chain.update", request(cpus=[7]))
    net.kill()
    net.restore(*net.between(lost))
    net.start()
    net.run(3)
    (chain,) = invariants.check(net)
    assert (chain["state"], chain["request"]["on_failure"]) == ("active", "bypass")


@pytest.fixture
def few_meters(build, square):
    """s1 has twelve meters for chains, and twelve chains use them."""
    net = build(square, switches={"s1": {"max_meters": 32}})
    for number in range(12):
        wanted = request(f"c{number}", cpus=[0.1], bandwidth=1, match={"dscp": number})
        assert net.call("chain.create", wanted)["enforced"]
    return net


def test_a_repair_keeps_the_meters(few_meters):
    net = few_meters
    net.cut(*net.between("s1", "s2"))
    net.run(0.2)
    assert [chain["enforced"] for chain in invariants.check(net)] == [True] * 12


def test_a_chain_gets_a_meter_as_soon_as_one_is_free_and_loses_nothing_by_it(few_meters):
    net, late = few_meters, request("late", priority=1, match={"dscp": 63})
    assert not net.call("chain.create", late)["enforced"]
    net.call("events.subscribe")
    net.client.begin("chain.delete", {"name": "c0"})
    for _ in net.changing(0.5):
        assert invariants.check_no_slip(net, late).outcome == "delivered"
    assert all(chain["enforced"] for chain in invariants.check(net))
    assert [event["type"] for event in net.client.events] == ["chain.deleted"]
