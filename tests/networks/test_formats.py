"""Ids, units and attributes as other tools write them; CSV, SNDlib, BRITE; and what we refuse."""

import gzip
import json
import pickle
import subprocess
import sys

import networkx as nx
import pytest

from ncp_ryu.errors import InputError
from ncp_ryu.model.units import ONE
from ncp_ryu.study import requests
from ncp_ryu.study.networks import Link
from ncp_ryu.study.networks.records import Range
from tests.cli.conftest import controller, ncp  # noqa: F401 (fixtures)
from tests.networks import test_reading

read = test_reading.read

SNDLIB = """?SNDlib native format; type: network; version: 1.0
# a comment
NODES (
  Ulm ( 9.99 48.40 )
  Kiel ( 10.12 54.34 )
  Bonn ( 7.10 50.73 )
)
LINKS (
  L1 ( Ulm Kiel ) 155.00 0.00 0.00 0.00 ( )
  L2 ( Kiel Bonn ) 0.00 0.00 0.00 0.00 ( 160.00 12.00 40.00 3.00 )
)
DEMANDS (
  D1 ( Ulm Bonn ) 1 34.00 UNLIMITED
)
"""
BRITE = """Topology: ( 2 Nodes, 1 Edges )
Model (1 - RTWaxman):  2 1000 100 1 2 0.15 0.2 1 1 10.0 1024.0

Nodes: ( 2 )
7\t216\t663\t1\t1\t-1\tRT_NODE
8\t347\t333\t1\t1\t-1\tRT_NODE

Edges: ( 1 )
0\t7\t8\t355.05\t1.18\t622.0\t-1\t-1\tE_RT\tU
"""
YED = """<graphml xmlns:y="y"><key id="g" for="graph" attr.name="delay_unit"/>
<key id="d" for="edge" attr.name="delay"/><graph edgedefault="undirected"><data key="g">s</data>
<node id="a"><data key="n"><y:ShapeNode><y:NodeLabel>Turku<y:LabelModel/></y:NodeLabel>
</y:ShapeNode></data></node><node id="b"/>
<edge source="a" target="b"><data key="d">0.004</data>
<data key="e"><y:PolyLineEdge><y:EdgeLabel>2.5 Gb/s</y:EdgeLabel></y:PolyLineEdge></data></edge>
</graph></graphml>"""


@pytest.fixture
def trace(tmp_path):
    def trace(content, nodes=("a", "b")):
        path = tmp_path / "trace"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return requests.read(path, nodes)

    return trace


@pytest.mark.parametrize(
    "text",
    [
        "nodes: [2.1, 2.10, 3]\nedges: [{source: 2.10, target: 3.0}]",
        '{"nodes": [{"id": 2.1}, {"id": 2.10}, 3], "edges": [{"source": 2.10, "target": 3}]}',
        "nodes: [2.1, &n 2.10, 3]\nedges: [{source: *n, target: 3}]",
    ],
)
def test_an_id_stays_as_it_was_typed(read, text):
    graph = read(text)
    assert [node.id for node in graph.nodes] == ["2.1", "2.10", "3"]
    assert graph.links[0][:2] == ("2.10", "3")


def test_a_request_keeps_its_ids_and_takes_whole_floats(trace):
    text = "{name: 4.20, source: 2.10, destination: 3.0, bandwidth: 1, functions: [{type: f}],"
    text += " priority: 2.0, match: {protocol: tcp, destination_port: 8080.0}}"
    [request] = trace(f"- {text}", ["2.1", "2.10", "3"])
    ends = request.demand.source.switch, request.demand.destination.switch
    assert (request.name, *ends) == ("4.20", "2.10", "3")
    with pytest.raises(InputError, match=r"no node '2\.10'"):
        trace(f"- {text}", ["2.1", "3"])


def test_labels_that_look_like_ids_are_noted_and_can_be_the_ids(read):
    text = 'graph [ node [ id 0 label "1" ] node [ id 1 label "2" ] edge [ source 0 target 1 ] ]'
    assert "(0 is labelled 1)" in " ".join(read(text).notes)
    assert read(text, id_from="label").links[0][:2] == ("1", "2")


@pytest.mark.parametrize(
    "text",
    [
        "graph: {capacity_unit: Gbps, delay_unit: ns}\nnodes: [a, b]\n"
        "edges: [{source: a, target: b, capacity: 2.5, delay: 4000000}]",
        "nodes: [a, b]\nedges: [{source: a, target: b, bandwidth_kbps: 2500000, delay_us: 4000}]",
        'graph [ bandwidth_unit "Gb/s" distance_unit "m" node [ id "a" ] node [ id "b" ] '
        'edge [ source "a" target "b" bandwidth 2.5 length 800000 ] ]',
        YED,
        "Source,Target,Bandwidth (Gb/s),Delay [s]\na,b,2.5,0.004\n",
        "Backbone, 2025;;;\n\nsource;target;bandwidth;delay\na;b;2.500,0;4,0\n;;;\n",
        'source,target,bandwidth,delay\n"a",b,"2,500",4\n',
        "sep=;\nsource;target;bandwidth;delay\na;b;2,5 Gb/s;4\n",
        "source\ttarget\tbandwidth\tdelay\r\na\tb\t2500\t4\r\n".encode("utf-16"),
    ],
)
def test_stated_units_count_in_every_format(read, text):
    assert read(text).links == (Link("a", "b", 2500, 4),)


def test_what_is_written_on_a_yed_drawing_is_read(read):
    assert read(YED).nodes[0].label == "Turku"


def test_a_unit_that_is_not_known_is_an_error(read):
    with pytest.raises(InputError, match=r"line 2: bandwidth \(MB/s\) must be"):
        read("source,target,bandwidth (MB/s)\na,b,5\n")


def test_flags_name_any_attribute(read):
    text = "nodes: [{id: a, cores: 50, cpu: 1}, b]\n"
    text += "edges: [{source: a, target: b, rate_gbps: 1, rtt: 3}]"
    graph = read(
        text, capacity_from="Cores", capacity=0, bandwidth_from="rate_gbps", delay_from="rtt"
    )
    assert ([node.capacity for node in graph.nodes], graph.links[0][2:]) == ([50, 0], (1000, 3))
    with pytest.raises(InputError, match=r"no attribute 'core' for --capacity-from.*cores"):
        read(text, capacity_from="core")


def test_missing_values_are_drawn_from_a_seeded_range(read, request):
    text = json.dumps({"nodes": [{"id": 0, "capacity": 7}, *range(1, 99)], "edges": []})
    first, *drawn = (node.capacity for node in read(text, capacity=Range(50, 52)).nodes)
    assert (first, set(drawn)) == (7, {50, 51, 52})
    assert read(text, capacity=Range(1, 9)) == read(text, capacity=Range(1, 9))
    assert (
        read(text, capacity=Range(1, 9)).nodes
        != read(text, capacity=Range(1, 9), network_seed=1).nodes
    )

    run = request.getfixturevalue("ncp")
    shown = run("inspect - --bandwidth 1-2Gbps --delay 1e-3 --json", "source,target\na,b\n")
    [link] = json.loads(shown.stdout)["network"]["edges"]
    assert 1000 <= link["bandwidth"] <= 2000 and link["delay"] == 0.001
    assert "low to high" in run("inspect ring --capacity 9-1").stderr


def test_sndlib(read):
    graph = read(SNDLIB)
    assert [link[:3] for link in graph.links] == [("Ulm", "Kiel", 155), ("Kiel", "Bonn", 1000)]
    assert graph.links[0].delay == pytest.approx(3.3, abs=0.05)
    assert all(word in " ".join(graph.notes) for word in ("DEMANDS", "module", "Missing bandwidth"))
    assert read(SNDLIB, bandwidth_from="module").links[1].bandwidth == 40


def test_brite(read):
    assert read(BRITE).links == (Link("7", "8", 622, 1.18),)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SNDLIB[: SNDLIB.index("  L2")], "LINKS \\( is never closed"),
        (SNDLIB.replace("( Ulm Kiel )", "Ulm Kiel"), "line 9: a link must begin"),
        (BRITE[: BRITE.index("0\t7\t8")], "line 8: the edges that follow"),
        ("source,target\na,b,5\n", "line 2: '5' is in column 3, which has no name"),
        ("source,target,Source\na,b,c\n", "two columns are called"),
        ("source,target\na,\n", "line 2: target is missing"),
        ('source,target\n"a,b\n', "not well-formed CSV"),
        ("// mine\ndigraph G {\n a -> b;\n}", "DOT.*read_dot"),
        ('<?xml version="1.0"?>\n<gexf><graph/></gexf>', "GEXF.*read_gexf"),
        ('*Vertices 2\n1 "a"\n2 "b"\n*Edges\n1 2\n', "Pajek.*read_pajek"),
        ('<network xmlns="http://sndlib.zib.de/network"/>', "SNDlib's XML"),
        ("from mininet.topo import Topo\nclass T(Topo):\n  pass\n", "a Mininet script"),
        ("a b {'weight': 1}\nb c {}\n", "an edge list.*read_edgelist"),
        ("from,to,cost\na,b,1\n", "an edge list.*`source` and `target`"),
        ('// mine\n{"nodes": []}', "line 1.*a comment that does not start with #"),
        ('{"elements": {"nodes": []}}', "Cytoscape"),
        (b"PK\x03\x04\x14\0[Content_Types].xml", "a spreadsheet; open it, and save it as CSV"),
        (gzip.compress(b"graph [ ]"), "gunzip"),
        (pickle.dumps({}), "a Python pickle"),
    ],
)
def test_errors_name_the_place_or_the_format(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize("write", [nx.write_gexf, nx.write_pajek])
def test_the_way_to_convert_a_file_keeps_its_attributes(read, tmp_path, monkeypatch, write):
    monkeypatch.chdir(tmp_path)
    write(nx.Graph([("a", "b", {"bandwidth": "40"})]), "theirs")
    with pytest.raises(InputError) as refused:
        read((tmp_path / "theirs").read_bytes())
    code = str(refused.value).split("`")[1].replace("FILE", "'theirs'")
    subprocess.run([sys.executable, "-c", code], check=True)
    assert read((tmp_path / "net.json").read_bytes()).links[0][:3] == ("a", "b", 40)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16"])
def test_a_trace_as_a_spreadsheet_saves_it(trace, encoding):
    text = (
        "Anfragen für März;;;\r\n"
        "Name;Source;Destination;Bandwidth (Gb/s);Arrival;Duration (min);Functions;Symmetric;"
        "Protocol;Destination port\r\n"
        "web;Köln;b;0,5;1,25;2;fw:1,5 > nat;YES;tcp;443\r\n"
    )
    [request] = trace(text.encode(encoding), ["Köln", "b"])
    assert (request.time, request.duration) == (1.25 * ONE, 120 * ONE)
    assert request.demand[:2] == ((("fw", 1.5 * ONE), ("nat", ONE)), (500 * ONE,) * 3)
    assert request.demand.symmetric


def test_too_many_lines_are_refused_unread(trace, monkeypatch):
    monkeypatch.setattr(requests, "MAX_LINES", 9)
    with pytest.raises(InputError, match="more lines than the limit of 9"):
        trace("#\n" * 10)


def test_a_column_that_is_not_known_is_not_dropped(trace):
    with pytest.raises(InputError, match=r"line 2: unknown field 'duraton'.*duration"):
        trace("name,bandwidth,functions,duraton\nr,1,f,5\n")
    with pytest.raises(InputError, match="line 2: name: this field is required"):
        trace("source,destination,bandwidth,functions\na,b,1,f\n")


@pytest.mark.parametrize(("start", "item", "end"), [("[", "{0},\n", "{0}]"), ("", "- {0}\n", "")])
def test_a_long_list_is_read_item_by_item(trace, monkeypatch, start, item, end):
    made = [
        json.dumps({"name": f"r{n}", "bandwidth": 1, "functions": [{"type": "f"}]})
        for n in range(9)
    ]
    text = start + "".join(map(item.format, made[:-1])) + (end or item).format(made[-1])
    whole = trace(text)
    monkeypatch.setattr(requests.documents, "MAX_VALUES", 20)
    assert trace(text) == whole and len(whole) == 9
    with pytest.raises(InputError, match=r"line [89]"):
        trace(text[:-9])


@pytest.mark.parametrize(
    ("start", "item"),
    [("[", "{},"), ("", "{}     \n"), ("", "- {}    \n"), ("[[", "{},"), ("a: [", "{},")],
)
def test_absurd_input_is_refused_in_bounded_memory(tmp_path, start, item):
    (tmp_path / "trace").write_text(start + item * ((120 << 20) // len(item)))
    command = 'ulimit -v 1200000; exec "$0" -m ncp_ryu simulate ring "$1"'
    done = subprocess.run(
        ["sh", "-c", command, sys.executable, tmp_path / "trace"], capture_output=True, text=True
    )
    (tmp_path / "trace").unlink()
    assert (done.returncode, done.stderr[:6]) == (2, "Error:"), done.stderr[-500:]
