"""`ncp doctor`: what this machine lacks for a lab, and the command that mends it."""

from __future__ import annotations

import click

from ncp_ryu.cli import output
from ncp_ryu.lab import machine


@click.command("doctor")
@output.json_option
def command(as_json: bool) -> None:
    """Say what this machine lacks for `ncp lab` and `ncp demo`, and how to mend it.

    Exits with 1 if a lab cannot run. The kernel can be examined only by root.

    \b
    Example:
      sudo ncp doctor
    """
    checks = machine.needs()
    if ready := all(check.ok for check in checks):
        checks += machine.comforts()
    checks = [check._replace(problem="", fix="") if check.ok else check for check in checks]
    if as_json:
        output.echo_json({"ok": ready, "checks": [check._asdict() for check in checks]})
    else:
        rows = [(check.name, _state(check), check.problem, check.fix) for check in checks]
        click.echo(output.table(["CHECK", "STATE", "EFFECT", "TO MEND"], rows))
        click.echo(f"\nThis machine {'can' if ready else 'cannot'} run a lab.")
    click.get_current_context().exit(0 if ready else 1)


def _state(check: machine.Check) -> str:
    return "ok" if check.ok else "MISSING" if check.required else "optional"
