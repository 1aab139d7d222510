"""How long `ncp chain list` takes against a running controller, and an idle agent's memory."""

from __future__ import annotations

import sys
import tempfile
import time
import venv
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from ncp_ryu.lab import process
from ncp_ryu.lab.lab import Lab
from scripts.benchmarks.rows import Row


def run(trials: int) -> Iterator[Row]:
    with Lab("ring,3") as lab, tempfile.TemporaryDirectory() as empty:
        # An editable install slows every start of its Python, which would flatter the ratio.
        venv.create(empty, symlinks=True)
        commands = [
            (Path(sys.executable).with_name("ncp"), "chain", "list"),
            (Path(empty, "bin", "python"), "-c", "pass"),
        ]
        times = [[_milliseconds(*command) for command in commands] for _ in range(5 * trials)]
        memory = max(_resident(agent.pid) for agent in lab.agents.values())
    ours, bare = map(median, zip(*times))
    note = f"{ours / bare:.1f}x python -c pass"
    yield Row(
        "ncp chain list", round(ours, 1), "ms", round(10 * bare, 1), round(bare, 1), note=note
    )
    yield Row("an idle agent", round(memory, 1), "MB", 40, note="resident, at its peak")


def _milliseconds(*command: object) -> float:
    start = time.perf_counter()
    process.run(*command)
    return 1000 * (time.perf_counter() - start)


def _resident(pid: int | None) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
