"""The core stands apart from Ryu, eventlet and Mininet, and the small processes stay light."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

from tests.cli.conftest import controller  # noqa: F401  (a fixture)

ROOT = Path(__file__).parents[1]
PLATFORM = {"ryu", "eventlet", "greenlet", "mininet"}
HEAVY = PLATFORM | {
    *("dask", "matplotlib", "networkx", "numpy", "ortools"),
    *("prometheus_client", "pydantic", "webob", "yaml"),
}


def modules(package):
    files = sorted((ROOT / "ncp_ryu" / package).rglob("*.py"))
    names = [".".join(file.relative_to(ROOT).with_suffix("").parts) for file in files]
    return [name.removesuffix(".__init__") for name in names]


def named_by(module):
    """What a module of ours imports anywhere, even inside a function. Its package comes along."""
    path = ROOT.joinpath(*module.split("."))
    file = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
    if module.startswith("ncp_ryu") and file.exists():
        parent = module.rpartition(".")[0]
        yield parent
        tree = ast.parse(file.read_text())
        # The top package imports `simulate` only when a user asks for it.
        for node in tree.body if module == "ncp_ryu" else ast.walk(tree):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                name = "." * node.level + (node.module or "")
                base = resolve_name(name, module if path.is_dir() else parent)
                yield base
                yield from (f"{base}.{alias.name}" for alias in node.names)


def reached_from(package):
    """The top-level names that the source of a package leads to."""
    found = modules(package)
    for module in found:
        found += set(named_by(module)).difference(found)
    return {name.partition(".")[0] for name in found}


def loaded_by(*arguments):
    """The top-level names that a fresh Python imports when it runs with these arguments."""
    command = [sys.executable, "-X", "importtime", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    found = {row.split("|")[-1].strip().partition(".")[0] for row in done.stderr.splitlines()}
    assert "ncp_ryu" in found
    return found


@pytest.mark.parametrize("package", ["model", "placement", "control"])
def test_the_core_knows_no_platform(package):
    assert not reached_from(package) & PLATFORM
    assert not loaded_by("-c", f"import {', '.join(modules(package))}") & PLATFORM


def test_the_search_finds_an_indirect_import():
    assert "mininet" in reached_from("experiment")


def test_the_client_needs_only_the_standard_library():
    assert not loaded_by("-c", "from ncp_ryu import Client") & {*HEAVY, "click"}


@pytest.mark.parametrize("line", ["chain list", "--help"])
def test_the_command_is_light(controller, line):  # noqa: F811
    controller.answers["chain.list"] = []
    assert not loaded_by("-m", "ncp_ryu", *line.split()) & HEAVY


def test_the_agent_is_light():
    assert not loaded_by("-c", "import ncp_ryu.cli.agent, ncp_ryu.agent.daemon") & HEAVY
