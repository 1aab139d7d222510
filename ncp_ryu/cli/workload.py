"""`ncp workload`: a seeded trace of requests for a network."""

from __future__ import annotations

import json

import click

from ncp_ryu.cli.network_options import load_network, network_options
from ncp_ryu.cli.study_options import LOAD, kind_option, requests_option, seed_option
from ncp_ryu.study.reports import writing
from ncp_ryu.study.workloads import generate


@click.command("workload")
@click.argument("network")
@kind_option
@requests_option
@click.option(
    "--load",
    type=LOAD,
    default=0.7,
    show_default=True,
    metavar="X",
    help="The cpu on offer, as a share of all capacity.",
)
@seed_option
@click.option("-o", "--output", "path", default="-", metavar="FILE", help="Write to this file.")
@network_options
@click.option("--json", "as_json", is_flag=True, help="Write one JSON list, not JSON Lines.")
def command(
    network: str,
    kind: str,
    requests: int,
    load: float,
    seed: int,
    path: str,
    as_json: bool,
    **defaults: object,
) -> None:
    """Write a trace of requests between the nodes of NETWORK, as JSON Lines.

    \b
    Example:
      ncp workload mesh --kind services --requests 5000 --load 0.9 -o trace.jsonl
    """
    trace = generate(load_network(network, **defaults).ledger(), kind, requests, load, seed)
    lines = [json.dumps(request, separators=(",", ":")) for request in trace]
    text = "[\n" + ",\n".join(lines) + "\n]" if as_json else "\n".join(lines)
    if path == "-":
        click.echo(text)
    else:
        with writing(path), open(path, "w", encoding="utf-8") as file:
            print(text, file=file)
