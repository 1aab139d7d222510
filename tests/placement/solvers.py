"""Cases and checks that the tests of `ga` and `exact` share."""

from random import Random

from tests.placement.cases import demand, network

TWO = {"e1": ("a", 5), "e2": ("b", 5)}
APART = [("a", "b", 9), ("c", "d", 9)]
REFUSALS = [
    (network([("a", "b", 9)], {}), [demand([1])], "no_capacity"),
    (network([("a", "b", 9)], TWO), [demand([1, 6])], "no_capacity"),
    (network([("a", "b", 9)], TWO), [demand([4, 4]), demand([4])], "no_capacity"),
    (network([("a", "b", 9)], TWO), [demand([3, 3]), demand([3])], "no_capacity"),
    (network([("a", "b", 1)], TWO), [demand([4, 4], bandwidth=2)], "no_bandwidth"),
    (network([("a", "b", 1)], TWO), [demand([1], "a", "b", max_delay=9)] * 2, "no_bandwidth"),
    (network(APART, TWO), [demand([1], "a", "d")], "no_route"),
    (network([("a", "b", 9, 2)], TWO), [demand([4, 4], max_delay=1)], "too_slow"),
]


def objective(ledger, demands, placements):
    """Raises a Refusal unless the ledger takes all the placements."""
    assert len(placements) == len(demands)
    scratch = ledger.copy()
    for number, (wanted, placement) in enumerate(zip(demands, placements)):
        scratch.reserve(str(number), scratch.price(wanted, placement))
    return scratch.objective


def state(ledger):
    return [each.free for each in (*ledger.hosts.values(), *ledger.links.values())]


def large_case(chains, seed=0, size=50, bandwidth=20):
    """A ring with chords, and a host at every switch."""
    rng = Random(seed)
    names = [f"s{n}" for n in range(size)]
    pairs = [*zip(names, names[1:] + names[:1]), *(rng.sample(names, 2) for _ in names[::2])]
    ledger = network(
        [(a, b, bandwidth, rng.randint(1, 5)) for a, b in pairs],
        {f"e{name}": (name, rng.randint(20, 100)) for name in names},
    )
    return ledger, [
        demand([rng.randint(5, 25) for _ in range(4)], *rng.sample(names, 2), rng.randint(1, 8))
        for _ in range(chains)
    ]
