"""Whoever goes away and comes back, nothing is lost, and only the difference is sent."""

import gc
import itertools
import random
from types import ModuleType

import pytest

from tests.fake import invariants, packets
from tests.fake.layouts import request

FIREWALL, MONITOR, DPI = (
    {"type": "firewall", "cpu": 3},
    {"type": "monitor", "cpu": 3},
    {"type": "dpi", "cpu": 3, "params": {"patterns": ["x"]}},
)
OLD = request(functions=[FIREWALL, MONITOR], symmetric=True)
NEW = request(functions=[DPI, MONITOR], symmetric=True, bandwidth=20)
BYSTANDER = request("other", 3, 2, cpus=[4.5])


def listed(net):
    return {chain["name"]: chain for chain in net.call("chain.list")}


def functions(chain):
    return chain and [function["type"] for function in chain["functions"]]


def come_back(net, rng):
    """Start again, with switches and agents returning in any order. Yields at each change."""
    names = [*net.switches, *net.agents]
    net.start(without=names)
    for name in names:
        net.later(rng.choice([0, 0, 0.01, 0.3, 0.7]), lambda name=name: net.connect(name))
    yield from net.changing(1.5)


def kill_at(net, point, call):
    """Kill after the step that shows the outside world a change for the `point`th time.

    A kill at any step in between leaves the very same rules, instances, store and answer.
    """
    seen, db = None, net.controller.store.backend.db
    for _ in net.steps(0.5):
        if seen != (seen := (net.changes, db.total_changes, call in net.client.answers)):
            point -= 1
            if point < 0:
                break
    net.kill()
    return point < 0


@pytest.mark.parametrize(
    ("method", "params", "before", "after"),
    [
        ("chain.create", OLD, None, OLD),
        ("chain.update", NEW, OLD, NEW),
        ("chain.delete", {"name": "web"}, OLD, None),
        ("repair", None, OLD, OLD),
    ],
    ids=["create", "update", "delete", "repair"],
)
def test_a_kill_at_any_step_leaves_one_whole_version(build, square, method, params, before, after):
    outcomes = []
    for point in itertools.count():
        net = build(square, seed=point % 3)
        bystander = net.call("chain.create", BYSTANDER)
        chain = before and net.call("chain.create", before)
        client, call = net.client, None
        if method == "repair":
            net.cut(*net.between("s1", "s2"))
        else:
            call = client.begin(method, params)
        if not kill_at(net, point, call):
            break

        running = False
        for _ in come_back(net, random.Random(point)):
            assert invariants.check_no_slip(net, BYSTANDER).outcome == "delivered"
            if before and after:
                arrives = invariants.check_no_slip(net, before, after).outcome == "delivered"
                assert arrives or (method == "repair" and not running), f"loss after kill {point}"
                running = arrives
        assert {c["state"] for c in invariants.check(net)} == {"active"}
        found = listed(net)
        assert found["other"] == {**bystander, "protected": method != "repair"}
        if call in client.answers:
            assert found.get("web") == (after and client.answers[call]["result"])
        elif method == "repair":
            assert found["web"]["functions"] == chain["functions"]
        else:
            assert found.get("web") == chain or functions(found.get("web")) == functions(after)
        outcomes.append(functions(found.get("web")))
        net.close()
    assert len(outcomes) > 10
    assert (outcomes[0], outcomes[-1]) == (functions(before), functions(after))


@pytest.fixture
def busy(net):
    for wanted in (OLD, BYSTANDER):
        net.call("chain.create", wanted)
    net.run(0.5)
    return net


@pytest.mark.parametrize("late", [None, "s1", "s4", "e2"])
def test_a_restart_sends_nothing_even_if_someone_is_late(busy, late):
    net, before, changes = busy, busy.snapshot(), busy.changes
    net.kill()
    net.run(20)
    net.start(without=[late])
    net.run(8)
    if late:
        assert listed(net)["web"]["state"] == "pending"
        net.connect(late)
    net.run(8)
    assert net.snapshot() == before
    assert net.changes == changes


def test_what_never_returns_after_a_restart_counts_as_failed(net):
    host = net.call("chain.create", request())["functions"][0]["host"]
    net.kill()
    net.start(without=[host])
    net.run(13)
    (chain,) = invariants.check(net)
    assert chain["state"] == "active"
    assert chain["functions"][0]["host"] != host


@pytest.mark.parametrize("agents_too", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_cut_management_network_is_waited_for_like_a_restart(busy, seed, agents_too):
    """Open vSwitch waits up to 8 s between attempts, however short the cut was."""
    net, before, changes, rng = busy, busy.snapshot(), busy.changes, random.Random(seed)
    for name in [*net.switches, *net.agents] if agents_too else net.switches:
        net.later(rng.uniform(0, 0.5), lambda name=name: net.disconnect(name))
        net.later(rng.uniform(1, 11), lambda name=name: net.connect(name))
    net.run(20)
    assert net.snapshot() == before
    assert net.changes == changes


def test_a_network_that_stays_away_counts_as_failed(busy):
    for name in busy.switches:
        busy.disconnect(name)
    busy.run(11)
    assert {chain["state"] for chain in listed(busy).values()} == {"pending"}
    busy.run(5)
    assert {chain["state"] for chain in listed(busy).values()} == {"down"}
    assert busy.call("network.get")["switches"] == []


def test_a_chain_whose_endpoint_went_just_before_a_restart_goes_down(net):
    net.call("chain.create", request())
    net.cut(*net.between("h2"))
    net.run(1)
    net.kill()
    net.start()
    net.run(13)
    assert [chain["state"] for chain in invariants.check(net)] == ["down"]


def wipe(net):
    lost = len(net.switches["s4"].contents())
    net.switches["s4"].wipe()
    net.connect("s4")
    return lost


def delete_rule(net):
    switch = net.switches["s4"]
    switch.delete(next(flow for flow in switch.flows(1) if flow.actions))
    return 1


def delete_meter(net):
    switch = net.switches["s1"]
    meter = next(flow.meter for flow in switch.flows(2) if flow.meter)
    lost = 1 + len(switch.meters[meter].users)
    switch.delete_meter(meter)
    return lost


def change_meter(net):
    next(iter(net.switches["s1"].meters.values())).kbps += 1
    return 1


def reconnect(net):
    net.connect("s4")
    return 0


def restart_agent(net, reboot=False):
    lost = len(net.agents["e2"].instances) * reboot
    net.kill_agent("e2", reboot=reboot)
    net.connect("e2")
    return lost


def reboot_host(net):
    return restart_agent(net, reboot=True)


@pytest.mark.parametrize("away", [False, True], ids=["watched", "while away"])
@pytest.mark.parametrize(
    "harm", [reconnect, wipe, delete_rule, delete_meter, change_meter, restart_agent, reboot_host]
)
def test_only_the_difference_is_sent(busy, harm, away):
    net, before, changes = busy, busy.snapshot(), busy.changes
    if away:
        net.kill()
    lost = harm(net)
    if away:
        net.start()
    for _ in net.changing(8):
        invariants.check_no_slip(net, OLD)
    assert net.snapshot() == before
    assert net.changes - changes == lost


def product_objects(controller):
    """How many objects the controller holds, without following the test's own."""
    seen, queue = set(), [controller]
    while queue:
        item = queue.pop()
        kind = type(item)
        foreign = isinstance(item, (type, ModuleType)) or kind.__module__.startswith("tests")
        if id(item) not in seen and not foreign and gc.is_tracked(item):
            seen.add(id(item))
            queue += (
                item.__closure__ or () if kind.__name__ == "function" else gc.get_referents(item)
            )
    return len(seen)


def test_a_port_that_led_to_a_lost_switch_learns_no_endpoint_after_a_restart(net):
    """That switch may still be forwarding, and its endpoints would seem to be on the port."""
    h1, _, h3 = net.endpoints.values()
    net.disconnect("s4")
    net.run(6)
    net.kill()
    net.start(without=["s4", "e2"])
    net.run(1)
    h3.emit(packets.answer(h3.mac, h3.ip, h1.mac, h1.ip))
    net.run(1)
    assert h3.ip not in [each["ip"] for each in net.call("network.get")["endpoints"]]


def test_a_thousand_reconnects_leak_nothing(busy):
    net, before, changes = busy, busy.snapshot(), busy.changes

    def churn(rounds):
        for name in itertools.islice(itertools.cycle(["s2", "e1", "e2", "s3"]), rounds):
            net.connect(name)
            client = net.new_client()
            client.call("events.subscribe")
            client.write(b'{"half')
            net.run(0.01)
            client.connection.close()
        net.run(35)
        gc.collect()
        return product_objects(net.controller)

    few = churn(8)
    assert churn(1000) < few + 100
    assert net.snapshot() == before
    assert net.changes == changes


@pytest.mark.parametrize("just_restarted", [False, True])
def test_an_update_does_not_trust_an_instance_whose_rewiring_was_lost(net, just_restarted):
    old, new = request(functions=[MONITOR]), request(functions=[MONITOR, {**DPI, "cpu": 6}])
    host = net.call("chain.create", old)["functions"][0]["host"]
    assert host == "e1"
    if just_restarted:
        net.run(0.5)
        net.kill()
        net.start()
        net.run(0.01)
    net.agents[host].hang()
    call = net.client.begin("chain.update", new)
    net.run(0.01)
    net.kill_agent(host)
    net.connect(host)
    net.agents[host].hang()
    net.later(0.5, net.agents[host].resume)
    for _ in net.changing(2):
        assert invariants.check_no_slip(net, old, new).outcome == "delivered"
    assert call in net.client.answers
    assert [chain["state"] for chain in invariants.check(net)] == ["active"]


def test_an_instance_left_by_a_crash_catches_no_packet_of_a_later_chain(net):
    """Its number was never stored, so it may be handed out again, for another host."""
    net.run(0.5)
    net.client.begin("chain.create", request("lost", cpus=[1, 1, 1]))
    net.until(lambda: len(net.agents["e1"].instances) == 3)
    net.kill()
    net.start()
    net.run(0.001)
    wanted = request(cpus=[3, 6])
    net.call("chain.create", wanted)
    assert invariants.check_no_slip(net, wanted).outcome == "delivered"
