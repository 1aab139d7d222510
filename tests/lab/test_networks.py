"""The built-in networks as data. None of this needs root."""

import subprocess
import sys

import networkx as nx
import pytest

from ncp_ryu.errors import InputError
from ncp_ryu.layouts import load
from ncp_ryu.topologies import networks


@pytest.mark.parametrize(
    ("network", "sizes"),
    [
        ("paper", (4, 4, 3, 4)),
        ("ring", (6, 6, 6, 6)),
        ("ring,250", (250, 250, 250, 250)),
        ("edge", (7, 10, 7, 5)),
        ("edge,1,1", (3, 2, 3, 2)),
        ("edge,access=12,aggregation=3", (16, 27, 16, 13)),
        ("mesh", (9, 12, 9, 9)),
        ("mesh,5,10", (50, 85, 50, 50)),
    ],
)
def test_sizes(network, sizes):
    layout = load(network)
    assert tuple(map(len, layout)) == sizes
    graph = nx.Graph(link[:2] for link in layout.links)
    assert set(graph) == set(layout.switches)
    assert graph.number_of_edges() == len(layout.links)
    assert nx.is_connected(graph)
    assert all(node.switch[1:] == node.name[1:] for node in layout.hosts + layout.endpoints)


def test_paper_has_the_papers_capacities():
    capacities = {host.switch: host.capacity for host in load("paper").hosts}
    assert [capacities.get(f"s{n}", 0) for n in (1, 2, 3, 4)] == [200, 0, 200, 300]


def test_parameters_are_written_as_for_mn():
    assert load("ring,8") == load("ring,size=8") == load(" Ring, Size = 8") == networks.ring(8)
    assert load("ring,3,0.5,delay=2.5") == networks.ring(3, capacity=0.5, delay=2.5)


@pytest.mark.parametrize(
    ("network", "message"),
    [
        ("rnig", "nearest known is 'ring'"),
        ("", "no network is called ''"),
        ("ring,2", "size must be a whole number from 3 to 250, not 2"),
        ("ring,99999999999", "size must be"),
        ("ring,4.5", "size must be"),
        ("ring,", "size must be"),
        ("ring,capacity=-1", "capacity must be"),
        ("ring,bandwidth=0", "bandwidth must be"),
        ("ring,delay=nan", "delay must be"),
        ("ring,name=4", "'name'; ring takes size, capacity, bandwidth, delay"),
        ("ring,4,size=5", "multiple values"),
        ("ring,size=4,size=5", "'size' is given twice"),
        ("paper,1,2,3", "too many"),
        ("mesh,20,20", "columns must be a whole number from 2 to 12"),
        ("edge,0", "access must be"),
    ],
)
def test_wrong_networks_are_named(network, message):
    with pytest.raises(InputError, match=message):
        load(network)


def test_the_file_stands_alone():
    """As `mn` runs it, but in a Python that can import neither our package nor Mininet."""
    script = (
        "import sys; names = {}; exec(open(sys.argv[1]).read(), names, names);"
        "print(*names['topos'], len(names['ring'](5).links))"
    )
    printed = subprocess.check_output([sys.executable, "-IS", "-c", script, networks.__file__])
    assert printed.split() == [b"paper", b"ring", b"edge", b"mesh", b"5"]


@pytest.mark.parametrize("name", networks.NETWORKS)
def test_mininet_gets_the_same_network(name):
    layout, topo = load(name), networks.topos[name]()
    assert tuple(topo.switches()) == layout.switches
    cables = [(node.name, node.switch) for node in layout.endpoints + layout.hosts]
    cables += [link[:2] for link in layout.links]
    assert sorted(map(sorted, topo.links())) == sorted(map(sorted, cables))


def test_a_wrong_size_does_not_set_off_mininets_clean_up():
    with pytest.raises(SystemExit, match="size must be"):
        networks.topos["ring"](2)
