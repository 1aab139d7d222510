"""What holds for every page and every help text."""

import re
import shlex
from importlib import import_module
from pathlib import Path

import click
import pytest

from ncp_ryu.cli import COMMANDS, main
from tests.docs.manual import BLOCKS, CLAIMED, FENCE, PAGES, ROOT, anchors

ELSEWHERE = {
    "appliances#try-one console": "lab/test_commands.py::test_the_manuals_appliance",
    "containers#images yaml": "agent/test_params.py::test_the_manuals_image_is_the_example",
    "experiments#faults yaml": (
        "study/test_experiment_input.py::test_the_manuals_faults_are_valid"
    ),
    "lab#ncp-lab console": "lab/test_commands.py::test_the_manuals_lab_with_commands_from_a_pipe",
    "lab#plain-mininet console": "lab/test_commands.py::test_the_manuals_plain_mininet",
    "lab#plain-mininet console 2": "lab/test_commands.py::test_the_manuals_plain_mininet",
    "lab#labs-from-python python": "lab/test_commands.py::test_the_manuals_python",
    "networks#network-files yaml": "networks/test_commands.py::test_the_manuals_example",
    "networks#network-files console": "networks/test_commands.py::test_the_manuals_example",
}
SLOW = "It takes too long for every run. `pytest tests/docs/slow.py` runs it."
NOT_RUN = {
    **{f"deploy#add-standby-controllers sh{n}": SLOW for n in ("", " 2", " 3", " 4", " 5", " 6")},
    "lab#a-standby console": SLOW,
    "README#ncp-ryu sh": "It installs packages, and runs these tests.",
    "deploy#install sh": "It installs packages. scripts/check-install does the same with pip.",
    "functions#suricata yaml": "It needs Suricata, and the page says that it is not tested.",
    "functions#suricata yaml 2": "It is Suricata's own file.",
    "install#with-pip sh": "It downloads packages. scripts/check-install does the same.",
    "testing#checking-the-installs sh": "It downloads packages, for three versions of Python.",
    "lab#from-a-file console": "The Topology Zoo's file is not ours to ship.",
    "study#ncp-compare sh": "It takes fixed ports. study/test_compare.py uses free ones.",
}


def test_every_block_is_run_or_excused():
    for file in Path(__file__).parent.glob("test_*.py"):
        import_module(f"tests.docs.{file.stem}")
    assert set(BLOCKS) == {*CLAIMED, *ELSEWHERE, *NOT_RUN}
    for test in ELSEWHERE.values():
        file, name = test.split("::")
        assert f"def {name}(" in (ROOT / "tests" / file).read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_resolve(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text()))
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)", prose):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def calls(text):
    """The arguments of each `ncp` in some lines of shell."""
    for line in text.replace("\\\n", " ").splitlines():
        if re.search(r"(^|[ /])ncp ", line):
            lexer = shlex.shlex(line, posix=True, punctuation_chars=True)
            lexer.whitespace_split = True
            arguments = None
            for word in [*lexer, ";"]:
                if arguments is None:
                    arguments = [] if Path(word).name == "ncp" else None
                elif set(word) <= set(lexer.punctuation_chars):
                    yield arguments
                    arguments = None
                else:
                    arguments.append(word)


def parse(arguments):
    """Check a command line as Click would, without running it. Returns the command's name."""
    command, names = main, []
    while isinstance(command, click.Group):
        names.append(arguments[len(names)])
        command = command.get_command(click.Context(command), names[-1])
    command.make_context("ncp", arguments[len(names) :]).close()
    return " ".join(names)


@pytest.mark.parametrize("name", COMMANDS)
def test_each_help_has_examples_that_parse(name):
    group = main.get_command(click.Context(main), name)
    inner = {f"{name} {word}": each for word, each in getattr(group, "commands", {}).items()}
    for title, command in {name: group, **inner}.items():
        shown = [parse(call) for call in calls(command.help.partition("Example")[2])]
        assert any(each.startswith(title) for each in shown), title
        assert f"`ncp {title}" in (ROOT / "docs/commands.md").read_text()


def test_the_manuals_commands_parse_even_where_they_are_not_run():
    lines = [block.text for block in BLOCKS.values() if block.language == "sh"]
    for block in BLOCKS.values():
        lines += re.findall(r"(?m)^(?:\$|mininet>) ((?:.*\\\n)*.*)", block.text)
    assert {parse(call) for call in calls("\n".join(lines))} >= {"demo", "lab", "chain create"}
