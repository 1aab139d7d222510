"""Mininet's prompt, for a terminal or for commands on standard input."""

from __future__ import annotations

import os
import signal
import sys
from collections.abc import Callable, Mapping
from typing import Any

from mininet.cli import CLI
from mininet.log import lg, setLogLevel


def prompt(net: Any, commands: Mapping[str, Callable[[str], None]]) -> None:
    """Each of `commands` is added by its name, and is given the rest of the line."""
    cli = type("Prompt", (CLI,), {f"do_{name}": each for name, each in commands.items()})
    setLogLevel("output")
    for handler in lg.handlers:
        handler.setStream(sys.stdout)
    if sys.stdin.isatty():
        cli(net)
        return
    signal.signal(signal.SIGINT, lambda *_: sys.exit(130))  # Mininet would skip one command
    # While a node runs a command, Mininet hands it whatever can be read from standard input, which
    # here is the next commands. So it gets a pipe in which nothing ever arrives.
    reading, writing = os.pipe()
    with open(reading) as idle, open(writing, "w"):
        shell = cli(net, stdin=idle, script=os.devnull)
        for line in sys.stdin.buffer:
            if shell.onecmd(shell.precmd(line.decode("utf-8-sig", "replace").strip())):
                break
