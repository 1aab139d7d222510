"""`ncp doctor`: what this machine lacks for a lab, what is wrong with its bridges, and the cure."""

from __future__ import annotations

import shlex
from collections.abc import Iterator

import click

from ncp_ryu.cli import output
from ncp_ryu.deploy import bridges
from ncp_ryu.errors import NcpError
from ncp_ryu.lab import machine


@click.command("doctor")
@output.json_option
def command(as_json: bool) -> None:
    """Say what this machine lacks for `ncp lab` and `ncp demo`, and how to mend it.

    It also checks each Open vSwitch bridge that has a controller. Exits with 1 if a lab cannot run
    or a bridge is set up wrongly. The kernel and the bridges can be examined only by root.

    \b
    Example:
      sudo ncp doctor
    """
    checks = machine.needs()
    if ready := all(check.ok for check in checks):
        checks += machine.comforts()
    of_bridges = list(_bridges())
    wrong = [check for check in of_bridges if not check.ok]
    ok = ready and not wrong
    checks += of_bridges
    checks = [check._replace(problem="", fix="") if check.ok else check for check in checks]
    if as_json:
        output.echo_json({"ok": ok, "checks": [check._asdict() for check in checks]})
    else:
        rows = [
            (check.name, "WRONG" if check in wrong else _state(check), check.problem, check.fix)
            for check in checks
        ]
        click.echo(output.table(["CHECK", "STATE", "EFFECT", "TO MEND"], rows))
        click.echo(f"\nThis machine {'can' if ready else 'cannot'} run a lab.")
        if wrong:
            click.echo("A bridge is set up wrongly for the controller.")
    click.get_current_context().exit(0 if ok else 1)


def _bridges() -> Iterator[machine.Check]:
    try:
        controlled = [bridge for bridge in bridges.read() if bridge.controllers]
    except NcpError:  # labs need no running Open vSwitch, and the other checks ask for root
        return
    for bridge in controlled:
        name, faults = f"bridge {bridge.name}", bridges.faults(bridge)
        if not faults:
            yield machine.Check(name, True, "", "")
        for fault in faults:
            fix = f"sudo ncp switch {shlex.quote(bridge.name)}" if fault.commands else ""
            yield machine.Check(name, False, f"{fault.setting}: {fault.problem}", fix)


def _state(check: machine.Check) -> str:
    return "ok" if check.ok else "MISSING" if check.required else "optional"
