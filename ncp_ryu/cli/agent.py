"""`ncp agent`."""

from __future__ import annotations

import re
from collections.abc import Callable

import click

from ncp_ryu import settings
from ncp_ryu.errors import InputError, NcpError, brief
from ncp_ryu.model import units


@click.command("agent")
@click.option("--name", required=True, help="This host's name in placements.")
@click.option("--capacity", required=True, metavar="NUMBER", help="How much cpu it offers.")
@click.option("--cores", metavar="NUMBER", help="Cap programs: the capacity is so many cores.")
@click.option("--interface", required=True, help="Its link to a switch; needs no address.")
@click.option("--bandwidth", metavar="RATE", help="That link's speed: Mb/s, or with a unit.")
@click.option("--catalogue", metavar="FILE", help="YAML or JSON naming your own function types.")
@click.option(
    "--socket",
    metavar="ADDRESS",
    help="unix:PATH or tcp:HOST:PORT, or several joined by commas [NCP_SOCKET].",
)
def command(
    name: str,
    capacity: str,
    cores: str | None,
    interface: str,
    bandwidth: str | None,
    catalogue: str | None,
    socket: str | None,
) -> None:
    """Make this machine a compute host that runs functions.

    Needs root. Runs until it is stopped, and then removes its functions.

    \b
    Example:
      ncp agent --name e1 --capacity 8 --interface e1-eth0
    """
    import logging

    from ncp_ryu.agent.catalogue import read_catalogue
    from ncp_ryu.agent.daemon import Agent

    if not re.fullmatch(r"[A-Za-z0-9._-]{1,64}", name):
        raise InputError(f"--name must be 1 to 64 letters, digits, . _ or -, not {brief(name)}")
    offer = {
        "name": name,
        "capacity": _number("--capacity", units.amount, capacity),
        "bandwidth": None,
    }
    if bandwidth is not None:
        offer["bandwidth"] = _number("--bandwidth", units.bandwidth, bandwidth)
    limit = None if cores is None else _number("--cores", units.amount, cores)
    if limit is not None and not (limit and offer["capacity"]):
        raise InputError("--cores must be more than 0, and so must the --capacity that it divides")
    programs = read_catalogue(catalogue) if catalogue else {}
    logging.basicConfig(level=logging.INFO, format=f"%(asctime)s agent {name}: %(message)s")
    try:
        Agent(offer, interface, programs, settings.socket_addresses(socket), limit).run()
    except OSError as error:
        raise NcpError(f"the agent cannot run here: {error}") from None


def _number(flag: str, parse: Callable[[object], int], text: str) -> float:
    try:
        return units.plain(parse(text))
    except ValueError as error:
        raise InputError(f"{flag} {error}") from None
