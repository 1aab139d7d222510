import re
import subprocess
import sys
from pathlib import Path

import pytest

from ncp_ryu.errors import Refusal
from ncp_ryu.placement import algorithms
from ncp_ryu.placement.algorithms import Options
from tests.placement.cases import demand, network

MANUAL = (Path(__file__).parents[2] / "docs/plugins.md").read_text()
SPREAD = re.search(r"```python\n(.*?)```", MANUAL, re.DOTALL)[1]


@pytest.fixture
def ledger():
    return network([("a", "b", 10)], {"x": ("a", 4), "y": ("a", 6), "z": ("b", 9)})


def test_the_manuals_example_runs_by_path_and_by_name(ledger, tmp_path, monkeypatch):
    assert len(SPREAD.splitlines()) < 30
    (tmp_path / "Spread.py").write_text(SPREAD)
    monkeypatch.setenv("NCP_PLUGINS", str(tmp_path / "Spread.py"))
    for name in (str(tmp_path / "Spread.py"), "spread"):
        [placement] = algorithms.load(name)(ledger, [demand([3, 4, 5], "a", "b")], Options())[0]
        assert placement.hosts == ("y", "x", "z")


def test_a_package_offers_an_algorithm_through_an_entry_point(tmp_path):
    (tmp_path / "mine.py").write_text(SPREAD)
    info = tmp_path / "mine-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[ncp_ryu.algorithms]\nspread = mine:place\n")
    code = "from ncp_ryu.placement.algorithms import *; load('spread'); print(*names())"
    said = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert said.split() == [
        "mini",
        "joint",
        "tight",
        "random",
        "first-fit",
        "ga",
        "exact",
        "spread",
    ]


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("return 1 / 0", r"failed: ZeroDivisionError: division by zero at .*bad.py, line 3"),
        ("raise SystemExit", "failed: SystemExit"),
        ("return None", "None is no Placement"),
        ("return Placement('x', ((), ()))", "'x' is no sequence of names"),
        ("return Placement(['x'], None)", "wrong placement"),
        ("return Placement(['z'], [[], []])", "leg 1 ends at a, not at b"),
        ("network.hosts['x'].free *= 9; return Placement(['x'], [[], []])", "x has 4 cpu free"),
        ("network.hosts.clear(); return Draft(network, demand).finish()", "wrong placement"),
        ("return (", "cannot load the algorithm .*SyntaxError"),
    ],
)
def test_a_faulty_plug_in_is_a_refusal_and_harms_nothing(ledger, tmp_path, body, words):
    path = tmp_path / "bad.py"
    path.write_text(f"from ncp_ryu.plugin import *\ndef place(network, demand):\n    {body}\n")
    with pytest.raises(Refusal, match=words) as refused:
        algorithms.load(str(path))(ledger, [demand([5], "a", "a")], Options())
    assert refused.value.reason == "invalid"
    assert [host.free == host.capacity for host in ledger.hosts.values()] == [True] * 3


def test_a_batch_is_placed_whole_or_not_at_all(ledger):
    decide = algorithms.load("mini")
    assert [p.hosts for p in decide(ledger, [demand([4])] * 3, Options())[0]] == [
        ("x",),
        ("y",),
        ("z",),
    ]
    with pytest.raises(Refusal) as refused:
        decide(ledger, [demand([4])] * 5, Options())
    assert (refused.value.reason, refused.value.data) == ("no_capacity", {"request": 4})
    assert all(host.free == host.capacity for host in ledger.hosts.values())
