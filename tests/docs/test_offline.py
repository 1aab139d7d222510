"""The manual's examples that need no switches."""

import json
from pathlib import Path

from tests.docs.manual import examples, shell


@examples("study#simulating-and-comparing sh")
def test_a_study(blocks):
    assert "joint" in shell(blocks[0])
    assert len(Path("trace.jsonl").read_text().splitlines()) == 2000
    assert list(Path().glob("*/acceptance.png"))


@examples("study#request-files yaml")
def test_a_request_file(blocks):
    Path("requests.yaml").write_text(blocks[0])
    assert json.loads(shell("ncp simulate mesh requests.yaml --json"))["accepted"] == 1


@examples("paper#the-papers-evaluation sh")
def test_the_papers_figures_from_fewer_trials(blocks):
    _install, command = blocks[0].splitlines()
    shell(command.replace("ncp paper", "ncp paper --trials 2"))
    assert len(list(Path("figures").glob("paper-figure*.png"))) == 4


@examples("plugins#placement-plug-ins python", "plugins#placement-plug-ins toml")
def test_a_plugin_in_a_package(blocks):
    for folder in ("my_package", "mine-1.dist-info"):
        Path(folder).mkdir()
    Path("my_package/spread.py").write_text(blocks[0])
    Path("mine-1.dist-info/METADATA").write_text("Name: mine\nVersion: 1\n")
    installed = blocks[1].replace("project.entry-points.", "").replace('"', "")
    Path("mine-1.dist-info/entry_points.txt").write_text(installed)
    shell("ncp workload ring --requests 5 -o requests.jsonl")
    printed = shell("PYTHONPATH=. ncp simulate ring requests.jsonl --algorithm spread --json")
    assert json.loads(printed)["accepted"] > 0
