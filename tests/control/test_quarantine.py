"""Create, update and repair all go round a host or a switch that fails them."""

import pytest

from ncp_ryu.errors import Refusal
from tests.fake import invariants
from tests.fake.flows import Flow
from tests.fake.layouts import layout, request


def avoided(net):
    return [(part["kind"], part["name"]) for part in net.call("network.get")["avoided"]]


def hosts(chain):
    return [function["host"] for function in chain["functions"]]


def starts(net, name):
    return net.agents[name].calls["instance.start"]


def fill_table(net, name):
    net.switches[name].rejects = lambda item: isinstance(item, Flow)


def test_a_create_goes_to_another_host_and_later_ones_keep_off_for_a_while(net):
    net.agents["e1"].refuses = lambda spec: True
    assert hosts(net.call("chain.create", request())) == ["e2"]
    [shown] = net.call("network.get")["avoided"]
    assert (shown["name"], shown["seconds"]) == ("e1", 30)
    assert "it would not start" in shown["reason"]
    assert hosts(net.call("chain.create", request("other", 2, 1))) == ["e2"]
    assert starts(net, "e1") == 1
    invariants.check(net)
    net.run(31)
    assert avoided(net) == []
    net.call("chain.create", request("third", 3, 1))
    assert net.call("network.get")["avoided"][0]["seconds"] == 60


def test_an_avoided_host_is_a_last_resort_and_a_new_agent_is_forgiven(net):
    net.agents["e1"].refuses = lambda spec: spec["chain"] == "web"
    net.call("chain.create", request(cpus=[4]))
    net.call("chain.create", request("fills", 3, 1, [4]))
    assert hosts(net.call("chain.create", request("last", 2, 1))) == ["e1"]
    assert avoided(net) == [("host", "e1")]
    net.kill_agent("e1")
    net.connect("e1")
    net.run(1)
    assert avoided(net) == []


def test_a_function_that_starts_nowhere_is_no_hosts_fault(net):
    before = net.snapshot()
    for agent in net.agents.values():
        agent.refuses = lambda spec: True
    with pytest.raises(Refusal, match="did not start"):
        net.call("chain.create", request())
    assert (starts(net, "e1"), starts(net, "e2"), net.snapshot()) == (1, 1, before)


def test_more_sick_hosts_than_one_request_tries_are_got_past_by_the_next(build):
    net = build(layout([], [(1, n) for n in range(1, 11)], [1, 1]))
    for name, agent in net.agents.items():
        agent.refuses = lambda spec, name=name: name != "e10"
    with pytest.raises(Refusal, match="did not start"):
        net.call("chain.create", request())
    assert hosts(net.call("chain.create", request())) == ["e10"]


def test_a_hung_host_is_got_past_too(net):
    net.agents["e1"].hang()
    assert hosts(net.call("chain.create", request())) == ["e2"]


def test_an_update_keeps_what_runs_on_a_host_that_starts_nothing_new(net):
    net.call("chain.create", request())
    (instance,) = net.agents["e1"].instances.values()
    net.agents["e1"].refuses = lambda spec: spec["type"] == "firewall"
    longer = request(functions=[{"type": "monitor"}, {"type": "firewall"}])
    assert hosts(net.call("chain.update", longer)) == ["e1", "e2"]
    assert list(net.agents["e1"].instances.values()) == [instance]
    invariants.check(net)


@pytest.fixture
def three_ways(build):
    """From s1 to s5 by s2, s3 or s4."""
    return build(layout([(end, n) for n in (2, 3, 4) for end in (1, 5)], [(1, 8)], [1, 5]))


@pytest.mark.parametrize("how", ["create", "update", "repair"])
def test_a_switch_with_a_full_table_is_gone_round(three_ways, how):
    net, full, free = three_ways, *(("s3", "s4") if how == "repair" else ("s2", "s3"))
    if how != "create":
        net.call("chain.create", request())
    fill_table(net, full)
    if how == "repair":
        net.cut(*net.between("s1", "s2"))
        net.run(0.2)
    else:
        net.call(f"chain.{how}", request(bandwidth=20))
    (chain,) = invariants.check(net)
    assert (chain["state"], chain["legs"][1]["path"]) == ("active", ["s1", free, "s5"])
    assert avoided(net) == [("switch", full)]
    assert starts(net, "e1") == 1 + (how == "create")


def test_a_chain_with_only_full_switches_left_rests_between_attempts(three_ways):
    net = three_ways
    net.call("chain.create", request())
    for name in ("s3", "s4"):
        fill_table(net, name)
    net.cut(*net.between("s1", "s2"))
    net.run(2)
    before = starts(net, "e1")
    net.run(10)
    assert "OFPFMFC_TABLE_FULL" in net.call("chain.get", {"name": "web"})["reason"]
    assert starts(net, "e1") - before <= 6
    net.switches["s4"].rejects = lambda item: False
    net.run(6)
    assert [chain["state"] for chain in invariants.check(net)] == ["active"]
