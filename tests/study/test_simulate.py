"""`ncp simulate`, and the request files that it reads."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from ncp_ryu.study import requests
from tests.cli.conftest import controller, ncp  # noqa: F401 (fixtures)

NETWORK = """
nodes: [{id: 1, capacity: 200}, {id: b, capacity: 0}, {id: c, capacity: 300}]
edges: [{source: 1, target: b, bandwidth: 100, delay: 2}, {source: b, target: c, bandwidth: 100}]
"""


def request(name, *cpus, **fields):
    functions = [{"type": "WAN optimiser", "cpu": cpu} for cpu in cpus]
    ends = {"source": 1, "destination": "c"}
    return {"name": name, **ends, "bandwidth": 10, "functions": functions, **fields}


def lines(*items):
    return "".join(json.dumps(item) + "\n" for item in items)


@pytest.fixture
def run(request):
    command = request.getfixturevalue("ncp")
    Path("net.yaml").write_text(NETWORK)

    def run(content, flags=""):
        Path("requests").write_bytes(content.encode() if isinstance(content, str) else content)
        return command(f"simulate net.yaml requests {flags}")

    return run


@pytest.fixture
def simulate(run):
    def simulate(*items, flags=""):
        result = run(lines(*items), f"--json {flags}")
        assert result.exit_code == 0, result.stderr
        return json.loads(result.stdout)

    return simulate


def accepted(report):
    return [chain["accepted"] for chain in report["chains"]]


def test_figures_and_chains(simulate):
    report = simulate(request("a", 210), request("b", 290))
    assert sum(report.pop("seconds_each")) == pytest.approx(report["seconds"])
    assert report.pop("seconds") == pytest.approx(2 * report.pop("seconds_per_request"))
    first, second = report.pop("chains")
    assert report == {
        "algorithm": "mini",
        "requests": 2,
        "accepted": 1,
        "acceptance": 0.5,
        "offered_cpu": 500,
        "accepted_cpu": 210,
        "accepted_demand": 0.42,
        "offered_bandwidth": 20,
        "accepted_bandwidth": 10,
        "links_per_chain": 2,
        "objective": 200**2 + 90**2,
        "hosts": 2,
        "hosts_in_use": 1,
        "bandwidth_used": 20,
        "mean_cpu_used": None,
        "mean_bandwidth_used": None,
        "mean_objective": None,
        "mean_delay": 2,
        "revenue_to_cost": 1,
        "reasons": {"no_capacity": 1},
    }
    assert [function["host"] for function in first["functions"]] == ["c"]
    assert [leg["path"] for leg in first["legs"]] == [["1", "b", "c"], ["c"]]
    assert (second["accepted"], second["reason"]) == (False, "no_capacity")


def test_report_for_people(run):
    text = run(lines(request("a", 210), request("b", 290))).stdout
    assert "1 of 2 (50.0%)" in text
    assert "48,100" in text
    assert text.splitlines()[-1].split()[:3] == ["no_capacity", "1", "b"]


def test_a_departure_goes_before_an_arrival_at_the_same_instant(simulate):
    report = simulate(
        request("on-time", 300, arrival=0.3, duration=1),
        request("first", 300, arrival=0.1, duration=0.2),  # as floats, 0.1 + 0.2 > 0.3
        request("early", 300, arrival=0.299999),
    )
    assert accepted(report) == [True, True, False]
    assert report["objective"] == 200**2


def test_a_request_without_arrival_follows_the_one_above(simulate):
    assert accepted(simulate(request("a", 300, arrival=5), request("b", 300))) == [True, False]


def test_without_endpoints_there_are_only_the_legs_between_functions(simulate):
    [chain] = simulate(request("a", 200, 300, source=None, destination=None))["chains"]
    assert [leg["path"] for leg in chain["legs"]] == [["1", "b", "c"]]


@pytest.mark.parametrize("fields", [{"symmetric": True}, {"functions": [{"type": "NAT"}]}])
def test_replies_take_bandwidth_too(simulate, fields):
    assert simulate(request("a", 1, **fields))["bandwidth_used"] == 40


def test_max_delay_counts(simulate):
    report = simulate(request("a", 1, max_delay=2), request("b", 1, max_delay=1.9))
    assert (accepted(report), report["reasons"]) == ([True, False], {"too_slow": 1})


def test_a_live_request_is_accepted(simulate):
    firewall = {"type": "firewall", "params": {"rules": [{"action": "drop"}]}}
    live = {"match": {"protocol": "tcp"}, "priority": 3, "on_failure": "bypass"}
    assert accepted(simulate(request("a", functions=[firewall], bandwidth="1 Mb/s", **live)))[0]


def test_a_batch_is_all_or_none(simulate):
    fits = [request("a", 200, duration=0), request("b", 300)]
    assert simulate(*fits, flags="--batch")["objective"] == 0
    report = simulate(*fits, request("c", 1), flags="--batch")
    assert (accepted(report), report["objective"]) == ([False] * 3, 200**2 + 300**2)
    assert report["chains"][0]["message"].startswith("request c: ")


def test_exact_packs_a_batch_that_mini_cannot_and_says_it_is_optimal(simulate):
    pytest.importorskip("ortools")
    batch = [request("a", 120), request("b", 180), request("c", 200)]
    assert simulate(*batch, flags="--batch")["accepted"] == 0
    report = simulate(*batch, flags="--batch --algorithm exact")
    assert (report["accepted"], report["objective"], report["optimal"]) == (3, 0, True)


def test_the_algorithm_of_a_request_is_used_or_overridden_aloud(run, simulate):
    mixed = [request("a", 1, algorithm="joint"), request("b", 1)]
    report = simulate(*mixed)
    assert [chain["algorithm"] for chain in report["chains"]] == ["joint", "mini"]
    result = run(lines(*mixed), "--algorithm MINI --json")
    assert json.loads(result.stdout)["algorithm"] == "mini"
    assert "overrides the algorithm of 1 of the requests, such as joint for a" in result.stderr
    assert "a batch has one algorithm" in run(lines(*mixed), "--batch").stderr


def test_a_request_cannot_name_a_file_to_run(run):
    Path("mine.py").write_text("open('ran', 'w')")
    assert "unknown algorithm" in run(lines(request("a", 1, algorithm="mine.py"))).stderr
    assert not Path("ran").exists()


def test_a_broken_plugin_is_a_refusal_and_fails_the_command(run):
    Path("mine.py").write_text("def place(network, demand):\n    return 1 / 0\n")
    result = run(lines(request("a", 1)), "--algorithm mine.py --json")
    assert (result.exit_code, json.loads(result.stdout)["reasons"]) == (1, {"invalid": 1})
    assert "ZeroDivisionError" in result.stderr


TWO = [request("a", 210), request("b", 290)]


@pytest.mark.parametrize(
    "content",
    [
        json.dumps(TWO),
        "// two\n" + lines(*TWO).replace("WAN", "\uff37AN"),
        json.dumps(TWO, indent=2),
        yaml.safe_dump(TWO),
        ("# two\n\n" + lines(*TWO)).replace("\n", "\r\n").encode("utf-16"),
        "".join("\ufeff" + lines(item) for item in TWO),
    ],
)
def test_every_form_of_file_reads_alike(run, simulate, content):
    assert json.loads(run(content, "--json").stdout)["chains"] == simulate(*TWO)["chains"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lines(TWO[0]) + "\n" + lines(TWO[0]), "line 3: name: an earlier request is called a"),
        (lines(TWO[0], request("b", 1, source="x")), "line 2: source: the network has no node 'x'"),
        (lines(request("a", 1, source=None)), "line 1: give both source and destination"),
        (lines(request("a", 1, arival=1)), "line 1: unknown field 'arival'; the nearest known is"),
        (lines(request("a", 1, duration=-1)), "line 1: duration: must be between 0"),
        (lines(request("a", 0)), "line 1: functions[0].cpu"),
        (lines(*TWO)[:-9], "line 2, column"),
        (lines(TWO[0])[:-9] + "\n" + lines(TWO[1]), "line 1, column"),
        (lines(TWO[0], 7), "line 2: must be an object"),
        (f"[\n{json.dumps(TWO[0])},\n\n{{}}]", "line 4, request 2: name: this field is required"),
        (f"- {json.dumps(TWO[0])}\n# next\n- name: b\n", "line 3, request 2: functions"),
        ("\n", "holds no requests"),
    ],
)
def test_errors_name_the_line(run, content, message):
    result = run(content)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_a_file_past_the_limit_is_refused(run, monkeypatch):
    monkeypatch.setattr(requests, "MAX_BYTES", 100)
    assert "larger than the limit of 100 bytes" in run(lines(*TWO)).stderr


def test_it_needs_neither_the_extra_nor_ryu(run):
    run(lines(*TWO))
    absent = "matplotlib numpy tqdm distributed ortools topohub ryu eventlet mininet"
    code = f"import sys; sys.modules.update(dict.fromkeys({absent.split()})); import ncp_ryu.cli"

    def without(*words):
        command = [sys.executable, "-c", code + "; ncp_ryu.cli.main()", *words]
        return subprocess.run(command, capture_output=True, text=True)

    assert "1 of 2" in without("simulate", "net.yaml", "requests").stdout
    assert len(without("workload", "net.yaml", "--requests", "3").stdout.splitlines()) == 3
    assert "pip install" in without("compare", "net.yaml").stderr
