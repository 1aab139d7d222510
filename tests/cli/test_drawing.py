import itertools
import re
import sys
from pathlib import Path

import networkx as nx
import pytest

from ncp_ryu.study.drawing import layout


def network_of(edges, count):
    names = [f"s{n + 1}" for n in range(count)]
    links = [
        {"source": names[a], "target": names[b], "source_port": port, "target_port": port}
        | {"bandwidth": 100, "reserved": 0, "delay": 1}
        for port, edge in enumerate(edges)
        for a, b in (edge, edge[::-1])
    ]
    hosts = [{"name": f"e{name[1:]}", "switch": name, "capacity": 8, "used": 0} for name in names]
    return {"switches": [{"name": name} for name in names], "links": links, "hosts": hosts}


CHAIN = {
    "name": "web",
    "request": {"source": "10.0.0.1", "destination": "10.0.0.3"},
    "functions": [{"type": "firewall", "host": "e2"}, {"type": "dpi", "host": "e1"}],
    "legs": [{"path": ["s1", "s2"]}, {"path": ["s2", "s1"]}, {"path": ["s1", "s2", "s3"]}],
}


@pytest.fixture
def network(controller):
    network = network_of([(0, 1), (0, 1), (1, 2), (2, 3), (3, 0)], 4)
    network["links"][0]["reserved"], network["links"][2]["reserved"] = 10, 75
    network["hosts"][1]["used"] = 2.5
    controller.answers.update({"network.get": network, "chain.get": CHAIN})
    return network


@pytest.mark.parametrize(
    ("name", "start"), [("a.png", b"\x89PNG"), ("a.SVG", b"<?xml"), ("a.pdf", b"%PDF")]
)
def test_the_same_network_gives_the_same_file(ncp, network, name, start):
    assert ncp(f"network --draw {name} --chain web").stdout == f"Saved {name}\n"
    ncp(f"network --draw again-{name} --chain web")
    assert Path(name).read_bytes().startswith(start)
    assert Path(name).read_bytes() == Path(f"again-{name}").read_bytes()


def test_it_shows_fill_each_parallel_link_and_the_chain(ncp, network):
    network["hosts"][3]["name"] = r"$\bad$"
    ncp("network --draw a.svg --chain web")
    texts = set(re.findall(r"<!-- (.*) -->", Path("a.svg").read_text()))
    assert texts >= {"s4", "e2 2.5/8", "10/100", "75/100", r"$\bad$ 0/8"}
    assert texts >= {"1 firewall", "2 dpi", "10.0.0.1", "10.0.0.3", "chain web"}


@pytest.mark.parametrize(
    "graph",
    [
        nx.empty_graph(3),
        nx.cycle_graph(50),
        nx.star_graph(49),
        nx.grid_2d_graph(5, 10),
        nx.complete_bipartite_graph(4, 46),
        nx.disjoint_union(nx.path_graph(2), nx.cycle_graph(5)),
    ],
)
def test_switches_keep_apart(graph):
    assert min(abs(a - b) for a, b in itertools.combinations(layout(graph).values(), 2)) > 0.6


def test_one_switch(ncp, controller):
    controller.answers["network.get"] = network_of([], 1)
    assert ncp("network --draw a.svg").exit_code == 0
    assert "<!-- s1 -->" in Path("a.svg").read_text()


def test_errors(ncp, controller, network, monkeypatch):
    def fails(flags, words):
        result = ncp(f"network {flags}")
        assert result.exit_code
        assert words in result.stderr

    fails("--draw a.jpg", "must end in .png, .svg or .pdf")
    fails("--chain web", "--chain needs --draw")
    Path("file").touch()
    fails("--draw file/a.png", "cannot write")
    controller.answers["chain.get"] = {**CHAIN, "legs": [], "reason": "e2 is gone"}
    fails("--draw a.png --chain web", "no path to draw: e2 is gone")
    monkeypatch.setitem(sys.modules, "matplotlib.style", None)
    fails("--draw a.png", "the extra `study`")
    network["switches"] = []
    fails("--draw a.png", "no switch is connected")
    assert not Path("a.png").exists()
