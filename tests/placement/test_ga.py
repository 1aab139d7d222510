import subprocess
import sys
from random import Random

import pytest

from ncp_ryu.errors import Refusal
from ncp_ryu.model.units import amount
from ncp_ryu.placement import exact, ga
from ncp_ryu.placement.algorithms import Options
from tests.placement.cases import demand, network, random_demand, random_network
from tests.placement.solvers import REFUSALS, large_case, objective, state


def test_is_valid_and_nearly_always_optimal_on_small_cases():
    possible = optimal = 0
    for seed in range(150):
        rng = Random(seed)
        ledger, sites = random_network(rng)
        demands = [random_demand(rng, sites, 3) for _ in range(rng.randint(1, 2))]
        before, values = state(ledger), []
        for algorithm in (ga, exact):
            try:
                placements = algorithm.decide(ledger, demands, Options(seed)).placements
            except Refusal:
                values.append(-1)
            else:
                values.append(objective(ledger, demands, placements))
        assert state(ledger) == before
        assert values[0] <= values[1], seed
        possible += values[1] >= 0
        optimal += values[0] == values[1] >= 0
    assert optimal >= 0.95 * possible > 50


@pytest.mark.parametrize(("ledger", "demands", "reason"), REFUSALS)
def test_names_the_limit_in_the_way(ledger, demands, reason):
    with pytest.raises(Refusal) as refusal:
        ga.decide(ledger, demands, Options())
    assert refusal.value.reason == reason


def test_takes_a_longer_path_if_it_is_quick_enough():
    ledger = network([("a", "b", 9, 5), ("a", "c", 9, 1), ("c", "b", 9, 1)], {"e": ("b", 1)})
    decision = ga.decide(ledger, [demand([1], "a", "b", max_delay=amount(2))], Options())
    assert decision.placements[0].legs == (("ac1", "cb2"), ())


def test_the_seed_decides_the_result():
    ledger, demands = large_case(3)
    first, again, other = (
        ga.decide(ledger.copy(), demands, Options(seed, time_limit=100)) for seed in (1, 1, 2)
    )
    assert first == again != other


def test_later_generations_improve_on_the_first(monkeypatch):
    ledger, demands = large_case(3)
    evolved = ga.decide(ledger, demands, Options()).placements
    monkeypatch.setattr(ga, "GENERATIONS", 1)
    first = ga.decide(ledger, demands, Options()).placements
    assert objective(ledger, demands, evolved) > objective(ledger, demands, first)


def test_is_busy_when_time_ends_with_nothing():
    with pytest.raises(Refusal) as refusal:
        ga.decide(*large_case(30), Options(time_limit=0))
    assert refusal.value.reason == "busy"


def test_needs_no_extra():
    code = "import sys, ncp_ryu.placement.ga; sys.exit('ortools' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
