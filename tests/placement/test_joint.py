import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ncp_ryu.errors import Refusal
from ncp_ryu.model.units import amount
from ncp_ryu.placement import joint, mini
from tests.placement.cases import demand, network, random_demand, random_network


@settings(max_examples=300)
@given(st.integers(0, 2**32))
def test_the_ledger_takes_all_that_it_gives_and_it_refuses_nothing_that_mini_places(seed):
    rng = random.Random(seed)
    ledger, sites = random_network(rng)
    for name in map(str, range(12)):
        wanted = random_demand(rng, sites)
        try:
            placement = joint.place(ledger, wanted)
        except Refusal:
            with pytest.raises(Refusal):
                mini.place(ledger, wanted)
        else:
            assert placement == joint.place(ledger.copy(), wanted)
            ledger.reserve(name, ledger.price(wanted, placement))


def test_it_takes_a_host_on_the_way_where_mini_makes_a_detour():
    ledger = network(
        [("a", "b", 10), ("b", "c", 10), ("c", "d", 10)], {"near": ("a", 9), "far": ("d", 8)}
    )
    wanted = demand([2, 2], "a", "b")
    assert mini.place(ledger, wanted).hosts == ("far", "far")
    assert joint.place(ledger, wanted) == (("near", "near"), ((), (), ("ab0",)))


def test_it_takes_more_links_if_that_meets_max_delay():
    links = [("a", "c", 10, 9), ("a", "b", 10, 1), ("b", "c", 10, 1)]
    ledger = network(links, {"x": ("c", 4)})
    assert joint.place(ledger, demand([1], "a", "c")).legs[0] == ("ac0",)
    assert joint.place(ledger, demand([1], "a", "c", max_delay=amount(2))).legs[0] == ("ab1", "bc2")
    with pytest.raises(Refusal) as refused:
        joint.place(ledger, demand([1], "a", "c", max_delay=amount(1)))
    assert refused.value.reason == "too_slow"


def test_it_prefers_the_emptier_of_two_paths_and_leaves_no_sliver():
    ledger = network(
        [("a", "b", 10), ("a", "b", 10)], {"x": ("b", 5), "y": ("b", 4), "z": ("b", 40)}
    )
    first = demand([4], "a", "b", bandwidth=4)
    placement = joint.place(ledger, first)
    assert placement.hosts == ("y",)
    ledger.reserve("first", ledger.price(first, placement))
    assert joint.place(ledger, first) == (("z",), (("ab1",), ()))
