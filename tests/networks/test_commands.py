"""`ncp inspect` and `ncp lab` on network files."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from ncp_ryu.cli import main
from ncp_ryu.study.networks import Graph, load

ISLANDS = str(Path(__file__).with_name("islands.gml"))
MANUAL = (Path(__file__).parents[2] / "docs/networks.md").read_text()


def inspect(*arguments, **options):
    return CliRunner().invoke(main, ["inspect", *arguments], **options)


def test_the_manuals_example():
    network = re.search(r"```yaml\n(.*?)```", MANUAL, re.DOTALL)[1]
    flags, printed = re.search(r"\$ ncp inspect \S+ (.*?)\n(.*?)```", MANUAL, re.DOTALL).groups()
    assert inspect("-", *flags.split(), input=network).output == printed


def test_json_holds_the_counts_and_a_network_that_needs_no_flags():
    report = json.loads(inspect(ISLANDS, "--json").output)
    assert [report[key] for key in ("nodes", "links", "components")] == [5, 4, 2]
    graph, again = load(ISLANDS), Graph.from_node_link(report["network"])
    assert (again.nodes, again.links) == (graph.nodes, graph.links)
    assert report["notes"] == list(graph.notes)


def test_flags_take_units():
    output = inspect(ISLANDS, "--bandwidth", "1.5Gbps", "--delay", "250us").output
    assert re.search(r"^2 +5 +1500 +0.25$", output, re.MULTILINE)


@pytest.mark.parametrize("flag", ["--capacity=-1", "--bandwidth=0", "--delay=nan"])
def test_wrong_flags(flag):
    result = inspect(ISLANDS, flag)
    assert result.exit_code == 2
    assert f"'{flag.partition('=')[0]}': must be" in result.output


def test_a_files_text_cannot_steer_the_terminal():
    network = {"nodes": [{"id": "\x1b[2J", "label": "\x07", "\x1b": 1}], "edges": []}
    output = inspect("-", input=json.dumps(network), color=True).output
    assert r"\x1b[2J" in output
    assert output.replace("\n", "").isprintable()


@pytest.mark.lab
def test_a_lab_from_a_zoo_file():
    ncp = [sys.executable, "-m", "ncp_ryu"]
    ends = "--source 10.0.0.2 --destination 10.0.0.4"
    commands = [
        f"sh {' '.join(ncp)} chain create web {ends} --bandwidth 10 --function monitor:2",
        "h4 ping -c 1 -W 5 h2",
        f"sh {' '.join(ncp)} network",
    ]
    done = subprocess.run(
        [*ncp, "lab", ISLANDS, "--capacity", "2"],
        input="\n".join(commands),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "Note: Self-loops are left out" in done.stderr
    assert re.search(r"s3 +h3 +10.0.0.3 +e3 +2 +R&D", done.stderr)
    assert "ttl=63" in done.stdout
    links = re.findall(r"^s1:\d+ > (s\d):\d+ +(\S+)", done.stdout, re.MULTILINE)
    assert sorted(links) == [("s2", "34"), ("s3", "155.52"), ("s3", "2500")]
