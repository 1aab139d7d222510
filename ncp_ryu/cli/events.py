"""`ncp events`: follow what happens to the network and its chains."""

from __future__ import annotations

import json
import time
from itertools import islice

import click

from ncp_ryu import Client
from ncp_ryu.cli.output import cell, json_option, pairs


@click.command("events")
@click.option("--count", type=click.IntRange(1, 10**9), metavar="N", help="Stop after N events.")
@json_option
def command(count: int | None, as_json: bool) -> None:
    """Print the controller's events as they happen, one a line, until Ctrl-C.

    \b
    Example:
      ncp events --json | jq 'select(.type == "chain.down")'
    """
    with Client(timeout=None) as client:
        for event in islice(client.events(), count):
            if as_json:
                click.echo(json.dumps(event))
            else:
                kind = cell(event.pop("type"))
                click.echo(f"{time.strftime('%H:%M:%S')}  {kind:<16} {pairs(event)}".rstrip())
