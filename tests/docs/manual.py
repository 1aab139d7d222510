"""The manual's pages, cut into headings, prose and fenced blocks."""

import os
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
PARTS = re.compile(rf"{FENCE.pattern}|^#+ ([^\n]*)", FENCE.flags)


class Block(NamedTuple):
    language: str
    text: str


def anchor(heading):
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


def anchors(page):
    return {anchor(part[3]) for part in PARTS.finditer(page.read_text()) if part[3]}


def _blocks():
    for page in PAGES:
        section, seen = "", Counter()
        for language, text, heading in PARTS.findall(page.read_text()):
            if heading:
                section = anchor(heading)
            elif language:  # one without a language is a diagram
                name = f"{page.stem}#{section} {language}"
                seen[name] += 1
                yield name if seen[name] == 1 else f"{name} {seen[name]}", Block(language, text)


BLOCKS = dict(_blocks())
"""By names such as `commands#giving-a-chain yaml`. A section's second ends in ` 2`."""
CLAIMED = set()


def examples(*names):
    """Gives a test the texts of these blocks as `blocks`, and counts them as tested."""
    CLAIMED.update(names)
    return pytest.mark.parametrize("blocks", [names], indirect=True, ids=names[:1])


def shell(script):
    """Run a script as typed, with this Python's `ncp`, and return what it printed."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-e", "-o", "pipefail", "-c", script],
        env={**os.environ, "PATH": path},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def session(text):
    """A console block's commands, each with what it is said to print."""
    return [tuple(part.split("\n", 1)) for part in re.split(r"(?m)^\$ ", text)[1:]]
