"""`ncp host`: take a compute host out of service, and put it back."""

from __future__ import annotations

import click

from ncp_ryu import Client
from ncp_ryu.cli.output import cell, echo_json, json_option, moves_text


@click.group("host")
def command() -> None:
    """Empty a compute host for maintenance, or put it back in service.

    \b
    Example:
      ncp host drain e1
    """


@command.command()
@click.argument("name")
@click.option("--force", is_flag=True, help="Also move functions that lose their state by it.")
@click.option("--dry-run", is_flag=True, help="Show the moves, and change nothing.")
@json_option
def drain(name: str, force: bool, dry_run: bool, as_json: bool) -> None:
    """Move all functions off a host without loss, and keep new ones away.

    \b
    Example:
      ncp host drain e1 --dry-run
    """
    with Client(timeout=None) as client:
        result = client.call("host.drain", {"name": name, "force": force, "dry_run": dry_run})
    if as_json:
        echo_json(result)
        return
    click.echo(moves_text(result["moves"], planned=dry_run))
    if not dry_run:
        click.echo(f"{cell(result['name'])}: drained")


@command.command()
@click.argument("name")
@json_option
def resume(name: str, as_json: bool) -> None:
    """Let a drained host take functions again. Nothing moves back by itself.

    \b
    Example:
      ncp host resume e1
    """
    with Client(timeout=None) as client:
        result = client.call("host.resume", {"name": name})
    if as_json:
        echo_json(result)
    else:
        click.echo(f"{cell(result['name'])}: resumed")
