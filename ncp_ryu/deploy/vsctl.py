"""This machine's Open vSwitch database, through `ovs-vsctl`."""

from __future__ import annotations

import json
import os
import re
import signal
import subprocess
from typing import Any

from ncp_ryu.errors import NcpError

Row = dict[str, Any]
"""A map is a dictionary. A set is None, its one element, or a list: see `members`."""

_PATIENCE = 10


def run(*commands: list[str]) -> str:
    """Run commands as one transaction, and wait until the switch has taken it up."""
    words = ["ovs-vsctl", f"--timeout={_PATIENCE}", "--format=json", "-vsyslog:off"]
    for command in commands:
        words += ["--", *command]
    done = _run(words)
    if done.returncode == -signal.SIGALRM:
        raise NcpError(f"Open vSwitch did not answer in {_PATIENCE} s. Is ovs-vswitchd running?")
    if done.returncode:
        hint = "Is Open vSwitch running?" if os.geteuid() == 0 else "Try it with sudo."
        complaint = done.stderr.strip()
        raise NcpError(f"{complaint}. {hint}" if "connection failed" in complaint else complaint)
    return done.stdout


def tables(*names: str) -> list[list[Row]]:
    """The rows of some tables, as they were at one moment."""
    printed = run(*(["list", name] for name in names))
    return [
        [dict(zip(table["headings"], map(_plain, row))) for row in table["data"]]
        for table in map(json.loads, printed.strip().split("\n"))
    ]


def members(value: Any) -> list[Any]:
    """The elements of a column that holds a set."""
    return value if isinstance(value, list) else [] if value is None else [value]


def version() -> tuple[int, ...]:
    found = re.search(r"(\d+)\.(\d+)\.(\d+)", _run(["ovs-vsctl", "--version"]).stdout)
    return tuple(map(int, found.groups())) if found else ()


def _plain(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    kind, content = value
    if kind == "map":
        return {key: _plain(each) for key, each in content}
    return [_plain(each) for each in content] or None if kind == "set" else content


def _run(words: list[str]) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            words, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace"
        )
    except OSError as error:
        raise NcpError(
            f"cannot run ovs-vsctl: {error.strerror} (sudo apt-get install openvswitch-switch)"
        ) from None
