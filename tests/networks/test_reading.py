"""Network files of each format, with the quirks of published ones."""

import json
import pickle
import sys
from pathlib import Path

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ncp_ryu import layouts
from ncp_ryu.errors import InputError, NcpError
from ncp_ryu.study.networks import Defaults, Graph, load
from ncp_ryu.study.networks.speeds import in_text

HERE = Path(__file__).parent
GML = (HERE / "islands.gml").read_text("utf-8")
GRAPHML = (HERE / "pair.graphml").read_text("utf-8")
YAML = "nodes: [{id: a, label: Zürich}, {id: b}]\nedges: [{source: a, target: b}]\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **defaults):
        path = tmp_path / "net.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load(str(path), Defaults(**defaults))

    return read


def one_link(**attributes):
    edge = {"source": 0, "target": 1, **attributes}
    graph = Graph.from_node_link({"nodes": [0, 1], "edges": [edge]})
    return graph.links[0], " ".join(graph.notes)


def test_a_zoo_file(read):
    graph = read(GML, capacity=4, delay=1.5)
    assert graph.nodes == (
        ("0", 4, "Tórshavn"),
        ("1", 4, "None"),
        ("2", 4, "R&D"),
        ("5", 4, "None"),
        ("10", 4, ""),
    )
    equator = pytest.approx(40030.2 / 40 / 200, rel=1e-5)  # nine degrees of it
    assert graph.links == (
        ("0", "2", 2500, equator),
        ("0", "2", 155.52, equator),
        ("0", "1", 34, 1.5),
        ("2", "5", 1000, 1.5),
    )
    assert set(graph.notes) == {
        "Missing capacity is taken as 4 from --capacity: all 5 nodes.",
        "Bandwidth is read from LinkSpeedRaw: 1 link (0-2).",
        "LinkLabel 'OC-3c' is read as 155.52 Mb/s: 1 link (0-2).",
        "LinkLabel '34-155 Mbit/s' is ambiguous, and is read as 34 Mb/s: 1 link (0-1).",
        "No speed is found in LinkLabel: 1 link (2-5).",
        "Missing bandwidth is taken as 1000 Mb/s by default (--bandwidth sets it): 1 link (2-5).",
        "Delay is worked out from the great-circle distance at 200 km a ms: 2 links (0-2, 0-2).",
        "Missing delay is taken as 1.5 ms from --delay: 2 links (0-1, 2-5).",
        "Self-loops are left out: 1 edge (1-1).",
        "Parallel links are kept apart: 1 link (0-2).",
        "Labels repeat, so only ids tell nodes apart: 2 nodes (1, 5).",
        "No chain can cross between the 2 components; outside the largest: 1 node (10).",
        "Node attributes that are not used: hyperedge.",
    }
    assert pickle.loads(pickle.dumps(graph)) == graph


def test_a_coord_sim_file(read):
    graph = read(GRAPHML, capacity=9)
    assert graph.nodes == (("0", 3, "Zürich"), ("1", 0, ""))
    assert graph.links == (("0", "1", 1000, 2.5), ("0", "1", 40, 0))
    assert "--capacity is not used: the network lacks no capacity." in graph.notes


def test_a_virne_file(read):
    graph = read(
        'Creator "me" graph\n[ node_attrs_setting [ name "cpu" ] # a comment\n'
        "node [ id 0 pos .5 pos .7 cpu 84 ] node [ id 1 cpu 6 ] edge [ source 0 target 1 bw 10. ]]"
    )
    assert [node.capacity for node in graph.nodes] == [84, 6]
    assert graph.links == (("0", "1", 10, 0),)
    assert "Top-level attributes that are not used: node_attrs_setting." in graph.notes


@pytest.mark.parametrize("kind", [nx.Graph, nx.MultiGraph, nx.DiGraph])
def test_what_networkx_writes(read, kind):
    source = kind(nx.petersen_graph())
    nx.set_node_attributes(source, 0.3, "capacity")
    nx.set_edge_attributes(source, 64, "bandwidth")
    gml, graphml = ("\n".join(write(source)) for write in (nx.generate_gml, nx.generate_graphml))
    edges = [{"Source": a, "TARGET": str(b), **data} for a, b, data in source.edges(data=True)]
    nodes = [{"ID": node, **data} for node, data in source.nodes(data=True)]
    node_link = json.dumps({"Directed": source.is_directed(), "Nodes": nodes, "Links": edges})
    for graph in map(read, (gml, graphml, node_link)):
        assert [node[:2] for node in graph.nodes] == [(str(n), 0.3) for n in range(10)]
        assert sorted(graph.links) == [
            (str(a), str(b), 64, 0) for a, b in nx.petersen_graph().edges
        ]


def test_directed_edges_that_differ_or_stand_alone():
    edges = [("a", "b", 10, 1), ("b", "a", 20, 3), ("b", "c", 5, 0)]
    edges = [dict(zip(["source", "target", "bandwidth", "delay"], edge)) for edge in edges]
    graph = Graph.from_node_link({"directed": True, "nodes": list("abc"), "edges": edges})
    assert graph.links == (("a", "b", 10, 3), ("b", "c", 5, 0))
    assert graph.notes[1].endswith("the longer delay of the two: 1 link (a-b).")
    assert graph.notes[2].endswith("is used in both directions: 1 link (b-c).")


@pytest.mark.parametrize(
    ("text", "mbps", "sure"),
    [
        ("10 Gbps", 10000, True),
        ("10G", 10000, True),
        ("10GE", 10000, True),
        ("10 GigE", 10000, True),
        ("1G Ethernet", 1000, True),
        ("10 Gigabit Ethernet", 10000, True),
        ("64 Kbit/s", 0.064, True),
        ("KreoNet2  10Gbit/s", 10000, True),
        ("POS OC-48", 2488.32, True),
        ("STM-64", 9953.28, True),
        ("STM16 (2.5Gb/s)", 2488.32, True),
        ("T1", 1.544, True),
        ("DS-3", 44.736, True),
        ("Fast Ethernet", 100, True),
        ("8*GbE", 8000, True),
        ("2x4 Gb/s", 8000, True),
        ("STM-1 x 2", 311.04, True),
        ("10-20Gbps", 10000, False),
        ("300M-1Gb/s", 300, False),
        ("Managed Fiber (10Gbps, 100Mbps)", 100, False),
        ("OC-3/12", 155.52, False),
        ("n x 10G", 10000, False),
        ("< 2.5 Gbps", 2500, False),
        ("2,5 Gbps", 2500, False),
        ("1,000 Mbps", 1000, False),
        ("2.5 GB/s", 2500, False),
    ],
)
def test_speeds_in_words(text, mbps, sure):
    assert in_text(text) == (round(mbps * 1e6), sure)


@pytest.mark.parametrize("text", ["Dark Green", "Orange", "Lit Fibre", "100 km", "0 Gbps", "T2"])
def test_words_that_are_no_speed(text):
    assert in_text(text) is None


@pytest.mark.parametrize(
    ("attributes", "values", "note"),
    [
        ({"LinkSpeed": "622", "LinkSpeedUnits": "M"}, (622, 0), "LinkSpeed and LinkSpeedUnits"),
        ({"LinkSpeedRaw": 1e9, "LinkLabel": "2x1G"}, (1000, 0), "though LinkLabel says '2x1G'"),
        ({"LinkSpeedRaw": 0}, (1000, 0), "LinkSpeedRaw gives no speed"),
        ({"LinkLabel": "Red", "LinkNote": "E3"}, (34.368, 0), "LinkNote 'E3'"),
        ({"LinkStatus": "Future"}, (1000, 0), "'Future' is taken as in service"),
        ({"bandwidth": "64kbps", "delay": "500us"}, (0.064, 0.5), ""),
        ({"capacity": 7, "dist": 300}, (7, 1.5), "from dist, as km"),
        ({"bandwith": 7, "delay": 0, "dist": 300}, (1000, 0), "not used: bandwith, dist."),
    ],
)
def test_where_a_links_values_come_from(attributes, values, note):
    link, notes = one_link(**attributes)
    assert link[2:] == values
    assert note in notes


def test_coordinates_off_the_earth_are_reported(read):
    graph = read(GML.replace("Longitude 9.0", "Longitude 900"))
    assert graph.links[0].delay == 0
    assert "Coordinates that are not a place on Earth are not used: 1 node (2)." in graph.notes


@pytest.mark.parametrize("text", [GML, GRAPHML, YAML], ids=["gml", "graphml", "yaml"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_however_it_was_saved(read, text, encoding):
    assert read(("\n\n" + text).replace("\n", "\r\n").encode(encoding)) == read(text)


def test_legacy_encodings_where_the_format_has_them(read):
    assert read(GRAPHML.replace("utf-8", "windows-1252").encode("cp1252")) == read(GRAPHML)
    graph = read(GML.encode("latin-1"))
    assert graph.nodes == read(GML).nodes
    assert "ISO 8859-1" in graph.notes[0]


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))
DEFAULT = '<key id="k"><default>1</default></key>'
FAULTS = {
    "is empty": "",
    "is not a network": "[1, 2]",
    "edges is missing": "nodes: [a]\negdes: []",
    "both edges and links": "nodes: [a]\nedges: []\nlinks: []",
    "has no nodes": "graph [ ]",
    r"nodes\[1\]: the node id '1' appears twice": "nodes: [1, '1']\nedges: []",
    r"nodes\[0\]: id is missing": "nodes: [{name: a}]\nedges: []",
    r"nodes\[0\]: cpu must be between": "nodes: [{id: a, cpu: -1}]\nedges: []",
    "cpu and CPU are one attribute": "nodes: [{id: a, cpu: 1, CPU: 2}]\nedges: []",
    r"edges\[0\]: must be a mapping": "nodes: [a, b]\nedges: [[a, b]]",
    r"edges\[0\]: target 'bb' is not a node's id.*'b'": YAML.replace("target: b", "target: bb"),
    "line 2, column 1: .* with a tab": "nodes:\n\t- a",
    "line 1: byte 0xfc is not UTF-8": YAML.encode("latin-1"),
    "line 53: target '6' is not": GML.replace("target 5", "target 6"),
    "line 53: this . is never closed": GML[: GML.index('id "e4"')],
    "line 2: this quote is never closed": 'graph [\n label "a ]',
    "line 1: 'id' has no value": "graph [ node [ id ] ]",
    "line 2: this node is not directly": "graph [ node [ id 0\n node [ id 1 ] ] ]",
    "GML has no 'edges'": "graph [ node [ id 0 ] edges [ source 0 target 0 ] ]",
    "holds 2 graphs": GML + GML,
    "line 9: NodeCap must be a number, not 'many'": GRAPHML.replace(">3<", ">many<"),
    "line 17: this is not well-formed": GRAPHML[: GRAPHML.index("<edge")],
    "not GraphML": "<html/>",
    "no <graph>": "<graphml/>",
    "but not 'hyperedge'": "<graphml><graph><hyperedge/></graph></graphml>",
    "nested graph": "<graphml><graph><node><graph/></node></graph></graphml>",
    "line 1: XML entities": '<!DOCTYPE g [<!ENTITY a "b">]><graphml>&a;</graphml>',
    "aliases repeat more": LAUGHS,
    "line 1: nested deeper": "graph [" + " a [" * 10**5,
    "line 2: nested deeper": "<graphml>\n" + "<a>" * 10**5,
    "line 1: there are more nodes": "graph [" + " node [ ]" * 10_001,
    "line 1: there are more edges": "<graphml><graph>" + "<edge/>" * 50_001,
    "txt: there are more nodes": json.dumps({"nodes": [*range(10_001)], "edges": []}),
    "more keys have a default": "<graphml>" + DEFAULT * 65,
    "larger than the limit": " " * (17 << 20),
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_named_with_their_place(read, message):
    with pytest.raises(InputError, match=rf"net\.(txt.*)?{message}"):
        read(FAULTS[message])


@given(st.sampled_from([GML, GRAPHML, YAML]), st.data())
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, text, data):
    start = data.draw(st.integers(0, len(text)))
    patch = data.draw(st.sampled_from(["", "[", "]", '"', "<", " node 1 ", " a [ ] ", "nan", "-"]))
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_text(text[:start] + patch + text[start + data.draw(st.integers(0, 20)) :], "utf-8")
    try:
        graph = load(str(path))
    except InputError as error:
        assert str(path) in str(error)
    else:
        assert len(graph.ledger().links) == 2 * len(graph.links)


def test_the_ledger(read):
    ledger = read(GRAPHML).ledger()
    assert [(h.name, h.site, h.free) for h in ledger.hosts.values()] == [("0", ("0", None), 3e6)]
    for source, target in ("01", "10"):
        links = [(x.target, x.free, x.delay) for x in ledger.outgoing[source]]
        assert links == [(target, 40e6, 0), (target, 1000e6, 2.5e6)]


@pytest.mark.parametrize("name", ["paper", "ring,12", "mesh,3,4,0.5"])
@pytest.mark.parametrize("by_name", [False, True])
def test_a_built_in_keeps_its_layout(name, by_name):
    assert load(name).notes == ()
    assert load(name).layout(by_name) == layouts.load(name)


def test_switches_can_sort_as_the_ids_do():
    nodes = [{"id": name, "capacity": n} for n, name in enumerate("lkjihgfedcba")]
    graph = Graph.from_node_link({"nodes": nodes, "edges": [{"source": "a", "target": "b"}]})
    assert graph.layout().links == (("s12", "s11", 1000, 0),)
    switches, layout = graph.switches(by_name=True), graph.layout(by_name=True)
    assert sorted(switches, key=switches.get) == sorted(switches)
    assert layout.links == (("s1", "s10", 1000, 0),)
    assert [host.capacity for host in sorted(layout.hosts)] == list(range(11, 0, -1))


def test_what_a_lab_cannot_build(read):
    with pytest.raises(InputError, match="251 nodes, and a lab at most 250"):
        Graph.from_node_link({"nodes": [*range(251)], "edges": []}).layout()
    with pytest.raises(InputError, match="from '0' to '1' has a bandwidth of 0"):
        read(GRAPHML.replace(">40<", ">0<")).layout()


def test_unknown_names():
    with pytest.raises(InputError, match="nor a file; the nearest known is 'ring'"):
        load("rnig,8")
    with pytest.raises(InputError, match=r"cannot read no/such\.gml"):
        load("no/such.gml")


def test_topohub():
    pytest.importorskip("topohub")
    graph = load("topohub:SNDlib/Germany50")
    assert (len(graph.nodes), len(graph.links), graph.nodes[0].label) == (50, 88, "Aachen")
    assert graph.links[0].delay == pytest.approx(61.63 / 200)
    with pytest.raises(InputError, match="the nearest are sndlib/germany50"):
        load("topohub:germany5")


def test_without_topohub(monkeypatch):
    monkeypatch.setitem(sys.modules, "topohub", None)
    with pytest.raises(NcpError, match=r"pip install 'ncp-ryu\[study\]'"):
        load("topohub:sndlib/germany50")
