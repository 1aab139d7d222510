"""A chain is made whole or not at all, and leaves nothing behind."""

import random
from itertools import count, islice

import pytest

from ncp_ryu.control.reconcile import forwarding
from ncp_ryu.errors import Refusal
from tests.fake import invariants
from tests.fake.flows import Flow
from tests.fake.layouts import generated, layout, random_request, request
from tests.fake.switch import Meter

WEB = request(cpus=[4, 4], symmetric=True)
"""On the square, this takes both hosts and crosses every switch."""


def refusal_of(net, params):
    with pytest.raises(Refusal) as caught:
        net.call("chain.create", params)
    return caught.value


@pytest.mark.parametrize("seed", range(5))
def test_a_chain_works_at_the_step_of_its_answer(build, square, seed):
    net = build(square, seed=seed)
    chain = net.call("chain.create", WEB)
    assert chain["state"] == "active"
    invariants.check_steering(net, chain)


@pytest.mark.parametrize("slow", ["s1", "s2", "s3", "s4", "e1", "e2"])
def test_the_answer_waits_for_every_switch_and_function(net, slow):
    h1, h2, _ = net.endpoints.values()
    assert slow in invariants.expected_hops(net.call("chain.plan", WEB))
    net.connections[slow].reading = False
    call = net.client.begin("chain.create", WEB)
    net.run(2)
    assert call not in net.client.answers
    assert net.call("chain.get", {"name": "web"})["state"] == "pending"
    assert not net.trace(h1, h1.packet(h2)).functions
    net.connections[slow].resume()
    assert net.client.wait(call)["result"]["state"] == "active"
    invariants.check(net)


@pytest.mark.parametrize("end", [0, -1])
def test_the_answer_waits_for_a_switch_that_stalls_while_its_cache_is_waited_for(
    build, square, end
):
    net = build(square, config={"cache_lag": 400})
    h1, h2, _ = net.endpoints.values()
    stalled = net.connections[invariants.expected_hops(net.call("chain.plan", WEB))[end]]
    call = net.client.begin("chain.create", WEB)
    net.until(lambda: net.trace(h1, h1.packet(h2)).functions)
    net.run(0.2)
    stalled.reading = False
    net.run(1)
    assert call not in net.client.answers
    stalled.resume()
    assert net.client.wait(call)["result"]["state"] == "active"


def test_a_rejection_of_any_one_rule_or_meter_undoes_everything(net):
    net.call("chain.create", request("bystander", 2, 3, [0.5]))
    web = {
        **request(cpus=[3.5, 4], match={"protocol": "tcp", "destination_port": 80}),
        "symmetric": True,
    }
    before = net.snapshot()
    offered = []

    def rejects(item):
        is_for_a_port = isinstance(item, Meter) and item.id < 100_100
        offered.extend([] if is_for_a_port else [item])
        return not is_for_a_port and len(offered) >= victim

    for switch in net.switches.values():
        switch.rejects = rejects
    for victim in range(1, 100):
        offered.clear()
        answer = net.client.wait(net.client.begin("chain.create", web))
        if len(offered) < victim:
            break
        assert answer["error"]["data"]["reason"] == "switch_error", offered[victim - 1]
        assert net.snapshot() == before, offered[victim - 1]
    assert victim > 15
    assert answer["result"]["state"] == "active"
    invariants.check(net)


def test_a_rejection_names_the_switch_and_its_error(net):
    net.switches["s1"].rejects = lambda item: isinstance(item, Flow)
    assert "s1 rejected a rule for table 1 with OFPFMFC_TABLE_FULL" in refusal_of(net, WEB).message


@pytest.mark.parametrize("lag", [0.005, 0.015, 0.025, 0.035, 0.045])
def test_a_rejection_stands_while_the_rule_is_tried_again(net, lag):
    net.switches["s1"].rejects = lambda item: getattr(item, "table", None) == 2
    net.connections["s1"].lag, net.connections["s3"].lag = 0.01, lag
    assert "s1 rejected" in refusal_of(net, WEB).message


@pytest.mark.parametrize("host", ["e1", "e2"])
def test_a_function_that_does_not_start_undoes_everything(net, host):
    before = net.snapshot()
    net.agents[host].refuses = lambda spec: True
    refusal = refusal_of(net, request(cpus=[4, 5]))  # it needs both hosts
    assert refusal.reason == "function_error"
    assert f"did not start on {host}: it would not start" in refusal.message
    assert net.snapshot() == before
    net.agents[host].refuses = lambda spec: False
    assert net.call("chain.create", WEB)["state"] == "active"


def test_an_agent_that_hangs_holds_up_one_request_for_one_timeout(build):
    net = build(layout([], [(1, 4), (1, 3)], [1, 1]))
    net.agents["e1"].hang()
    began, call = net.now, net.client.begin("chain.create", request(cpus=[4]))
    assert net.call("chain.create", request("other", 2, 1))["state"] == "active"
    assert net.client.wait(call)["error"]["data"]["reason"] == "function_error"
    waited = net.now - began
    net.agents["e1"].resume()
    net.run()
    assert [chain["name"] for chain in invariants.check(net)] == ["other"]
    assert waited < 30


def interrupted_creates(net, stride):
    """Begin one create after another, and yield its id ever later, until after its answer."""
    for steps in count(2, stride):
        call = net.client.begin("chain.create", WEB)
        answered = any(call in net.client.answers for _ in islice(net.steps(1), steps))
        yield call
        if net.call("chain.list"):
            net.call("chain.delete", {"name": "web"})
        if answered:
            return


@pytest.mark.parametrize("name", ["s1", "s2", "e1"])
def test_a_disconnection_during_a_create_leaves_all_or_nothing(net, name):
    before = net.snapshot()
    for call in interrupted_creates(net, 5):
        net.disconnect(name)
        made = "result" in net.client.wait(call)
        net.connect(name)
        net.run(1)
        assert [chain["state"] for chain in invariants.check(net)] == ["active"] * made
        assert made or net.snapshot() == before


def test_a_kill_during_a_create_leaves_all_or_nothing(net):
    before = net.snapshot()
    for call in interrupted_creates(net, 3):
        answered = call in net.client.answers
        net.kill()
        net.start()
        net.run(1)
        states = [chain["state"] for chain in invariants.check(net)]
        assert states == ["active"] or (not answered and net.snapshot() == before)


@pytest.mark.parametrize("small", [64, 1])
def test_delete_leaves_everything_as_it_was(monkeypatch, build, square, small):
    monkeypatch.setattr(forwarding, "SMALL_NETWORK", small)
    net = build(square)
    net.call("chain.create", request("bystander", 2, 3, [0.1]))
    before = net.snapshot()
    nat = {"type": "nat", "cpu": 0.2, "bandwidth": 0.3, "params": {"address": "10.0.0.99"}}
    net.call("chain.create", request(functions=[nat, {"type": "monitor", "cpu": 7}]))
    assert net.call("chain.delete", {"name": "web"})["state"] == "deleted"
    assert net.snapshot() == before


def test_rules_and_meters_of_others_are_left_alone(build, square):
    net = build(square, start=False)
    theirs = []
    for switch in net.switches.values():
        switch.meters[7] = Meter(7, 1000, 100)
        for table in range(6):
            switch.tables[table].put(Flow(table, 0, {}, cookie=table))
        theirs.append(switch.contents())
    net.start()
    net.run(0.5)
    net.call("chain.create", WEB)
    net.connect("s1")
    net.kill()
    net.start()
    net.run(8)
    net.call("chain.delete", {"name": "web"})
    assert all(kept <= switch.contents() for kept, switch in zip(theirs, net.switches.values()))
    invariants.check(net)


@pytest.mark.parametrize("harm", ["a rule", "a meter", "wipe"])
def test_what_is_removed_by_hand_comes_back(net, harm):
    net.call("chain.create", WEB)
    before, switch = net.snapshot(), net.switches["s1"]
    [entry] = [flow for flow in switch.flows(invariants.CLASSIFY) if flow.actions]
    {
        "a rule": lambda: switch.delete(entry),
        "a meter": lambda: switch.delete_meter(entry.meter),
        "wipe": lambda: (switch.wipe(), net.connect("s1")),
    }[harm]()
    net.run(1)
    assert net.snapshot() == before


def test_a_plan_changes_nothing_and_foretells_the_chain(net):
    before = net.snapshot()
    changes = [switch.changes for switch in net.switches.values()]
    plan = net.call("chain.plan", WEB)
    assert plan["state"] == "planned"
    assert net.snapshot() == before
    assert [switch.changes for switch in net.switches.values()] == changes
    assert net.call("chain.create", WEB) == {**plan, "state": "active"}


def test_the_same_request_gives_the_same_chain_even_while_it_is_being_made(net):
    respelled = {**WEB, "bandwidth": "10 Mb/s", "priority": 0, "match": None}
    calls = [net.client.begin("chain.create", params) for params in (WEB, WEB, respelled)]
    chains = [net.client.wait(call)["result"] for call in calls]
    assert chains == [net.call("chain.create", chains[0]["request"])] * 3
    assert invariants.check(net) == chains[:1]
    assert [agent.calls["instance.start"] for agent in net.agents.values()] == [1, 1]


def test_calls_for_one_name_are_carried_out_in_order(net):
    calls = [
        net.client.begin(f"chain.{method}", params)
        for method, params in (("create", WEB), ("delete", {"name": "web"}), ("create", request()))
    ]
    states = [net.client.wait(call)["result"]["state"] for call in calls]
    assert states == ["active", "deleted", "active"]
    assert len(invariants.check(net)[0]["functions"]) == 1


@pytest.mark.parametrize(
    ("fields", "fit", "reason"),
    [({"cpus": [0.1]}, 3, "no_capacity"), ({"cpus": [0.01], "bandwidth": 25}, 4, "no_bandwidth")],
)
def test_a_rush_gets_exactly_what_fits(build, fields, fit, reason):
    net = build(layout([(1, 2)], [(1, 0.3)], [1, 2]), seed=1, announce=False)
    clients = [net.new_client() for _ in range(12)]
    calls = [
        c.begin("chain.create", request(f"c{n}", priority=n, **fields))
        for n, c in enumerate(clients)
    ]
    answers = [client.wait(call) for client, call in zip(clients, calls)]
    assert [a["error"]["data"]["reason"] for a in answers if "error" in a] == [reason] * (12 - fit)
    assert len(invariants.check(net)) == fit


def test_of_overlapping_requests_at_once_one_wins(build, square):
    net = build(square, announce=False)
    calls = [net.client.begin("chain.create", request(name)) for name in "abc"]
    assert sum("result" in net.client.wait(call) for call in calls) == 1


@pytest.mark.parametrize("seed", range(6))
def test_concurrent_creates_and_deletes_never_overbook(build, seed):
    net, rng = build(generated(seed), seed=seed), random.Random(seed)
    net.agents["e1"].refuses = lambda spec: rng.random() < 0.2
    ledger = net.controller.topology.ledger
    for number in range(30):
        net.new_client().begin("chain.create", random_request(rng, number, len(net.endpoints)))
        if number % 3 == 0:
            net.new_client().begin("chain.delete", {"name": f"c{rng.randint(0, number)}"})
        for _ in range(rng.randrange(60)):
            net.step()
            assert min(each.free for each in (*ledger.hosts.values(), *ledger.links.values())) >= 0
    net.run(1)
    assert {chain["state"] for chain in invariants.check(net)} == {"active"}


def test_a_switch_that_rejects_ordinary_meters_later_still_forwards(net):
    h1, h2, _ = net.endpoints.values()
    net.switches["s2"].rejects = lambda item: isinstance(item, Meter)
    net.move("h2", "s2")
    h2.announce()
    net.run(2)
    assert net.trace(h1, h1.packet(h2)).endpoint is h2
