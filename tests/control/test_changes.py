"""Reactions run through one queue in a known order, and each kind of state has one writer."""

import ast
from dataclasses import fields
from pathlib import Path

import pytest

from ncp_ryu import control
from ncp_ryu.control.base.changes import Changed, Changes
from ncp_ryu.control.base.loop import Loop
from ncp_ryu.control.chains.registry import Chain
from ncp_ryu.control.network.parts import Port


def test_the_network_comes_before_chains_and_all_before_other_work():
    loop, seen = Loop(), []
    changes = Changes(loop)
    changes.reactions = {
        Changed.PORT: (seen.append, lambda port: changes.mark(Changed.CHAIN, f"chain on {port}")),
        Changed.CHAIN: (seen.append,),
    }
    loop.soon(lambda: seen.append("other work"))
    changes.mark(Changed.CHAIN, "web")
    for _ in range(2):
        changes.mark(Changed.PORT, "s1:1")
    loop.run(0)
    assert seen == ["s1:1", "web", "chain on s1:1", "other work"]


def writers(kind, variables):
    """The modules that assign to, or delete from, a field of something with one of these names."""
    names, found = {field.name for field in fields(kind)}, set()
    for path in Path(control.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(getattr(node, "ctx", None), (ast.Store, ast.Del)):
                target = node.value if isinstance(node, ast.Subscript) else node
                *_, owner, name = ["", *ast.unparse(target).split(".")]
                if name in names and owner in variables:
                    found.add(path.stem)
    return found


@pytest.mark.parametrize(
    ("kind", "variables", "writer"),
    [(Port, {"port", "peer", "a", "b"}, "topology"), (Chain, {"chain"}, "registry")],
)
def test_one_module_writes_it(kind, variables, writer):
    assert writers(kind, variables) == {writer}
