"""`ncp switch`: set up one of this machine's Open vSwitch bridges for the controller."""

from __future__ import annotations

import click

from ncp_ryu.cli import output
from ncp_ryu.deploy import bridges
from ncp_ryu.errors import InputError


@click.command("switch")
@click.argument("name", metavar="BRIDGE")
@click.option(
    "--controller",
    "controllers",
    multiple=True,
    metavar="TARGET",
    help="tcp:HOST:PORT or ssl:HOST:PORT; may repeat.  [default: those that the bridge has]",
)
@click.option("--check", is_flag=True, help="Only report; exit with 1 if something is wrong.")
@output.json_option
def command(name: str, controllers: tuple[str, ...], check: bool, as_json: bool) -> None:
    """Set up an Open vSwitch bridge of this machine for the controller. Needs root.

    It sets the controllers, fail mode, in-band control, protocol and back-off, and changes only
    what is wrong.

    \b
    Examples:
      sudo ncp switch br0 --controller tcp:192.0.2.1:6653
      sudo ncp switch br0 --check
    """
    targets = [bridges.target(text) for text in controllers]
    bridge = bridges.find(name)
    faults = bridges.faults(bridge, targets)
    if not check:
        if not targets and not bridge.controllers:
            raise InputError("the bridge has no controller yet; name one with --controller")
        bridges.mend(faults)
        if bridges.forgets_backoff():
            bridges.repeat_backoff(bridges.find(name))
            click.echo(
                "Note: this Open vSwitch takes up the back-off only while it is connected. Run "
                "this again if the controller is away now, and after Open vSwitch restarts.",
                err=True,
            )
    wrong = check and bool(faults)
    if as_json:
        found = [{"setting": fault.setting, "problem": fault.problem} for fault in faults]
        output.echo_json({"bridge": name, "ok": not wrong, "faults" if check else "mended": found})
    else:
        for fault in faults:
            verb, text = ("Wrong", fault.problem) if check else ("Mended", fault.outcome)
            click.echo(output.printable(f"{verb} {fault.setting}: {text}"))
        click.echo(output.printable(f"{name} is {'not ' if wrong else ''}set up rightly."))
    click.get_current_context().exit(int(wrong))
