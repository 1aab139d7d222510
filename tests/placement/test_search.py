import random

import networkx as nx
import pytest

from ncp_ryu.errors import Refusal
from ncp_ryu.placement import mini
from ncp_ryu.placement.search import Search
from tests.placement.cases import demand, network


@pytest.mark.parametrize("seed", range(40))
def test_searching_from_both_ends_finds_the_first_shortest_path_to_the_nearest_goal(seed):
    rng = random.Random(seed)
    grid = nx.grid_2d_graph(7, 7)  # long paths, and many of equal length
    names = dict(zip(grid, map(str, rng.sample(range(10, 100), len(grid)))))
    ledger = network([(names[a], names[b], 10) for a, b in grid.edges], {})
    taken = {link: link.free for link in ledger.links.values() if rng.random() < 0.3}
    usable = nx.DiGraph((x.source, x.target) for x in ledger.links.values() if x not in taken)
    usable.add_nodes_from(ledger.outgoing)
    start = rng.choice(sorted(usable))
    distance = nx.single_source_shortest_path_length(usable, start)
    search = Search(ledger, start, 1, taken, symmetric=False)
    for count in (3, 1, 2, 1):
        goals = rng.sample(sorted(usable), count)
        goal = min((goal for goal in goals if goal in distance), key=distance.get, default=None)
        assert search.nearest(goals) == goal
        if goal:
            path = [start, *(link.target for link in search.path(goal))]
            assert path == min(nx.all_shortest_paths(usable, start, goal))


@pytest.mark.parametrize(("ends", "named"), [("ad", "c to d"), ("da", "d to c")])
def test_a_refusal_names_no_full_link_that_the_leg_could_go_round(ends, named):
    links = [("a", "b", 1), ("a", "x", 9), ("x", "b", 9), ("b", "c", 9), ("c", "d", 1)]
    ledger = network(links, {"e": (ends[0], 4)})
    with pytest.raises(Refusal, match=f"the link from {named} has 1 Mb/s free"):
        mini.place(ledger, demand([1], *ends, bandwidth=5))
