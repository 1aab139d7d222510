"""`ncp_ryu.simulate`, plug-ins with files of their own, and the figures for a paper."""

import json
from pathlib import Path

import networkx as nx
import pytest

import ncp_ryu
from ncp_ryu.model.ledger import Ledger
from ncp_ryu.placement import mini
from ncp_ryu.plugin import Draft
from ncp_ryu.study.luggage import Luggage
from tests.cli.conftest import controller, ncp  # noqa: F401 (fixtures)

numpy = pytest.importorskip("numpy")


def chain(name, *cpus, **fields):
    functions = [{"type": "f", "cpu": cpu} for cpu in cpus]
    return {
        "name": name,
        "source": 0,
        "destination": 2,
        "bandwidth": 10,
        "functions": functions,
        **fields,
    }


@pytest.fixture
def line():
    graph = nx.path_graph(3)
    nx.set_node_attributes(graph, {0: 4, 1: 0, 2: 6}, "capacity")
    nx.set_edge_attributes(graph, 100, "bandwidth")
    nx.set_edge_attributes(graph, 2, "delay")
    return graph


@pytest.fixture
def run(request):
    return request.getfixturevalue("ncp")


def timeless(value):
    if isinstance(value, dict):
        return {k: timeless(v) for k, v in value.items() if not k.startswith("seconds")}
    return list(map(timeless, value)) if isinstance(value, list) else value


def test_it_gives_what_the_command_prints(run):
    run("workload ring --requests 30 -o trace.jsonl")
    printed = json.loads(run("simulate ring trace.jsonl --algorithm joint --json").stdout)
    listed = list(map(json.loads, Path("trace.jsonl").read_text().splitlines()))
    for requests in (Path("trace.jsonl"), listed):
        assert timeless(ncp_ryu.simulate("ring", requests, "joint")) == timeless(printed)


def test_any_graph_with_numpys_numbers(capsys):
    graph = nx.MultiGraph(nx.grid_2d_graph(2, 2))
    nx.set_node_attributes(graph, numpy.int64(3), "capacity")
    request = chain("a", numpy.float64(2.5), source=(0, 0), destination=(1, 1), duration=numpy.nan)
    [placed] = ncp_ryu.simulate(graph, [request], delay=(1, 5))["chains"]
    assert placed["functions"] == [{"type": "f", "cpu": 2.5, "host": "0,0"}]
    assert "Missing delay is drawn from 1 to 5 ms" in capsys.readouterr().err


def test_errors_name_the_place(line):
    with pytest.raises(
        ncp_ryu.NcpError, match=r"requests\[1\]: source: the network has no node '7'"
    ):
        ncp_ryu.simulate(line, [chain("a", 1), chain("b", 1, source=7)])
    with pytest.raises(ncp_ryu.NcpError, match=r"request a: .*ZeroDivisionError.*test_notebook"):
        ncp_ryu.simulate(line, [chain("a", 1)], lambda network, demand: 1 / 0)


def test_a_function_sees_the_times_and_is_seeded(line):
    def drawn(seed):
        seen = []

        def place(network, demand):
            seen.append((demand.arrival, demand.duration, numpy.random.rand()))
            return mini.place(network, demand)

        ncp_ryu.simulate(line, [chain("a", 1, arrival=2, duration=0.5)], place, seed=seed)
        return seen[0]

    assert drawn(1)[:2] == (2_000_000, 500_000)
    assert drawn(1) == drawn(1) != drawn(2)


def test_a_function_is_timed_without_our_copying(line, monkeypatch):
    clock = [0]
    for module in ("placement.plugins", "study.simulator"):
        monkeypatch.setattr(f"ncp_ryu.{module}.perf_counter", lambda: clock[0])
    copy = Ledger.copy
    monkeypatch.setattr(Ledger, "copy", lambda self: clock.append(clock.pop() + 100) or copy(self))

    def place(network, demand):
        clock[0] += 3
        return mini.place(network, demand)

    assert ncp_ryu.simulate(line, [chain("a", 1)], place)["seconds_each"] == [pytest.approx(3)]


@pytest.mark.parametrize("ends", [{}, {"source": None, "destination": None}])
def test_a_function_may_turn_down_hosts_that_have_room(line, ends):
    def picky(network, demand):
        raise Draft(network, demand).refusal()

    assert ncp_ryu.simulate(line, [chain("a", 1, **ends)], picky)["reasons"] == {"no_capacity": 1}


def test_each_plug_in_finds_its_own_neighbours_and_a_crash_fails_the_command(run):
    for folder in ("one", "two"):
        Path(folder).mkdir()
        Path(folder, "neighbour.py").write_text(f"WORD = {folder!r}")
        Path(folder, "plugin.py").write_text(
            "def place(network, demand):\n    import neighbour\n    raise KeyError(neighbour.WORD)"
        )
    run("workload ring --requests 2 -o trace.jsonl")
    for folder in ("one", "two"):
        result = run(f"simulate ring trace.jsonl --algorithm {folder}/plugin.py")
        assert result.exit_code == 1
        assert f"KeyError: '{folder}'" in result.stderr


def test_luggage_leaves_out_what_is_hidden_or_too_large(tmp_path, monkeypatch):
    monkeypatch.setattr("ncp_ryu.study.luggage.MOST_BYTES", 50)
    for name, size in {
        "p.py": 9,
        "data/w": 9,
        "big": 99,
        ".secret": 1,
        "env/pyvenv.cfg": 1,
    }.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(bytes(size))
    luggage = Luggage.pack(str(tmp_path / "p.py"))
    assert (set(luggage.files), luggage.left_out) == ({"p.py", "data/w"}, ["big"])


def test_means_over_time_delay_and_revenue_to_cost(line):
    requests = [chain("long", 4, 5, duration=90), chain("late", 1, arrival=100, destination=0)]
    result = ncp_ryu.simulate(line, requests)
    assert (result["bandwidth_used"], result["objective"]) == (0, 45)
    assert result["mean_cpu_used"] == pytest.approx(0.9 * 9)
    assert result["mean_bandwidth_used"] == pytest.approx(0.9 * 20)
    assert result["mean_objective"] == pytest.approx(0.9 * 1 + 0.1 * 52)
    assert result["mean_delay"] == (4 + 0) / 2
    assert result["revenue_to_cost"] == pytest.approx((9 + 30 + 1 + 20) / (9 + 20 + 1))

    warm = ncp_ryu.simulate(line, requests, warm_up=80)
    assert (warm["requests"], warm["warm_up_requests"], warm["mean_cpu_used"]) == (1, 1, 4.5)


def test_the_baselines(line):
    def hosts(algorithm, seed=0):
        result = ncp_ryu.simulate(line, [chain("a", 2, 2, 2)], algorithm, seed=seed)
        return "".join(function["host"] for function in result["chains"][0]["functions"])

    assert hosts("first-fit") == "002"
    assert hosts("random", 3) == hosts("random", 3)
    assert len({hosts("random", seed) for seed in range(8)}) > 2
