"""What `ncp experiment` makes of its input, before any lab starts."""

import json
import re
from pathlib import Path

import pytest
from click.testing import CliRunner

from ncp_ryu.cli import main
from ncp_ryu.errors import InputError
from ncp_ryu.experiment import faults
from ncp_ryu.experiment.plan import Algorithm, Plan
from ncp_ryu.model.request import Request
from ncp_ryu.model.schema import parse
from ncp_ryu.study import networks, workloads
from ncp_ryu.study.requests import Trace

GRAPH = networks.Graph.from_node_link(
    {
        "nodes": [{"id": "b"}, {"id": "a"}, {"id": 7, "capacity": 0}],
        "edges": [{"source": a, "target": b} for a, b in [("a", "b"), ("b", "a"), ("a", 7)]],
    }
)
CHAIN = {"name": "x", "source": "a", "destination": "b", "bandwidth": 10}
CHAIN["functions"] = [{"type": "cache"}]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def plan(requests, schedule=(), traffic=10):
    trace = Trace([node.id for node in GRAPH.nodes])
    for request in requests:
        trace.add({**CHAIN, **request})
    return Plan(GRAPH, trace.arrivals, schedule, traffic)


def read(text, encoding="utf-8", graph=GRAPH):
    Path("faults.yaml").write_bytes(text.encode(encoding))
    return faults.read("faults.yaml", graph)


def test_events_come_in_the_simulators_order():
    requests = [
        {"name": "instant", "arrival": 2, "duration": 0},
        {"name": "next"},
        {"name": "early", "arrival": 1, "duration": 1},
    ]
    events = plan(requests, read("- {at: 2, action: restart}")).events
    assert [f"{type(x).__name__} {getattr(x, 'name', '')}".strip() for x in events] == [
        "Arrival early",
        "Departure early",
        "Fault",
        "Arrival instant",
        "Departure instant",
        "Arrival next",
    ]


@pytest.mark.parametrize(("traffic", "scale"), [(8, 0.25), (1000, 1)])
def test_traffic_is_scaled_to_the_busiest_moment_and_the_narrowest_leg(traffic, scale):
    requests = [
        {"name": "gone", "bandwidth": 20, "duration": 1},
        {"name": "wide", "bandwidth": 30, "arrival": 1},
        {"name": "narrow", "functions": [{"type": "monitor", "bandwidth": 2}]},
    ]
    assert plan(requests, traffic=traffic).scale == scale


def test_a_workload_becomes_valid_requests_with_their_own_addresses():
    made = plan(workloads.generate(GRAPH.ledger(), "services", 50, 1, 0))
    algorithm = Algorithm.find(None, made.requests)
    live = [parse(Request, made.live(each, algorithm)) for each in made.requests]
    addresses = [address for request in live for address in request.nat_addresses]
    assert len(set(addresses)) == len(addresses) >= 50
    for request, each in zip(live, made.requests):
        untimed = each.demand._replace(arrival=None, duration=None)
        assert request.demand(each.demand.source, each.demand.destination) == untimed


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_faults_are_read_by_node_id_and_sorted(encoding):
    text = (
        "- {at: 3, action: restore, link: [a, b], parallel: 2}\r\n\r\n"
        "- {At: 1.5, Action: CUT, link: [b, a], parallel: 2}\r\n"
        "- {at: 2, action: silence, host: b}\r\n"
        "- {at: 2, action: stop, switch: 7}\r\n"
    )
    assert [each[:5] for each in read(text, encoding)] == [
        (1_500_000, "cut", "link", ("s2", "s3"), 1),
        (2_000_000, "silence", "host", ("e3", "s3"), 0),
        (2_000_000, "stop", "switch", ("s1",), 0),
        (3_000_000, "restore", "link", ("s2", "s3"), 1),
    ]


def test_the_manuals_faults_are_valid():
    manual = (Path(__file__).parents[2] / "docs/experiments.md").read_text()
    [example] = re.findall(r"```yaml\n(.*?)```", manual, re.DOTALL)
    assert len(read(example, graph=networks.load("ring"))) == example.count("\n")


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ("action: melt", "action: must be one of cut, "),
        ("action: cut", "cut needs either `link` or `host`"),
        ("action: stop, host: a", "stop needs either `agent` or `switch`"),
        ("action: restart, switch: a", "restart is for the controller"),
        ("action: cut, link: ab", "link: must be two node ids"),
        ("action: cut, link: [a, bb]", "link: the network has no node 'bb'; the nearest known"),
        ("action: cut, link: [b, 7]", "link: the network has no link between 'b' and '7'"),
        ("action: cut, link: [a, b]", "parallel: must say which link between 'a' and 'b'"),
        ("action: cut, link: [a, 7], parallel: 2", "parallel: must say which link"),
        ("action: stop, agent: 7", "agent: '7' has no capacity"),
        ("action: start, agent: b", "cannot start agent b: it is not broken then"),
        ("action: stop, agent: a", "cannot stop agent a: it is already broken then"),
        ("action: cut, lnk: [a, 7]", "unknown field 'lnk'; the nearest known is 'link'"),
    ],
)
def test_a_wrong_fault_is_named_with_its_place(fields, message):
    with pytest.raises(InputError) as caught:
        read(f"- {{at: 1, action: stop, agent: a}}\n\n- {{at: 2, {fields}}}")
    assert f"faults.yaml, line 3, fault 2: {message}" in str(caught.value)


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        ({"source": None, "destination": None}, [], "request x has no source and destination"),
        ({}, ["--algorithm", "mini,jont"], "the nearest known is 'joint'"),
        ({}, ["--algorithm", "absent.py"], "cannot load the algorithm absent.py"),
        ({}, ["--algorithm", "mini.py"], "cannot call a plug-in 'mini'"),
        ({}, ["--speed", "0"], "must be more than 0"),
        ({}, ["--traffic", "nan"], "must be a number of Mb/s"),
        ({}, ["--faults", "absent.yaml"], "absent.yaml"),
        ({"duration": 1e9}, [], "raise --speed"),
    ],
)
def test_wrong_input_is_refused_before_anything_starts(change, flags, message):
    Path("mini.py").write_text("def place(network, demand): ...")
    request = json.dumps({**CHAIN, "source": "s1", "destination": "s2", **change})
    result = CliRunner().invoke(main, ["experiment", "ring", "-", *flags], input=request)
    assert result.exit_code == 2
    assert message in result.output
    assert not Path("experiment").exists()
