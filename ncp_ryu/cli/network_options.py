"""NETWORK and the flags that supply what its file lacks, for every command that takes one."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, TypeVar

import click

from ncp_ryu.cli.output import printable
from ncp_ryu.model import units
from ncp_ryu.study import networks
from ncp_ryu.study.networks.records import STATED, Range

F = TypeVar("F", bound=Callable[..., Any])


def network_options(command: F) -> F:
    """Adds the flags that reach the command under the names of `networks.Defaults`."""
    missing = [
        ("capacity", "CPU", _capacity, "Capacity of nodes that have none in the file"),
        ("bandwidth", "MBPS", _bandwidth, "Bandwidth of links that have none in the file"),
        ("delay", "MS", units.milliseconds, "Delay of links with neither delay nor distance"),
    ]
    options = [
        click.option(
            f"--{name}",
            metavar=metavar,
            type=_one_or_range(read),
            help=f"{text}, or LOW-HIGH to draw it.  [default: {getattr(STATED, name)}]",
        )
        for name, metavar, read, text in missing
    ]
    options.append(
        click.option(
            "--network-seed",
            type=click.IntRange(0),
            default=0,
            metavar="N",
            help="Seeds what is drawn.",
        )
    )
    for name in ("id", "capacity", "bandwidth", "delay"):
        options.append(
            click.option(
                f"--{name}-from", metavar="ATTRIBUTE", help=f"Read each {name} from this attribute."
            )
        )
    for option in reversed(options):
        command = option(command)
    return command


def load_network(network: str, **defaults: Any) -> networks.Graph:
    """The graph of NETWORK. Its notes go to standard error."""
    graph = networks.load(network, networks.Defaults(**defaults))
    for note in graph.notes:
        click.echo(f"Note: {printable(note)}", err=True)
    return graph


def _one_or_range(read: Callable[[str], float]) -> Callable[[str], float | Range]:
    def value(text: str) -> float | Range:
        if not (found := re.fullmatch(r"\s*([0-9.]+)([^0-9eE-]*)-\s*([0-9.]+)(\D*)", text)):
            return read(text)
        low, high = read(found[1] + (found[2].strip() or found[4])), read(found[3] + found[4])
        if low > high:
            raise ValueError(f"a range must run from low to high, not {text}")
        return Range(low, high)

    return value


def _capacity(text: str) -> float:
    return units.plain(units.amount(text))


def _bandwidth(text: str) -> float:
    if not (rate := units.bandwidth(text)):
        raise ValueError("must be more than 0")
    return units.plain(rate)
