"""`ncp repack`: move running chains to raise the objective."""

from __future__ import annotations

import click

from ncp_ryu import Client
from ncp_ryu.cli.output import cell, echo_json, json_option, moves_text


@click.command("repack")
@click.option("--dry-run", is_flag=True, help="Show the moves, and make none.")
@click.option("--max-moves", type=click.IntRange(0), metavar="N", help="Make at most so many.")
@json_option
def command(dry_run: bool, max_moves: int | None, as_json: bool) -> None:
    """Move running chains, without loss, so that fewer hosts hold their functions.

    \b
    Example:
      ncp repack --dry-run
    """
    with Client(timeout=None) as client:
        result = client.call("network.repack", {"dry_run": dry_run, "max_moves": max_moves})
    if as_json:
        echo_json(result)
        return
    click.echo(moves_text(result["moves"], planned=dry_run))
    click.echo(f"Objective: {cell(result['objective_before'])} > {cell(result['objective'])}")
    if result["emptied"]:
        hosts = " ".join(map(cell, result["emptied"]))
        click.echo(f"{'Would empty' if dry_run else 'Emptied'}: {hosts}")
