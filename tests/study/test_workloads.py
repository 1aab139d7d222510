"""`ncp workload`: traces that have the load asked for, and that a live network would take."""

import json
from itertools import combinations
from pathlib import Path

import pytest

from ncp_ryu.model.request import Request
from ncp_ryu.model.schema import parse
from ncp_ryu.model.units import ONE
from ncp_ryu.study import networks
from ncp_ryu.study.workloads import KINDS, generate
from tests.cli.conftest import controller, ncp  # noqa: F401 (fixtures)

LEDGER = networks.load("ring").ledger()


@pytest.fixture
def run(request):
    return request.getfixturevalue("ncp")


@pytest.mark.parametrize("kind", KINDS)
def test_the_offered_load_is_the_one_asked_for(kind):
    trace = list(generate(LEDGER, kind, 20_000, 0.8, seed=1))
    work = sum(each["duration"] * f["cpu"] for each in trace for f in each["functions"])
    capacity = sum(host.capacity for host in LEDGER.hosts.values()) / ONE
    assert work / trace[-1]["arrival"] / capacity == pytest.approx(0.8, rel=0.03)


def test_the_service_mix():
    trace = {each["name"].split("-")[0]: each for each in generate(LEDGER, "services", 50, 1, 0)}
    assert {name: (each["bandwidth"], each["max_delay"]) for name, each in trace.items()} == {
        "voip": (0.064, 100),
        "video": (4, 100),
        "gaming": (4, 80),
        "ar": (100, 10),
    }
    voip = [function["type"] for function in trace["voip"]["functions"]]
    assert voip == ["nat", "firewall", "monitor", "firewall", "nat"]


@pytest.mark.parametrize("kind", KINDS)
def test_with_addresses_for_nodes_they_are_live_requests_that_do_not_clash(kind):
    address = {node: f"10.0.0.{number}" for number, node in enumerate(LEDGER.outgoing, 1)}
    live = []
    for each in generate(LEDGER, kind, 60, 1, 0):
        del each["arrival"], each["duration"]
        ends = {end: address[each[end]] for end in ("source", "destination")}
        live.append(parse(Request, {**each, **ends}))
    nats = [nat for request in live for nat in request.nat_addresses]
    assert len(nats) == len(set(nats))
    matches = [match for request in live for match in request.matches]
    assert not any(a.overlaps(b) for a, b in combinations(matches, 2))


def test_same_seed_same_trace(run):
    first, again, other = (run(f"workload ring --seed {seed}").stdout for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("flags", ["", "--json", "--kind services"])
def test_simulate_reads_what_workload_writes(run, flags):
    assert run(f"workload ring --requests 40 {flags} -o new/trace").stdout == ""
    report = json.loads(run("simulate ring new/trace --json").stdout)
    assert report["requests"] == 40
    assert report["accepted"] > 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("ring --load 0", "--load"),
        ("ring --load nan", "not a number"),
        ("ring --load 1e-30", "would last"),
        ("ring --requests 1000000", "--requests"),
        ("ring -o .", "cannot write"),
        ("bare.yaml", "no node of the network has any capacity"),
    ],
)
def test_wrong_input(run, words, message):
    Path("bare.yaml").write_text("{nodes: [{id: a, capacity: 0}], edges: []}")
    result = run(f"workload {words}")
    assert result.exit_code == 2
    assert message in result.stderr
