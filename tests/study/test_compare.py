"""`ncp compare`, in local processes and on a real Dask cluster on loopback."""

import csv
import json
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from ncp_ryu.study import compare
from tests.cli.conftest import controller, ncp  # noqa: F401 (fixtures)

distributed = pytest.importorskip("distributed")

SWEEP = "compare ring --loads 0.5,1.5 --seeds 2 --requests 60 --warm-up 0"
PLUGIN = """
import pathlib
from ncp_ryu.plugin import Draft
from chance import random

assert (pathlib.Path(__file__).parent / "data" / "weights").read_text() == "2"

def place(network, demand):
    draft = Draft(network, demand)
    for _ in demand.functions:
        hosts = [host for ring in draft.candidates() for host in ring]
        if not hosts:
            raise draft.refusal()
        draft.put(random.choice(sorted(hosts, key=lambda host: host.name)))
    return draft.finish()
"""


@pytest.fixture
def run(request):
    return request.getfixturevalue("ncp")


@pytest.fixture
def cluster(tmp_path_factory):
    """A client of a scheduler and two workers, which run in a folder of their own."""
    folder = tmp_path_factory.mktemp("cluster")
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    common += ["--scheduler-file", "address.json"]
    worker = ["worker", "--no-nanny", "--nthreads", "2", "--local-directory", "."]
    processes = [
        subprocess.Popen([sys.executable, "-m", "dask", *role, *common], cwd=folder)
        for role in (["scheduler", "--port", "0"], worker, worker)
    ]
    try:
        while not (folder / "address.json").exists():
            assert processes[0].poll() is None
            time.sleep(0.05)
        with distributed.Client(scheduler_file=folder / "address.json") as client:
            client.wait_for_workers(2, timeout=120)
            yield client
    finally:
        for process in processes:
            process.kill()
            process.wait()


def timeless(row):
    return {key: value for key, value in row.items() if not key.startswith("seconds")}


def table(path):
    with open(path, newline="") as file:
        return [timeless(row) for row in csv.DictReader(file)]


def test_table_csv_and_plots_agree_with_simulate(run):
    result = run(SWEEP)
    assert "8/8" in result.stderr
    runs = table("comparison/runs.csv")
    assert [(row["load"], row["algorithm"], row["seed"]) for row in runs] == [
        (load, name, seed) for load in ("0.5", "1.5") for name in ("mini", "joint") for seed in "01"
    ]
    trace = run("workload ring --load 1.5 --seed 1 --requests 60").stdout
    alone = json.loads(run("simulate ring - --algorithm joint --json", trace).stdout)
    for key in ("accepted", "objective", "bandwidth_used"):
        assert float(runs[-1][key]) == alone[key]
    decisions = table("comparison/decisions.csv")
    assert len(decisions) == 8 * 60
    assert [(row["request"], row["accepted"]) for row in decisions[-60:]] == [
        (chain["name"], str(chain["accepted"])) for chain in alone["chains"]
    ]
    mean = (int(runs[-1]["accepted"]) + int(runs[-2]["accepted"])) / 120
    assert float(table("comparison/summary.csv")[-1]["acceptance"]) == pytest.approx(mean)
    assert result.stdout.splitlines()[-1].split()[:3] == ["1.5", "joint", f"{100 * mean:.2f}"]
    images = [path.read_bytes()[:4] for path in Path("comparison").glob("*.png")]
    assert images == [b"\x89PNG"] * 9


def test_a_cluster_gives_the_same_results_with_plugins_that_it_does_not_have(
    run, cluster, monkeypatch
):
    Path("dice.py").write_text(PLUGIN)
    Path("chance.py").write_text("import random")
    Path("data").mkdir()
    Path("data/weights").write_text("2")
    monkeypatch.setenv("NCP_PLUGINS", "dice.py")
    sweep = f"{SWEEP} --algorithms mini,joint,./dice.py,dice"
    assert run(f"{sweep} -o local").exit_code == 0
    assert run(f"{sweep} -o dask --scheduler {cluster.scheduler.address}").exit_code == 0
    runs = table("local/runs.csv")
    assert runs == table("dask/runs.csv")
    assert all(int(row["accepted"]) for row in runs)
    done = cluster.run(lambda dask_worker: dask_worker.state.executed_count).values()
    assert (len(done), sum(done)) == (2, 16)
    assert all(done)


def test_a_large_network_has_time_to_fill(run):
    sweep = "compare mesh --loads 2 --seeds 1 --requests 15 --algorithms joint --jobs 1 --json"
    [cold], [warm] = (json.loads(run(sweep + more).stdout)["runs"] for more in (" --warm-up 0", ""))
    assert cold["acceptance"] > warm["acceptance"]
    assert warm["requests"] == 15 < warm["warm_up_requests"]


def test_a_network_that_the_longest_trace_cannot_fill_gets_a_warning(run, monkeypatch):
    for module in ("cli.compare", "study.workloads"):
        monkeypatch.setattr(f"ncp_ryu.{module}.MAX_REQUESTS", 20)
    monkeypatch.setattr("ncp_ryu.study.compare._processes", ThreadPoolExecutor)
    monkeypatch.setattr("ncp_ryu.cli.compare._save", lambda *_: None)
    result = run("compare mesh --loads 9 --seeds 1 --requests 15 --algorithms mini --json")
    [figures] = json.loads(result.stdout)["runs"]
    assert (figures["warm_up_requests"], figures["requests"]) == (5, 15)
    assert "20 requests do not fill this network" in result.stderr


def test_the_users_own_traces(run):
    for seed in "12":
        run(f"workload ring --requests 9 --load 30 --seed {seed} -o {seed}.jsonl")
    result = run(
        "compare ring --trace 1.jsonl --trace 2.jsonl --algorithms random,first-fit --seeds 2"
    )
    assert "1.jsonl: the network takes about" in result.stderr
    assert [line.split()[:2] for line in result.stdout.splitlines()[1:]] == [
        [trace, name] for trace in ("1.jsonl", "2.jsonl") for name in ("random", "first-fit")
    ]
    assert run("compare ring --trace 1.jsonl --loads 1").exit_code == 2


def test_a_plugin_that_crashes_fails_the_command(run):
    Path("crash.py").write_text("def place(network, demand): return {}['key']")
    result = run(f"{SWEEP} --algorithms crash.py --jobs 1")
    assert result.exit_code == 1
    assert "KeyError: 'key'" in result.stderr


def test_a_scheduler_that_is_not_there(run, monkeypatch):
    monkeypatch.setattr(compare, "PATIENCE", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        result = run(f"{SWEEP} --scheduler 127.0.0.1:{closed.getsockname()[1]}")
    assert result.exit_code == 1
    assert "cannot reach a Dask scheduler" in result.stderr


def test_a_plugin_that_ends_its_process(run):
    Path("dies.py").write_text("import os\ndef place(network, demand): os._exit(1)")
    result = run(f"{SWEEP} --algorithms dies.py --jobs 1")
    assert result.exit_code == 1
    assert "a worker failed" in result.stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [("--algorithms mini,jiont", "nearest known is 'joint'"), ("--loads 1,x", "--loads")],
)
def test_wrong_flags(run, flags, message):
    result = run(f"compare ring {flags}")
    assert result.exit_code == 2
    assert message in result.stderr
