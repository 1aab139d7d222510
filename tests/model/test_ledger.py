import pytest

from ncp_ryu.errors import Refusal
from ncp_ryu.model.network import Site
from ncp_ryu.model.placement import Placement
from ncp_ryu.model.units import amount
from ncp_ryu.placement import mini
from tests.placement.cases import demand, network


def admit(ledger, name, wanted):
    ledger.reserve(name, ledger.price(wanted, mini.place(ledger, wanted)))


def test_three_tenths_fit_in_three_tenths_and_leave_exactly_nothing_behind():
    ledger = network([("a", "b", 0.3)], {"x": ("b", 0.3)})
    for _ in range(1000):
        for name in "pqr":
            admit(ledger, name, demand([0.1], "a", "b", bandwidth=0.1))
        assert (ledger.hosts["x"].free, ledger.links["ab0"].free) == (0, 0)
        for name in "qpr":
            ledger.release(name)
    assert ledger.hosts["x"].free == ledger.links["ab0"].free == amount(0.3)
    assert ledger.reserved("ab0") == 0


@pytest.mark.parametrize(
    ("placement", "reason"),
    [
        (Placement(("x",), (("ab0",),)), "no_route"),
        (Placement(("nobody",), (("ab0",), ("bc1",))), "no_capacity"),
        (Placement(("x",), ((), ("bc1",))), "no_route"),
        (Placement(("x",), (("ba0",), ("bc1",))), "no_route"),
        (Placement(("x",), (("ab0", "ba0", "ab0"), ("bc1",))), "no_route"),
        (Placement(("x",), (("invented",), ("bc1",))), "no_route"),
        (Placement(("small",), (("ab0",), ("bc1",))), "no_capacity"),
        (Placement(("x",), (("ab0",), ("bc2",))), "no_bandwidth"),
    ],
)
def test_a_wrong_placement_reserves_nothing(placement, reason):
    links = [("a", "b", 10), ("b", "c", 10), ("b", "c", 1)]
    ledger = network(links, {"x": ("b", 4), "small": ("b", 1)})
    with pytest.raises(Refusal) as caught:
        ledger.reserve("c", ledger.price(demand([2], "a", "c", bandwidth=2), placement))
    assert caught.value.reason == reason
    assert all(link.free == link.bandwidth for link in ledger.links.values())
    assert all(host.free == host.capacity for host in ledger.hosts.values())


def test_a_symmetric_chain_reserves_both_directions():
    ledger = network([("a", "b", 10)], {"x": ("b", 4)})
    admit(ledger, "c", demand([1], "a", "b", bandwidth=3, symmetric=True))
    assert ledger.reserved("ab0") == ledger.reserved("ba0") == amount(3)


def test_a_link_or_host_that_returns_still_carries_its_reservations():
    ledger = network([("a", "b", 10)], {"x": ("b", 4)})
    admit(ledger, "c", demand([1], "a", "b", bandwidth=3))
    ledger.remove_link("ba0")
    ledger.remove_host("x")
    assert (ledger.links, ledger.hosts, ledger.outgoing) == ({}, {}, {"a": [], "b": []})
    ledger.add_link(("ab0", "ba0"), "a", "b", amount(10))
    ledger.add_host("x", Site("b"), amount(4))
    assert (ledger.links["ab0"].free, ledger.hosts["x"].free) == (amount(7), amount(3))
    assert ledger.objective == amount(3) ** 2


def test_a_chain_may_be_placed_over_its_own_reservation():
    ledger = network([], {"x": ("a", 4), "y": ("a", 1)})
    admit(ledger, "c", demand([4]))
    with ledger.without("c", room={"y": 0}):
        assert mini.place(ledger, demand([1])).hosts == ("x",)
    assert ledger.hosts_by_free == [(0, "x"), (amount(1), "y")]
