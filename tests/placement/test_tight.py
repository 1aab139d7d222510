"""tight is held against trying every choice of hosts."""

from contextlib import suppress
from itertools import product
from random import Random

import pytest

from ncp_ryu.errors import Refusal
from ncp_ryu.placement import algorithms, mini, tight
from ncp_ryu.study import paper_cases
from tests.placement.cases import demand, network, random_demand, random_network


def rank(ledger, wanted, placement):
    return tight.loss(ledger, wanted, placement), sum(map(len, placement.legs))


def best_of_all(ledger, wanted):
    ranks = []
    for hosts in product(ledger.hosts.values(), repeat=len(wanted.functions)):
        with suppress(Refusal):
            placement = mini.place_around(ledger, wanted, dict(enumerate(hosts)))
            ranks.append(rank(ledger, wanted, placement))
    return min(ranks, default=None)


@pytest.mark.parametrize("seed", range(60))
def test_it_leaves_the_best_objective_by_the_fewest_links(seed):
    rng = Random(seed)
    links = [(str(n), str(rng.randrange(n)), 1000) for n in range(1, 8)]
    hosts = {f"e{n}": (str(rng.randrange(8)), rng.choice([2, 3, 3, 5, 8])) for n in range(5)}
    ledger, ends = network(links, hosts), rng.choice([(), ("0", "7"), ("3", "3")])
    wanted = demand([rng.randint(1, 3) for _ in range(rng.randint(1, 4))], *ends)
    assert rank(ledger, wanted, tight.place(ledger, wanted)) == best_of_all(ledger, wanted)


@pytest.mark.parametrize("seed", range(200))
def test_it_places_whatever_mini_would_within_all_limits(seed):
    rng = Random(seed)
    ledger, sites = random_network(rng)
    for number in range(4):
        wanted = random_demand(rng, sites, most=9)
        try:
            ledger.reserve(str(number), ledger.price(wanted, tight.place(ledger, wanted)))
        except Refusal:
            with pytest.raises(Refusal):
                mini.place(ledger, wanted)


def test_a_host_behind_a_full_link_is_passed_over():
    ledger = network([("a", "b", 10), ("b", "c", 1)], {"snug": ("c", 2), "roomy": ("a", 9)})
    assert tight.place(ledger, demand([2], "a", "b", bandwidth=1)).hosts == ("snug",)
    assert tight.place(ledger, demand([2], "a", "b", bandwidth=5)).hosts == ("roomy",)


def test_it_beats_mini_on_the_papers_cases():
    totals = dict.fromkeys(("mini", "tight"), 0)
    for case in (case for case in paper_cases.cases(4) if case.weight * case.chains <= 120):
        for name in totals:
            ledger = paper_cases.network()
            for number, wanted in enumerate(case.demands):
                placement = algorithms.quick(name)(ledger, wanted)
                ledger.reserve(str(number), ledger.price(wanted, placement))
            totals[name] += ledger.objective
    assert totals["tight"] > 1.03 * totals["mini"]


def test_a_plug_in_of_that_name_keeps_it(tmp_path, monkeypatch):
    (tmp_path / "tight.py").write_text("def place(network, demand):\n    raise KeyError('mine')")
    monkeypatch.setenv("NCP_PLUGINS", str(tmp_path / "tight.py"))
    ledger = network([], {"e1": ("a", 2)})
    with pytest.raises(Refusal, match="mine"):
        algorithms.load("tight")(ledger, [demand([1])], algorithms.Options())
