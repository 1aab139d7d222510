"""NETWORK and the flags that supply what its file lacks, for every command that takes one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import click

from ncp_ryu.cli.output import printable
from ncp_ryu.model import units
from ncp_ryu.study import networks
from ncp_ryu.study.networks.nodelink import milliseconds
from ncp_ryu.study.networks.records import STATED

F = TypeVar("F", bound=Callable[..., Any])


def network_options(command: F) -> F:
    """Adds flags that reach the command as `capacity`, `bandwidth` and `delay`."""
    flags = [
        ("capacity", "CPU", _capacity, "Capacity of nodes that have none in the file."),
        ("bandwidth", "MBPS", _bandwidth, "Bandwidth of links that have none in the file."),
        ("delay", "MS", milliseconds, "Delay of links with neither delay nor distance."),
    ]
    for name, metavar, read, text in reversed(flags):
        text += f"  [default: {getattr(STATED, name)}]"
        command = click.option(f"--{name}", metavar=metavar, type=read, help=text)(command)
    return command


def load_network(
    network: str, capacity: float | None, bandwidth: float | None, delay: float | None
) -> networks.Graph:
    """The graph of NETWORK. Its notes go to standard error."""
    graph = networks.load(network, networks.Defaults(capacity, bandwidth, delay))
    for note in graph.notes:
        click.echo(f"Note: {printable(note)}", err=True)
    return graph


def _capacity(text: str) -> float:
    return units.plain(units.amount(text))


def _bandwidth(text: str) -> float:
    if not (rate := units.bandwidth(text)):
        raise ValueError("must be more than 0")
    return units.plain(rate)
