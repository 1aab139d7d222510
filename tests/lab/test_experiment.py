"""`ncp experiment`, on real switches."""

import csv
import json
import os
import random
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from ncp_ryu.cli import main
from ncp_ryu.lab.process import run, wait_for

pytestmark = pytest.mark.lab

PLOTS = {"acceptance.png", "setup.png", "throughput.png", "rtt.png", "loss.png"}
TABLES = {"summary.csv", "requests.csv", "timeline.csv"}
LAST_HOST = """
from ncp_ryu.plugin import Draft

def place(network, demand):
    draft = Draft(network, demand)
    for _ in demand.functions:
        draft.put(network.hosts[max(network.hosts)])
    return draft.finish()
"""


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(name, document):
    Path(name).write_text(json.dumps(document))
    return name


def ncp(*arguments):
    result = CliRunner().invoke(main, [*arguments, "--json"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.JSONDecoder().raw_decode(result.output[result.output.index("{\n") :])[0]


def rows(name):
    with open(f"experiment/{name}.csv", newline="") as file:
        return list(csv.DictReader(file))


def chain(name, source, destination, bandwidth, *functions, **more):
    functions = [{"type": kind, "cpu": cpu} for kind, cpu in functions]
    ends = {"source": source, "destination": destination}
    return {"name": name, **ends, "bandwidth": bandwidth, "functions": functions, **more}


def awkward_network_and_trace():
    """Ids that sort unlike their order, links faster than a veth, and ties everywhere."""
    ids = ["z", "b", "10", "9", "y", "a", "m", "=c", "k", "2", "x"]
    capacities = {"z": 6, "10": 4, "y": 4, "=c": 4, "2": 6}
    links = [(one, other, 40_000) for one, other in zip(ids[1:], [*ids[2:], ids[1]])]
    links += [("z", other, 40_000) for other in ("10", "y", "m", "k", "2", "a")]
    links.remove(("x", "b", 40_000))
    links.remove(("b", "10", 40_000))
    # The only ways to b. In a plain lab they would have ports 9 and 10 of z.
    links += [("z", "b", 30_000), ("b", "z", 20_000)]
    network = {
        "nodes": [{"id": node, "capacity": capacities.get(node, 0)} for node in ids],
        "edges": [{"source": a, "target": b, "bandwidth": c, "delay": 1} for a, b, c in links],
    }
    trace = [
        # The second fits only if the first took the later of the parallel links.
        chain("first", "z", "b", 15_000, ("cache", 6), duration=1),
        chain("second", "z", "b", 25_000, ("monitor", 1), duration=1),
        chain("instant", "m", "m", 100, ("monitor", 6), arrival=1, duration=0),
        chain("after", "m", "a", 100, ("nat", 1), ("dpi", 1), ("ratelimit", 4), duration=1),
        chain("opposite", "a", "m", 100, ("firewall", 1), duration=1),
        chain("hasty", "x", "b", 100, ("monitor", 1), max_delay=1),
    ]
    draw = random.Random(1)
    for number in range(16):
        functions = [("monitor", draw.randint(1, 4)) for _ in range(draw.randint(1, 3))]
        times = {"arrival": draw.randint(2, 8), "duration": draw.randint(1, 4)}
        bandwidth = draw.choice([5000, 15_000, 25_000])
        trace.append(chain(f"c{number}", *draw.sample(ids, 2), bandwidth, *functions, **times))
    return save("network.json", network), save("trace.json", trace)


def test_room_is_made_as_in_the_simulator():
    links = [("a", "b", 9), ("a", "c", 4), ("c", "b", 4)]
    network = {
        "nodes": [
            {"id": "a", "capacity": 6},
            {"id": "b", "capacity": 4},
            {"id": "c", "capacity": 0},
        ],
        "edges": [{"source": a, "target": b, "bandwidth": n} for a, b, n in links],
    }
    trace = [
        chain("filler", "b", "c", 1, ("monitor", 4), duration=1),
        chain("kept", "a", "b", 3, ("cache", 1)),
        chain("light", "a", "c", 1, ("dpi", 3)),
        chain("heavy", "a", "c", 1, ("monitor", 5), arrival=2, duration=1),
        chain("whole", "a", "c", 1, ("monitor", 2)),
        chain("wide", "a", "b", 8, ("monitor", 1), arrival=4),
    ]
    inputs = save("network.json", network), save("trace.json", trace), "--make-room"
    [live] = ncp("experiment", *inputs, "--speed", "1000", "--hold", "0.2")["runs"]
    simulated = ncp("simulate", *inputs)
    assert simulated["moves"] > 0 and simulated["reasons"]
    assert [(x["reason"], x["hosts"], x["moved"] or []) for x in live["chains"]] == [
        (
            x.get("reason"),
            [f["host"] for f in x.get("functions", ())] or None,
            [move["name"] for move in x.get("moves", ())],
        )
        for x in simulated["chains"]
    ]


def test_decisions_equal_the_simulators_though_the_controller_lags():
    inputs = awkward_network_and_trace()
    result = ncp("experiment", *inputs, "--algorithm", "mini,joint", "--speed", "1000")
    assert "run as monitors: 'cache'" in " ".join(result["notes"])
    assert [each["algorithm"] for each in result["runs"]] == ["mini", "joint"]
    for live in result["runs"]:
        simulated = ncp("simulate", *inputs, "--algorithm", live["algorithm"])
        assert {"no_capacity", "no_bandwidth", "too_slow"} <= set(simulated["reasons"])
        assert [(x["name"], x["reason"] or [x["hosts"], x["paths"]]) for x in live["chains"]] == [
            (
                x["name"],
                x.get("reason")
                or [[f["host"] for f in x["functions"]], [leg["path"] for leg in x["legs"]]],
            )
            for x in simulated["chains"]
        ]
        assert live["complete"] and live["behind_s"] > 0
        assert all(x["received"] and x["rtt_ms"] for x in live["chains"] if x["accepted"])
    assert set(os.listdir("experiment")) == PLOTS | TABLES
    assert len(rows("requests")) == 2 * 22
    assert "'=c" in {row[end] for row in rows("requests") for end in ("source", "destination")}


def test_faults_cost_the_chains_that_they_hit(monkeypatch):
    for module in ("matplotlib", "matplotlib.figure"):
        monkeypatch.setitem(sys.modules, module, None)
    Path("Last.py").write_text(LAST_HOST)
    network = {
        "nodes": [{"id": node, "capacity": 8 * (node == "c")} for node in "abcd"],
        "edges": [{"source": a, "target": b} for a, b in ("ab", "bc", "cd")],
    }
    trace = [
        chain("hit", "a", "d", 30, ("monitor", 1)),
        chain("spared", "b", "d", 10, ("monitor", 1)),
        chain("cut-off", "a", "d", 10, ("monitor", 1), arrival=1.9),
    ]
    faults = [
        {"at": 1, "action": "cut", "link": ["b", "a"]},
        {"at": 2, "action": "restore", "link": ["a", "b"]},
        {"at": 3, "action": "restart"},
    ]
    [live] = ncp(
        *("experiment", save("network.json", network), save("trace.json", trace)),
        *("--algorithm", "Last.py", "--faults", save("faults.json", faults)),
        *("--traffic", "5", "--hold", "0.5"),
    )["runs"]
    hit, spared, cut_off = live["chains"]
    assert hit["hosts"] == ["c"]
    assert cut_off["reason"] == "no_route" and "from a to" in cut_off["message"]
    assert hit["longest_outage_s"] > 0.9 and 0 < hit["loss"] < 1
    assert spared["loss"] < 0.05
    assert live["traffic_scale"] == 0.1
    assert 0 < hit["throughput_mbps"] < hit["offered_mbps"] <= 3.001
    assert [each["fault"] for each in live["faults"]] == [
        "cut link b-a",
        "restore link a-b",
        "restart the controller",
    ]
    assert set(os.listdir("experiment")) == TABLES
    for name in ("summary", "requests", "timeline"):
        assert {row["delay_emulated"] for row in rows(name)} == {str(live["delay_emulated"])}


def test_ctrl_c_keeps_results_and_leaves_nothing():
    def state():
        return {name for name in os.listdir("/proc") if name.isdigit()}, run("ip", "-brief", "link")

    network = {"nodes": [{"id": "a", "capacity": 1}], "edges": []}
    trace = [chain("one", "a", "a", 1, ("monitor", 1), duration=0.2)]
    Path("stuck.py").write_text(
        "import pathlib, time\n"
        f"def place(*_): pathlib.Path({os.path.abspath('reached')!r}).touch(); time.sleep(60)"
    )
    command = [sys.executable, "-m", "ncp_ryu", "experiment", "--algorithm", "mini,stuck.py"]
    command += [save("network.json", network), save("trace.json", trace)]
    processes, interfaces = state()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        wait_for(Path("reached").exists, "the second run", 60)
        process.send_signal(signal.SIGINT)
        table = process.communicate(timeout=60)[0]
    assert process.returncode == 130
    [summary] = rows("summary")
    assert (summary["algorithm"], summary["complete"], summary["accepted"]) == ("mini", "True", "1")
    assert "1 of 1" in table
    assert ("NOT emulated" in table) == (summary["delay_emulated"] == "False")
    assert state()[0] <= processes and state()[1] == interfaces
