"""Each tutorial is typed in as it stands, and must print what it shows."""

import re
import shlex
import sys
import time
from itertools import takewhile
from pathlib import Path
from subprocess import PIPE, STDOUT, Popen

import pytest

from tests.docs.manual import BLOCKS, ROOT, examples, session, shell

pytestmark = pytest.mark.lab

MARK = "=== next ==="


def of(page):
    return [name for name in BLOCKS if name.startswith(f"{page}#")]


def timeless(text):
    text = re.sub(r"(time[ =])[\d.]+ ?ms|(rtt .* = ).*", r"\1\2", text.replace("\r", ""))
    return [line.rstrip() for line in text.strip().splitlines()]


def type_at_the_prompt(page, blocks):
    """Start the page's lab, and type each line until it prints what is shown.

    A reader is slower than a test, so a repair that takes a moment is over when they look.
    """
    start = re.search(r"`sudo \.venv/bin/ncp (lab .*?)`", (ROOT / f"docs/{page}.md").read_text())
    command = [sys.executable, "-m", "ncp_ryu", *shlex.split(start[1])]
    typed = "".join(block for block in blocks if block.startswith("mininet> "))
    with Popen(command, stdin=PIPE, stdout=PIPE, stderr=STDOUT, text=True) as lab:

        def enter(line):
            print(line, f"sh echo {MARK}", sep="\n", file=lab.stdin, flush=True)
            printed = takewhile(lambda each: MARK not in each, lab.stdout)
            return timeless("".join(printed).replace("mininet> ", ""))

        enter("sh true")
        for line, shown in (part.split("\n", 1) for part in typed.split("mininet> ")[1:]):
            deadline = time.monotonic() + 15
            while (printed := enter(line)) != timeless(shown):
                assert time.monotonic() < deadline, "\n".join([line, *printed])
        lab.communicate("exit\n")
    assert lab.returncode == 0


@examples(*of("first-chain"))
def test_a_first_chain(blocks):
    type_at_the_prompt("first-chain", blocks)


@examples(*of("own-function"))
def test_your_own_function(blocks):
    Path("censor.py").write_text(blocks[0])
    Path("catalogue.yaml").write_text(blocks[1])
    type_at_the_prompt("own-function", blocks)


@examples(*of("own-algorithm"))
def test_your_own_algorithm(blocks):
    Path("roomy.py").write_text(blocks[0])
    Path("study.py").write_text(blocks[2])
    for line, shown in session(blocks[1] + blocks[3]):
        assert shell(line) == shown
    type_at_the_prompt("own-algorithm", blocks)
