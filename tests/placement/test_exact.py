from itertools import product
from random import Random

import pytest

from ncp_ryu.errors import Refusal
from ncp_ryu.model.placement import Placement
from ncp_ryu.placement import algorithms, exact, ga, mini
from ncp_ryu.placement.algorithms import Options
from tests.placement.cases import demand, network, random_demand, random_network
from tests.placement.solvers import REFUSALS, large_case, objective, state


def simple_paths(ledger, here, end, seen=()):
    if here == end:
        yield ()
        return
    for link in ledger.outgoing[here]:
        if link.target not in seen:
            for rest in simple_paths(ledger, link.target, end, (*seen, here)):
                yield (link.id, *rest)


def every_placement(ledger, wanted):
    for hosts in product(ledger.hosts, repeat=len(wanted.functions)):
        sites = Placement(hosts, ()).sites(ledger, wanted)
        paths = [
            list(simple_paths(ledger, a.switch, b.switch)) if a and b else [()]
            for a, b in zip(sites, sites[1:])
        ]
        for legs in product(*paths):
            yield Placement(hosts, legs)


def brute_force(ledger, demands):
    """(objective, links, hosts) of every way to place all, with the ledger as the only judge."""
    if not demands:
        yield ledger.objective, 0, ()
        return
    name = f"brute{len(demands)}"
    for placement in every_placement(ledger, demands[0]):
        try:
            ledger.reserve(name, ledger.price(demands[0], placement))
        except Refusal:
            continue
        for value, links, hosts in brute_force(ledger, demands[1:]):
            yield value, links + sum(map(len, placement.legs)), (placement.hosts, *hosts)
        ledger.release(name)


@pytest.mark.parametrize("hinted", [True, False])
@pytest.mark.parametrize(("chains", "switches", "functions"), [(1, 4, 3), (2, 3, 2)])
def test_equals_brute_force(chains, switches, functions, hinted, monkeypatch):
    if not hinted:
        monkeypatch.setattr(exact, "QUICK", {})
    placed = refused = 0
    for seed in range(120):
        rng = Random(seed)
        ledger, sites = random_network(rng, switches)
        earlier = random_demand(rng, sites, 1)
        if seed % 2:
            try:
                ledger.reserve("old", ledger.price(earlier, mini.place(ledger, earlier)))
            except Refusal:
                continue
        demands = [random_demand(rng, sites, functions) for _ in range(chains)]
        demands = [d._replace(max_delay=d.max_delay and rng.randint(0, 4)) for d in demands]
        if sum(map(len, ledger.outgoing.values())) > 6 * switches - 8:
            continue  # too many paths to try them all
        ways = list(brute_force(ledger, demands))
        before = state(ledger)
        if not ways:
            with pytest.raises(Refusal) as refusal:
                exact.decide(ledger, demands, Options())
            assert refusal.value.reason != "busy", seed
            refused += 1
            continue
        placements, optimal = exact.decide(ledger, demands, Options())
        assert state(ledger) == before
        best = max(value for value, _, _ in ways)
        assert (objective(ledger, demands, placements), optimal) == (best, True), seed
        chosen = tuple(placement.hosts for placement in placements)
        fewest = min(n for v, n, hosts in ways if v == best and (chains == 1 or hosts == chosen))
        assert sum(len(leg) for each in placements for leg in each.legs) == fewest, seed
        placed += 1
    assert min(placed, refused) >= 15


@pytest.mark.parametrize(("ledger", "demands", "reason"), REFUSALS)
def test_names_the_limit_in_the_way(ledger, demands, reason):
    with pytest.raises(Refusal) as refusal:
        exact.decide(ledger, demands, Options())
    assert refusal.value.reason == reason


def test_sends_an_earlier_leg_round_to_make_room_for_a_later_one():
    ledger = network([("a", "b", 3), ("a", "c", 2), ("c", "b", 2)], {"e": ("b", 9)})
    demands = [demand([1], "a", "b", bandwidth=2), demand([1], "a", "b", bandwidth=3)]
    placements, optimal = exact.decide(ledger, demands, Options())
    assert [each.legs[0] for each in placements] == [("ac1", "cb2"), ("ab0",)]
    assert optimal


@pytest.mark.parametrize(
    ("capacities", "cpus", "proved"),
    [
        ([0.3, 0.4, 1], [0.1, 0.1, 0.1], True),
        ([7.000001, 9.5, 12.25], [3.333333, 3.666668, 4.1, 5.000007], True),
        ([1e12, 5e11, 3e11], [2e11, 3e11, 1e11], True),
        ([1e12, 9e11, 4.000001], [3e11, 6e11, 3e11], True),
        ([1e9, 2e9, 5], [0.000001, 3, 4], False),
        ([1e12, 9e11, 8e11], [3e11, 3e11, 3e11, 3e11, 0.000001], False),
    ],
)
def test_amounts_of_any_size(capacities, cpus, proved):
    ledger = network([("a", "b", 9)], {f"e{n}": ("a", c) for n, c in enumerate(capacities)})
    demands = [demand(cpus, "b", "b")]
    placements, optimal = exact.decide(ledger, demands, Options())
    best = max(brute_force(ledger, demands))[0]
    assert optimal is proved
    assert objective(ledger, demands, placements) == (best if proved else pytest.approx(best))


def test_proves_one_chain_on_fifty_switches():
    ledger, demands = large_case(1)
    placements, optimal = exact.decide(ledger, demands, Options())
    assert optimal
    assert objective(ledger, demands, placements) < ledger.objective


def test_a_search_cut_short_is_no_worse_than_the_heuristics_and_repeats(monkeypatch):
    monkeypatch.setattr(exact, "WORK_PER_SECOND", 0.001)
    monkeypatch.setattr(ga, "STEPS_PER_SECOND", 1000)
    ledger, demands = large_case(8)
    options = Options(time_limit=100)
    decision = exact.decide(ledger, demands, options)
    assert decision.optimal is False
    assert decision == exact.decide(ledger.copy(), demands, options)
    for name in algorithms.QUICK:
        rival = algorithms.load(name)(ledger, demands, options).placements
        assert objective(ledger, demands, decision.placements) >= objective(ledger, demands, rival)


def test_is_busy_when_time_ends_with_nothing():
    with pytest.raises(Refusal, match="time limit of 0 s") as refusal:
        exact.decide(*large_case(2), Options(time_limit=0))
    assert refusal.value.reason == "busy"
