"""`ncp compare`, in local processes and on a real Dask cluster on loopback."""

import csv
import json
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from ncp_ryu.study import compare
from tests.cli.conftest import controller, ncp  # noqa: F401 (fixtures)

distributed = pytest.importorskip("distributed")

SWEEP = "compare ring --loads 0.5,1.5 --seeds 2 --requests 60"
PLUGIN = """
import random
from ncp_ryu.plugin import Draft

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
    mean = (int(runs[-1]["accepted"]) + int(runs[-2]["accepted"])) / 120
    assert float(table("comparison/summary.csv")[-1]["acceptance"]) == pytest.approx(mean)
    assert result.stdout.splitlines()[-1].split()[:3] == ["1.5", "joint", f"{100 * mean:.2f}"]
    images = [path.read_bytes()[:4] for path in Path("comparison").glob("*.png")]
    assert images == [b"\x89PNG"] * 4


def test_a_cluster_gives_the_same_results_with_plugins_that_it_does_not_have(
    run, cluster, monkeypatch
):
    Path("dice.py").write_text(PLUGIN)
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
