"""A fault mends the chains that it touches, changes little of them, and leaves the others alone."""

import pytest

from tests.fake import invariants
from tests.fake.layouts import layout, request

NAT = [{"type": "nat", "cpu": 1, "params": {"address": "10.0.1.1"}}]


@pytest.fixture
def ring():
    """Six switches. h1 is on s1 and h2 on s3, with e1 on s2; h3, h4 and e2 are all on s5."""
    links = [(n, n % 6 + 1) for n in range(1, 7)]
    return layout(links, [(2, 2), (5, 8)], [1, 3, 5, 5])


@pytest.fixture
def net(build, ring):
    """`web` has a NAT on e1. `other` stays on s5 and e2."""
    net = build(ring)
    for wanted, host in ((request("other", 3, 4, [5]), "e2"), (request(functions=NAT), "e1")):
        assert net.call("chain.create", wanted)["functions"][0]["host"] == host
    net.call("events.subscribe")
    return net


def get(net, name="web"):
    return net.call("chain.get", {"name": name})


def watch(net, seconds, name="web"):
    """Run, and see that no packet of the chain slips past its functions at any step."""
    wanted = get(net, name)["request"]
    for _ in net.changing(seconds):
        invariants.check_no_slip(net, wanted)


def way(net, source="h1", destination="h2"):
    sender = net.endpoints[source]
    return net.trace(sender, sender.packet(net.endpoints[destination]))


def silence(wire):
    wire.silent = True


def power_off(net, name):
    net.disconnect(name)
    for wire in net.between(name):
        net.cut(wire)


def fail_function(net):
    net.agents["e1"].report(*net.agents["e1"].instances, "failed", "it crashed")


# The fault, the seconds that mending may take, and what becomes of the function.
FAULTS = {
    "link down": (lambda net: net.cut(*net.between("s1", "s2")), 0.15, "kept"),
    "link silent": (lambda net: silence(*net.between("s2", "s3")), 2, "kept"),
    "host's link down": (lambda net: net.cut(*net.between("e1")), 0.15, "e2"),
    "host silent": (lambda net: silence(*net.between("e1")), 2, "e2"),
    "agent stopped": (lambda net: net.agents["e1"].say_goodbye(), 0.15, "e2"),
    "agent killed": (lambda net: net.kill_agent("e1"), 5.2, "e2"),
    "switch off": (lambda net: power_off(net, "s2"), 0.15, "e2"),
    "switch disconnected": (lambda net: net.disconnect("s2"), 5.2, "e2"),
    "function failed": (fail_function, 0.15, "e1"),
    "source moved": (lambda net: net.move("h1", "s6"), 1.5, "kept"),
    "destination moved": (lambda net: net.move("h2", "s4"), 1.5, "kept"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_mends_only_the_chain_that_it_touches(net, fault):
    harm, within, function = FAULTS[fault]
    other, before = get(net, "other"), way(net)
    other_way = way(net, "h3", "h4")
    (instance,) = net.agents["e1"].instances.values()
    harm(net)
    for _ in net.changing(within):
        invariants.check_no_slip(net, request(functions=NAT))
        assert way(net, "h3", "h4") == other_way

    assert get(net)["state"] == "active"
    ((host, spec),) = way(net).functions
    if function == "kept":
        assert net.agents[host].instances[spec["id"]] is instance
    else:
        assert (host, spec["id"]) != ("e1", before.functions[0][1]["id"])
        assert host == function or fault == "function failed"
    assert get(net, "other") == other
    assert not [event for event in net.client.events if event.get("name") == "other"]
    assert "chain.down" not in {event["type"] for event in net.client.events}
    net.run(0.5)
    invariants.check(net)


def test_a_switch_that_is_only_disconnected_is_routed_around_without_loss(net):
    net.cut(*net.between("s1", "s2"))
    net.run(1)
    net.restore(*net.between("s1", "s2"))
    net.run(1)
    assert "s6" in way(net).switches, "a mended chain does not move back"
    net.disconnect("s6")
    assert get(net)["state"] == "pending"
    for _ in net.changing(1.5):
        assert way(net).outcome == "delivered"
    assert get(net)["state"] == "active"
    assert "s6" not in way(net).switches


@pytest.mark.parametrize("default_forwarding", [True, False])
@pytest.mark.parametrize("on_failure", ["drop", "bypass"])
def test_a_chain_goes_down_and_comes_back(build, square, on_failure, default_forwarding):
    net = build(square, config={"default_forwarding": default_forwarding})
    net.call("chain.create", request(cpus=[6], on_failure=on_failure, symmetric=True))
    net.cut(*net.between("e2"))
    net.run(1) if on_failure == "bypass" else watch(net, 1)
    (chain,) = invariants.check(net)
    assert chain["state"] == "down"
    assert "host e2 is gone" in chain["reason"]
    assert "needs 6 cpu" in chain["reason"]
    for trace in (way(net), way(net, "h2", "h1")):
        assert trace.outcome == ("delivered" if on_failure == "bypass" else "dropped")
        assert not trace.functions

    net.restore(*net.between("e2"))
    net.run(1) if on_failure == "bypass" else watch(net, 1)
    assert [chain["state"] for chain in invariants.check(net)] == ["active"]


def test_a_chain_that_is_down_takes_the_room_that_a_delete_frees(build, square):
    net = build(square)
    net.call("chain.create", request(cpus=[4]))
    net.call("chain.create", request("other", 1, 3, cpus=[4]))
    net.call("chain.create", request("third", 2, 3, cpus=[4]))
    net.cut(*net.between("e1"))
    net.run(1)
    chains = {chain["state"]: chain["name"] for chain in invariants.check(net)}
    net.call("chain.delete", {"name": chains["active"]})
    net.run(0.2)
    assert get(net, chains["down"])["state"] == "active"


def test_a_chain_waits_for_its_endpoint_and_returns_with_it(net):
    net.cut(*net.between("h2"))
    watch(net, 1)
    assert get(net)["state"] == "pending"
    watch(net, 3)
    assert get(net)["state"] == "down"
    assert "10.0.0.2" in get(net)["reason"]
    net.move("h2", "s6")
    watch(net, 2)
    assert {chain["state"] for chain in invariants.check(net)} == {"active"}


@pytest.mark.parametrize("down", [False, True])
@pytest.mark.parametrize("first", ["h1", "h2"])
def test_nothing_slips_past_when_both_endpoints_move(build, square, first, down):
    net = build(square)
    net.call("chain.create", request(cpus=[6], symmetric=True))
    if down:
        net.cut(*net.between("e2"))
        net.run(1)
    net.move("h1", "s2")
    net.move("h2", "s2")
    net.endpoints[first].announce()
    watch(net, 5)
    assert [chain["state"] for chain in invariants.check(net)] == ["down" if down else "active"]


@pytest.mark.parametrize("table", range(5))
def test_nothing_slips_past_while_an_emptied_table_is_filled(net, table):
    switch = net.switches["s5"]
    before = switch.contents()
    wanted = get(net, "other")["request"]
    for flow in switch.flows(table):
        switch.delete(flow)
    for _ in net.changing(1):
        invariants.check_no_slip(net, wanted)
    assert switch.contents() == before


def test_a_flapping_link_causes_no_storm_of_repairs(build):
    net = build(layout([(1, 2)], [(1, 8)], [1, 2]))
    net.call("chain.create", request())
    net.call("events.subscribe")
    (wire,) = net.between("s1", "s2")
    for _ in range(50):
        net.cut(wire)
        watch(net, 0.1)
        net.restore(wire)
        watch(net, 0.1)
    assert [event["type"] for event in net.client.events].count("chain.active") <= 2
    net.run(6)
    assert [chain["state"] for chain in invariants.check(net)] == ["active"]


@pytest.mark.parametrize("name", ["s1", "s2"])
def test_a_slow_switch_raises_no_false_alarm(net, name):
    changes = net.changes
    net.connections[name].reading = False
    net.run(4)
    net.connections[name].resume()
    net.run(3)
    assert net.client.events == []
    assert net.changes == changes


def test_a_controller_that_is_behind_with_its_reading_raises_no_false_alarm(net):
    changes = net.changes
    for name in net.switches:
        net.connections[name].lag = 1.5
    net.run(15)
    assert net.client.events == []
    assert net.changes == changes


def test_many_requests_for_a_probe_at_once_do_not_cost_a_host(net):
    """An agent sends them while the controller is frozen."""
    net.connections["s2"].lag = 0.05
    for _ in range(30):
        net.agents["e1"]._echo(b"")
    net.run(3)
    assert net.client.events == []


def test_a_function_that_restarts_drops_traffic_and_stays(net):
    agent = net.agents["e1"]
    (number,) = agent.instances
    changes = net.changes
    agent.report(number, "restarting")
    net.run(1)
    assert (get(net)["state"], way(net).outcome) == ("pending", "dropped")
    agent.report(number, "running")
    net.run(0)
    assert (get(net)["state"], way(net).outcome) == ("active", "delivered")
    assert net.changes == changes


@pytest.mark.parametrize("hosts", [["e1"], ["e1", "e2"]])
def test_a_function_that_keeps_crashing_is_not_started_in_a_loop(build, ring, hosts):
    net = build(ring)
    assert net.call("chain.create", request())["functions"][0]["host"] == "e1"
    for _ in range(300):
        for agent in map(net.agents.get, hosts):
            for number in agent.instances:
                agent.report(number, "failed", "it crashed")
        net.run(0.1)
    assert sum(agent.calls["instance.start"] for agent in net.agents.values()) <= 12
    if hosts == ["e1"]:
        assert get(net)["functions"][0]["host"] == "e2"
    else:
        assert "it crashed" in get(net)["reason"]
    net.run(16)
    assert [chain["state"] for chain in invariants.check(net)] == ["active"]


@pytest.mark.parametrize("what", ["capacity", "bandwidth"])
def test_when_less_is_there_after_a_restart_only_the_excess_goes(build, what):
    net = build(layout([(1, 2)], [(1, 3)], [1, 2]))
    for port in (1, 2, 3):
        net.call("chain.create", request(f"c{port}", match={"dscp": port}))
    instances = dict(net.agents["e1"].instances)
    net.kill()
    if what == "capacity":
        net.agents["e1"].capacity = 2
    else:
        net.config["edges"][0]["bandwidth"] = 20
    net.start()
    net.run(3)
    assert sorted(chain["state"] for chain in invariants.check(net)) == ["active", "active", "down"]
    assert net.agents["e1"].instances.keys() < instances.keys(), "those that fit keep their state"


def test_a_delay_that_has_grown_over_a_restart_is_not_passed_over(build, square):
    net = build(square)
    net.call("chain.create", request(cpus=[6], max_delay=10))
    assert way(net).switches == ["s1", "s4", "s4", "s3"]
    net.kill()
    net.config["edges"][3]["delay"] = 50
    net.start()
    net.run(3)
    (chain,) = invariants.check(net)
    assert chain["state"] == "down"
    assert "max_delay" in chain["reason"]


@pytest.mark.parametrize("change", [{"priority": 5}, {"symmetric": True}, {"match": {"dscp": 0}}])
def test_an_update_never_leaves_a_chain_unguarded(build, square, change):
    """The source's packets come from another port, as they do just after it has moved."""
    net = build(square)
    net.call("chain.create", request())
    h1, h2, h3 = net.endpoints.values()
    call = net.client.begin("chain.update", request(**change))
    for _ in net.changing(1):
        assert net.trace(h3, h3.packet(h2, source=h1.ip)).outcome == "dropped"
    assert "result" in net.client.answers[call]


def test_a_port_that_goes_down_casts_no_doubt_on_the_other_chains_of_its_switch(build, square):
    net = build(square)
    assert "s2" not in str(net.call("chain.create", request(cpus=[6]))["legs"])
    net.call("events.subscribe")
    net.cut(*net.between("s1", "s2"))
    net.run(1)
    assert [event["type"] for event in net.client.events] == ["link.down"]
