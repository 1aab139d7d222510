"""`ncp unit`: print one of the systemd units that ship in the package."""

from __future__ import annotations

import json
import sys
from importlib.resources import files

import click

_USUAL_PYTHON = "/opt/ncp/bin/python"


@click.command("unit")
@click.argument("part", type=click.Choice(["controller", "agent"]))
def command(part: str) -> None:
    """Print the systemd unit of the controller or the agent, for this installation.

    \b
    Example:
      ncp unit agent | sudo tee /etc/systemd/system/ncp-agent.service
    """
    text = files("ncp_ryu.deploy").joinpath(f"ncp-{part}.service").read_text(encoding="utf-8")
    python = json.dumps(sys.executable, ensure_ascii=False).replace("%", "%%")
    click.echo(text.replace(_USUAL_PYTHON, python), nl=False)
