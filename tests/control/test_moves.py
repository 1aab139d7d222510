"""Making room, repacking and draining. No packet is lost at any step, and nothing is overbooked."""

import itertools
from pathlib import Path

import pytest

from ncp_ryu.errors import Refusal
from tests.control.test_restart import kill_at
from tests.control.test_store import restart_on
from tests.fake import invariants
from tests.fake.layouts import layout, request

RING = [(1, 2), (2, 3), (3, 4), (4, 1)]
WALL = [{"type": "firewall", "cpu": 2}]
A, B = request("a", 1, 2, cpus=[2], symmetric=True), request("b", 2, 3, cpus=[2])
BIG = request("big", 3, 1, cpus=[6], make_room=True)
FORMAT_2 = Path(__file__).with_name("fixtures") / "format-2-moves.db"
CALLS = {
    "chain.create": BIG,
    "network.repack": {},
    "host.drain": {"name": "e2"},
}


@pytest.fixture
def spread(build):
    """`a` and `b` are on e2, which has 6 cpu. e1 has 4, and is empty."""

    def spread(*wanted, **options):
        net = build(layout(RING, [(2, 4), (4, 6)], [1, 3, 4]), **options)
        net.call("chain.create", request("filler", 3, 2, cpus=[4]))
        for each in wanted or (A, B):
            net.call("chain.create", each)
        net.call("chain.delete", {"name": "filler"})
        return net

    return spread


def hosts(chains):
    return {chain["name"]: [f["host"] for f in chain["functions"]] for chain in chains}


def assert_lossless(net, *requests):
    ledger = net.controller.topology.ledger
    assert all(part.free >= 0 for part in (*ledger.hosts.values(), *ledger.links.values()))
    for each in requests:
        assert invariants.check_no_slip(net, each).outcome == "delivered"


def refusal(net, method, params):
    with pytest.raises(Refusal) as caught:
        net.call(method, params)
    return caught.value


@pytest.mark.parametrize("method", CALLS)
def test_moves_lose_nothing_and_each_is_an_event(spread, method):
    net, events = spread(), []
    net.controller.events.listeners.append(events.append)
    call = net.client.begin(method, CALLS[method])
    for _ in net.changing(4):
        assert_lossless(net, A, B)
    moves, chains = net.client.answers[call]["result"]["moves"], invariants.check(net)
    assert hosts(moves) == {"a": ["e1"], "b": ["e1"]}
    assert moves == [
        {key: c[key] for key in moves[0]} for m in moves for c in chains if c["name"] == m["name"]
    ]
    assert sorted(e["name"] for e in events if e["type"] == "chain.moved") == ["a", "b"]
    assert {chain["state"] for chain in chains} == {"active"}


@pytest.mark.parametrize("method", CALLS)
def test_a_plan_shows_the_same_moves_and_changes_nothing(spread, method):
    net = spread()
    before = net.snapshot()
    if method == "chain.create":
        planned = net.call("chain.plan", BIG)
    else:
        planned = net.call(method, {**CALLS[method], "dry_run": True})
    assert net.snapshot() == before
    done = net.call(method, CALLS[method])
    for key in done.keys() & {"moves", "functions", "objective", "objective_before", "emptied"}:
        assert done[key] == planned[key]


@pytest.mark.parametrize("method", CALLS)
def test_a_kill_at_any_step_leaves_every_chain_whole(spread, method):
    places = set()
    for point in itertools.count(step=4):
        net = spread()
        call = net.client.begin(method, CALLS[method])
        net.run(0 if method == "chain.create" else 0.999)  # the planning takes a second
        if not kill_at(net, point, call):
            break
        net.start()
        for _ in net.changing(1.5):
            assert_lossless(net, A, B)
        chains = invariants.check(net)
        assert {chain["state"] for chain in chains} == {"active"}
        places.add(hosts(chains)["a"][0])
        net.close()
    assert places == {"e1", "e2"}


@pytest.mark.parametrize("method", CALLS)
@pytest.mark.parametrize("trouble", ["cut", "delete", "update", "rival", "sick"])
def test_trouble_halfway_leaves_every_chain_whole(spread, method, trouble):
    for delay in (0.5, 1.001, 1.02) if method != "chain.create" else (0, 0.02):
        net = spread()
        call = net.client.begin(method, CALLS[method])
        net.run(delay)
        if trouble == "cut":
            net.cut(*net.between("s3", "s4"))
        elif trouble == "sick":
            net.agents["e1"].refuses = lambda spec: True
        else:
            net.client.begin(
                *{
                    "delete": ("chain.delete", {"name": "b"}),
                    "update": ("chain.update", {**B, "bandwidth": 20}),
                    "rival": ("chain.create", request("rival", 1, 3, cpus=[4])),
                }[trouble]
            )
        for _ in net.changing(8):
            assert_lossless(net, A)
        answer, chains = net.client.answers[call], invariants.check(net)
        assert {chain["state"] for chain in chains} == {"active"}
        if method == "host.drain" and "result" in answer:
            assert ["e2"] not in hosts(chains).values()


def test_without_make_room_the_request_is_refused(spread):
    net, plain = spread(), {**BIG, "make_room": None}
    assert refusal(net, "chain.create", plain).reason == "no_capacity"
    net = spread(config={"make_room": True})
    assert refusal(net, "chain.create", {**BIG, "make_room": False}).reason == "no_capacity"
    assert len(net.call("chain.create", plain)["moves"]) == 2
    assert "moves" not in net.call("chain.get", {"name": "big"})


def test_an_update_makes_room_too(spread):
    net = spread()
    grown = net.call(
        "chain.update", {**B, "functions": [{"type": "monitor", "cpu": 6}], "make_room": True}
    )
    assert (hosts([grown]), hosts(grown["moves"])) == ({"b": ["e2"]}, {"a": ["e1"]})


def test_a_function_with_state_moves_only_if_its_chain_allows_it(spread):
    walled = {**A, "functions": WALL}
    net = spread(walled, B)
    before = net.snapshot()
    assert "no moves" in refusal(net, "chain.create", BIG).message
    refused = refusal(net, "host.drain", {"name": "e2"})
    assert refused.reason == "stateful"
    assert "function 1 (firewall) of 'a' would lose its state" in refused.message
    assert net.snapshot() == before
    assert "a" not in hosts(net.call("network.repack", {"dry_run": True})["moves"])

    changes = net.changes
    net.call("chain.update", {**walled, "movable": True})
    assert net.changes == changes
    net.kill()
    net.start()
    net.run(1)
    assert hosts(net.call("network.repack")["moves"]) == {"a": ["e1"], "b": ["e1"]}


def test_force_drains_functions_with_state(spread):
    net = spread({**A, "functions": WALL})
    assert hosts(net.call("host.drain", {"name": "e2", "force": True})["moves"]) == {"a": ["e1"]}


def test_a_drain_that_cannot_be_whole_changes_nothing(spread):
    net = spread(A, B, request("c", 1, 3, cpus=[1]))
    before = net.snapshot()
    refused = refusal(net, "host.drain", {"name": "e2"})
    assert [(x["chain"], x["reason"]) for x in refused.data["functions"]] == [("c", "no_capacity")]
    assert net.snapshot() == before


def test_max_delay_holds_a_chain_back(spread):
    slow = [{"source": "s2", "target": end, "delay": 9} for end in ("s1", "s3")]
    net = spread({**A, "max_delay": 5}, config={"edges": slow})
    assert net.call("network.repack")["moves"] == []
    assert refusal(net, "host.drain", {"name": "e2"}).reason == "no_capacity"


def test_a_drain_outlasts_the_host_and_the_controller(spread):
    net = spread()
    assert net.call("host.drain", {"name": "e2"})["drained"]
    net.kill_agent("e2", reboot=True)
    net.run(10)
    net.kill()
    net.start()
    net.run(1)
    assert net.call("network.get")["drained"] == ["e2"]
    assert "drained: e2" in refusal(net, "chain.create", BIG).message
    assert net.call("host.resume", {"name": "e2"}) == {"name": "e2", "drained": False}
    assert hosts([net.call("chain.create", BIG)]) == {"big": ["e2"]}
    assert refusal(net, "host.drain", {"name": "e7"}).reason == "not_found"


def fill_and_drain(net):
    """FORMAT_2 was written once, by this."""
    net.call("chain.create", request("wall", 1, 2, functions=WALL, movable=True, make_room=True))
    net.call("host.drain", {"name": "e1"})
    net.run(1)


def test_a_stored_drain_and_a_movable_chain_open_whole(build):
    net = build(layout(RING, [(2, 4), (4, 6)], [1, 3, 4]))
    fill_and_drain(net)
    before, changes, chains = net.snapshot(), net.changes, net.call("chain.list")
    restart_on(net, FORMAT_2)
    net.run(3)
    assert (net.snapshot(), net.changes, net.call("chain.list")) == (before, changes, chains)
    assert net.call("network.get")["drained"] == ["e1"]


def test_a_repack_reports_its_gain_and_heeds_max_moves(spread):
    net = spread(A)
    assert net.call("network.repack", {"max_moves": 0})["moves"] == []
    done = net.call("network.repack")
    assert (done["objective_before"], done["objective"], done["emptied"]) == (32, 40, ["e2"])
    assert net.call("network.get")["objective"] == 40
