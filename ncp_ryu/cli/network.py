"""`ncp network`: what the controller has discovered, and how full it is."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import click

from ncp_ryu import Client
from ncp_ryu.cli.output import cell, echo_json, json_option, table


@click.command("network")
@json_option
def command(as_json: bool) -> None:
    """Show switches, links, compute hosts and endpoints.

    \b
    Example:
      ncp network --json | jq '.hosts[] | select(.used > 0)'
    """
    with Client() as client:
        network = client.network()
    if as_json:
        echo_json(network)
    else:
        click.echo(_text(network))


def _text(network: dict[str, Any]) -> str:
    links = [
        (
            f"{link['source']}:{link['source_port']} > {link['target']}:{link['target_port']}",
            link["bandwidth"],
            link["reserved"],
            link["delay"],
        )
        for link in network["links"]
    ]
    hosts = [
        (
            host["name"],
            f"{host['switch']}:{host['port']}",
            host["capacity"],
            host["used"],
            host["bandwidth"],
            ", ".join(host["types"]),
        )
        for host in network["hosts"]
    ]
    endpoints = [
        (each["ip"], each["mac"], f"{each['switch']}:{each['port']}")
        for each in network["endpoints"]
    ]
    sections: list[tuple[str, list[str], Sequence[Any]]] = [
        ("links", ["LINK", "Mb/s", "RESERVED", "DELAY ms"], links),
        ("compute hosts", ["HOST", "AT", "CAPACITY", "USED", "Mb/s", "FUNCTIONS"], hosts),
        ("endpoints", ["ENDPOINT", "MAC", "AT"], endpoints),
    ]
    switches = " ".join(cell(switch["name"]) for switch in network["switches"])
    return "\n\n".join(
        [
            f"Switches: {switches}" if switches else "No switches.",
            *(table(headers, rows) if rows else f"No {noun}." for noun, headers, rows in sections),
            f"Objective: {cell(network['objective'])}",
        ]
    )
