import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ncp_ryu.errors import Refusal
from ncp_ryu.model.units import amount
from ncp_ryu.placement import mini
from tests.placement.cases import demand, network, random_demand, random_network
from tests.placement.plain_mini import PlainMini, Refused

LINE = [("a", "b", 10, 2), ("b", "c", 10, 2), ("c", "d", 10, 2)]


def refusal(ledger, wanted):
    with pytest.raises(Refusal) as caught:
        mini.place(ledger, wanted)
    return caught.value.reason, caught.value.message


@settings(max_examples=400)
@given(st.integers(0, 2**32))
def test_decides_as_the_plain_version_does_while_chains_come_and_go(seed):
    rng = random.Random(seed)
    ledger, sites = random_network(rng)
    plain, living = PlainMini(ledger), {}
    for name in map(str, range(15)):
        if living and rng.random() < 0.4:
            gone = rng.choice(sorted(living))
            plain.release(living.pop(gone))
            ledger.release(gone)
        wanted = random_demand(rng, sites)
        try:
            *expected, living[name] = plain.place(wanted)
        except Refused:
            assert refusal(ledger, wanted)[0] in (
                "no_capacity",
                "no_bandwidth",
                "no_route",
                "too_slow",
            )
        else:
            placement = mini.place(ledger, wanted)
            assert list(placement) == expected
            ledger.reserve(name, ledger.price(wanted, placement))
        left = {key: it.free for key, it in (*ledger.links.items(), *ledger.hosts.items())}
        assert left == plain.left
        assert min(left.values()) >= 0


def test_the_first_function_takes_the_tightest_host_however_far():
    ledger = network(LINE, {"near": ("a", 8), "far": ("d", 4), "small": ("b", 1)})
    assert mini.place(ledger, demand([2], "a", "a")).hosts == ("far",)


def test_equally_tight_hosts_go_by_distance_and_then_by_name():
    ledger = network(LINE, {"a1": ("d", 4), "z2": ("b", 4), "z1": ("b", 4)})
    assert mini.place(ledger, demand([2], "a", "a")).hosts == ("z1",)
    assert mini.place(ledger, demand([2])).hosts == ("a1",)


def test_a_later_function_stays_even_if_a_neighbour_is_tighter():
    ledger = network(LINE, {"x": ("a", 8), "y": ("b", 1)})
    placement = mini.place(ledger, demand([4, 1]))
    assert placement == (("x", "x"), ((), (), ()))


def test_overflow_goes_to_the_first_ring_that_fits_not_the_tightest_anywhere():
    ledger = network(LINE, {"x": ("a", 2), "y": ("c", 9), "y2": ("c", 8), "z": ("d", 3)})
    assert mini.place(ledger, demand([2, 3])).hosts == ("x", "y2")


def test_a_chain_pays_twice_for_a_direction_that_it_crosses_twice():
    ledger = network([("a", "b", 10)], {"x": ("b", 1), "y": ("a", 2)})
    wanted = demand([1, 2], "a", "b", bandwidth=5)
    assert ledger.price(wanted, mini.place(ledger, wanted)).bandwidth == {
        "ab0": amount(10),
        "ba0": amount(5),
    }
    assert refusal(ledger, demand([1, 2], "a", "b", bandwidth=6)) == (
        "no_bandwidth",
        "leg 3 needs 6 Mb/s to reach the destination on b; no path has that, and the link from a "
        "to b has 4 Mb/s free",
    )


def test_each_refusal_says_what_is_lacking():
    ledger = network([*LINE, ("p", "q", 10)], {"e3": ("a", 2), "e4": ("d", 6)})
    assert refusal(ledger, demand([1, 9])) == (
        "no_capacity",
        "function 2 (f) needs 9 cpu; the most that any host has free is 6, on e4",
    )
    assert refusal(ledger, demand([1], "a", "q")) == (
        "no_route",
        "leg 2 has no path from a to the destination on q",
    )
    assert refusal(ledger, demand([5], "a", "a", max_delay=amount(11.5))) == (
        "too_slow",
        "the paths found take 12 ms, but max_delay is 11.5 ms",
    )
    assert mini.place(ledger, demand([5], "a", "a", max_delay=amount(12))).hosts == ("e4",)


def test_a_cut_network_is_told_from_a_full_one_as_links_come_and_go():
    ledger = network(LINE, {"x": ("a", 4)})
    wanted = demand([1], "a", "d", bandwidth=11)
    assert refusal(ledger, wanted)[0] == "no_bandwidth"
    ledger.remove_link("bc1")
    assert refusal(ledger, wanted)[0] == "no_route"
    ledger.add_link(("ad", "da"), "a", "d", amount(10.5))
    assert refusal(ledger, wanted)[1].endswith("the link from a to d has 10.5 Mb/s free")


def test_kept_functions_keep_their_room():
    ledger = network(LINE, {"x": ("a", 4), "y": ("b", 8)})
    placement = mini.place_around(ledger, demand([3, 3]), {1: ledger.hosts["x"]})
    assert placement.hosts == ("y", "x")
