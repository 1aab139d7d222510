"""The `ncp` command. Each subcommand is a module, imported only when it is used."""

from __future__ import annotations

from importlib import import_module
from typing import Any

import click

from ncp_ryu import __version__
from ncp_ryu.cli import output
from ncp_ryu.errors import NcpError, Refusal, brief, nearest

COMMANDS = {
    "demo": ("ncp_ryu.cli.demo", "Run the whole job on a built-in edge network."),
    "lab": ("ncp_ryu.cli.lab", "Run a network in Mininet, with controller and agents."),
    "controller": ("ncp_ryu.cli.controller", "Run the controller."),
    "agent": ("ncp_ryu.cli.agent", "Make this machine a compute host."),
    "switch": ("ncp_ryu.cli.switch", "Set up an Open vSwitch bridge for the controller."),
    "unit": ("ncp_ryu.cli.unit", "Print the systemd unit of the controller or the agent."),
    "store": ("ncp_ryu.cli.store", "Copy a site's state between a state folder and etcd."),
    "chain": ("ncp_ryu.cli.chain", "Create, inspect, change and delete chains."),
    "network": ("ncp_ryu.cli.network", "Show switches, links, compute hosts and endpoints."),
    "repack": ("ncp_ryu.cli.repack", "Move running chains onto fewer hosts."),
    "host": ("ncp_ryu.cli.host", "Empty a compute host for maintenance, or put it back."),
    "events": ("ncp_ryu.cli.events", "Print the controller's events as they happen."),
    "inspect": (
        "ncp_ryu.cli.inspect",
        "Show what is read from a network file, and what is assumed.",
    ),
    "simulate": ("ncp_ryu.cli.simulate", "Place a trace of requests, with no switches."),
    "workload": ("ncp_ryu.cli.workload", "Write a seeded trace of requests."),
    "compare": ("ncp_ryu.cli.compare", "Compare algorithms over loads and seeds."),
    "paper": ("ncp_ryu.cli.paper", "Redraw the paper's figures."),
    "experiment": (
        "ncp_ryu.cli.experiment",
        "Replay a trace in Mininet, through the real controller.",
    ),
    "doctor": ("ncp_ryu.cli.doctor", "Say what this machine lacks, and how to mend it."),
}
"""Name: the module that defines `command`, and its line in `ncp --help`."""


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            if ctx.resilient_parsing:  # the shell is completing a word
                return None
            ctx.fail(f"no command {brief(cmd_name)}{nearest(cmd_name, COMMANDS)}")
        command: click.Command = import_module(COMMANDS[cmd_name][0]).command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (_, summary) in COMMANDS.items()])

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except NcpError as error:
            ctx.exit(_report(error))
        except KeyboardInterrupt:
            ctx.exit(130)


def _report(error: NcpError) -> int:
    """Print an error and return the exit status."""
    click.echo("Error: " + "\n".join(map(output.printable, str(error).split("\n"))), err=True)
    if not isinstance(error, Refusal):
        return error.status
    if output.wants_json():
        output.echo_json({"error": {**error.data, "reason": error.reason, "message": str(error)}})
    return 2 if error.reason in ("invalid", "too_large") else error.status


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, message="ncp-ryu %(version)s")
def main() -> None:
    """Place chains of network functions on an edge network and steer traffic through them.

    \b
    Example:
      sudo ncp demo
    """
