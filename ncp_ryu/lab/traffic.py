"""Loads a lab's paths with iperf3, and measures what arrives."""

from __future__ import annotations

import json
import subprocess
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

from ncp_ryu.errors import NcpError
from ncp_ryu.lab.lab import Lab

_LOST_GREETING = "unable to read from stream socket"


class Flow(NamedTuple):
    """UDP at `rate` Mb/s, or with no rate TCP."""

    source: str
    destination: str
    rate: float | None = None


def measure(lab: Lab, flows: Sequence[Flow], seconds: int) -> list[float]:
    """Run all flows at once, on ports from 5201 up. Gives the Mb/s of payload delivered."""
    for _ in range(3):
        reports = _run(lab, flows, seconds)
        # iperf3 opens a UDP flow with one packet, which may be lost where another flow floods.
        if not any(_LOST_GREETING in report.get("error", "") for report in reports):
            break
    for flow, report in zip(flows, reports):
        if "error" in report:
            raise NcpError(f"iperf3 from {flow.source} to {flow.destination}: {report['error']}")
    return [report["end"]["sum_received"]["bits_per_second"] / 1e6 for report in reports]


def _run(lab: Lab, flows: Sequence[Flow], seconds: int) -> list[dict[str, Any]]:
    def start(host: str, *arguments: object) -> subprocess.Popen[str]:
        command = ["mnexec", "-a", str(lab.net[host].pid), "iperf3", *map(str, arguments)]
        process = running.enter_context(
            subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        )
        running.callback(process.kill)
        return process

    with ExitStack() as running:
        for port, flow in enumerate(flows, 5201):
            server = start(flow.destination, "--server", "--one-off", "--forceflush", "-p", port)
            assert server.stdout
            next((line for line in server.stdout if "listening" in line), None)
        clients = [
            start(
                flow.source,
                *("--client", lab.net[flow.destination].IP(), "-p", port, "-t", seconds, "--json"),
                *(("--udp", "-b", f"{flow.rate}M", "-l", 1400, "-w", "200K") if flow.rate else ()),
            )
            for port, flow in enumerate(flows, 5201)
        ]
        return [json.loads(client.communicate(timeout=seconds + 60)[0]) for client in clients]
