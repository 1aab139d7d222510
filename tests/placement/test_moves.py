"""Whatever the plan, each move fits when it is made, and what is pinned stays."""

from contextlib import suppress
from random import Random

import pytest

from ncp_ryu.errors import Refusal
from ncp_ryu.model.units import ONE
from ncp_ryu.placement import joint, mini
from ncp_ryu.placement.drain import drain
from ncp_ryu.placement.moves import Plan, Resident
from ncp_ryu.placement.repack import repack
from ncp_ryu.placement.room import make_room
from tests.placement.cases import demand, network, random_demand, random_network

SEEDS = range(150)


def settle(ledger, residents, name, wanted, placement, **more):
    ledger.reserve(name, ledger.price(wanted, placement))
    residents[name] = Resident(wanted, placement, **more)


def on(ledger, residents, name, wanted, *hosts, **more):
    kept = {at: ledger.hosts[host] for at, host in enumerate(hosts)}
    settle(ledger, residents, name, wanted, mini.place_around(ledger, wanted, kept), **more)


def lived_in(seed):
    rng = Random(seed)
    (ledger, sites), residents = random_network(rng), {}
    for number in range(8):
        wanted = random_demand(rng, sites, most=3)
        pinned = frozenset(at for at in range(len(wanted.functions)) if rng.random() < 0.2)
        with suppress(Refusal):
            settle(
                ledger, residents, str(number), wanted, mini.place(ledger, wanted), pinned=pinned
            )
    return rng, ledger, sites, residents


def books(ledger):
    return [part.free for part in (*ledger.hosts.values(), *ledger.links.values())]


def carry_out(ledger, residents, moves):
    """The ledger refuses what overbooks, or passes max_delay."""
    for name, placement in moves:
        wanted, was, pinned, barred = residents[name]
        assert all(placement.hosts[at] == was.hosts[at] for at in pinned)
        assert all(new == old or new not in barred for old, new in zip(was.hosts, placement.hosts))
        ledger.reserve(name, ledger.price(wanted, placement))


def test_room_is_made_by_moves_that_fit():
    made = 0
    for rng, ledger, sites, residents in map(lived_in, SEEDS):
        for wanted in (random_demand(rng, sites, most=2) for _ in range(3)):
            before = books(ledger)
            with Plan(ledger, residents) as plan:
                placement = make_room(plan, "new", wanted)
            assert books(ledger) == before
            assert placement or not plan.moves
            if plan.moves:
                carry_out(ledger, residents, plan.moves)
                ledger.reserve("new", ledger.price(wanted, placement))
                made += 1
                break
    assert made > 10


def test_a_chain_gives_up_a_link_that_it_need_not_use():
    links = [("a", "b", 10), ("a", "c", 4), ("c", "b", 4)]
    ledger, residents = network(links, {"e": ("a", 9)}), {}
    on(ledger, residents, "thin", demand([1], "a", "b", 4), "e", pinned=frozenset([0]))
    wide = demand([1], "a", "b", 8)
    with pytest.raises(Refusal):
        joint.place(ledger, wide)
    with Plan(ledger, residents) as plan:
        assert make_room(plan, "wide", wide).legs == ((), ("ab0",))
    assert [(name, placement.legs) for name, placement in plan.moves] == [
        ("thin", ((), ("ac1", "cb2")))
    ]


@pytest.mark.parametrize("pinned", [frozenset(), frozenset([0])])
def test_only_a_function_that_may_move_gives_up_its_host(pinned):
    ledger, residents = network([("a", "b", 10)], {"big": ("a", 4), "small": ("b", 2)}), {}
    on(ledger, residents, "old", demand([2], "a", "b"), "big", pinned=pinned)
    with Plan(ledger, residents) as plan:
        placement = make_room(plan, "new", demand([4], "a", "b"))
    assert (placement is None, len(plan.moves)) == (bool(pinned), not pinned)


@pytest.mark.parametrize("max_moves", [None, 1])
def test_a_repack_gives_the_objective_that_it_says(max_moves):
    gains = 0
    for _, ledger, _, residents in map(lived_in, SEEDS):
        before, objective_before = books(ledger), ledger.objective
        moves, objective = repack(ledger, residents, max_moves)
        assert books(ledger) == before
        assert len(moves) <= (max_moves or 100)
        carry_out(ledger, residents, moves)
        assert objective == ledger.objective
        assert (objective > objective_before) == bool(moves)
        gains += bool(moves)
    assert gains > 20


def test_two_hosts_exchange_functions_by_way_of_a_third():
    hosts = {"x": ("a", 10), "y": ("a", 9), "spare": ("a", 100)}
    ledger, residents = network([], hosts), {}
    for name, cpu, host in (("x1", 4, "x"), ("x2", 5, "x"), ("y1", 6, "y"), ("y2", 2, "y")):
        on(ledger, residents, name, demand([cpu]), host)
    moves, _ = repack(ledger, residents)
    carry_out(ledger, residents, moves)
    assert sorted(host.free // ONE for host in ledger.hosts.values()) == [0, 2, 100]


def test_a_drain_empties_the_host_or_names_who_is_stuck():
    emptied = 0
    for _, ledger, _, residents in map(lived_in, SEEDS):
        if not residents:
            continue
        host = next(iter(residents.values())).placement.hosts[0]
        for name, (wanted, placement, pinned, _) in residents.items():
            elsewhere = frozenset(at for at in pinned if placement.hosts[at] != host)
            residents[name] = Resident(wanted, placement, elsewhere, frozenset([host]))
        moves, stuck = drain(ledger, residents, host)
        carry_out(ledger, residents, moves)
        assert ledger.holders(ledger.hosts[host]).keys() <= set(stuck)
        emptied += not stuck
    assert emptied > 10
