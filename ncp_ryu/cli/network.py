"""`ncp network`: what the controller has discovered, and how full it is."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from ncp_ryu import Client
from ncp_ryu.cli.output import cell, echo_json, json_option, table


@click.command("network")
@click.option(
    "--draw",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Save a picture: .png, .svg or .pdf. Needs the extra `study`.",
)
@click.option("--chain", metavar="NAME", help="Add this chain's path and functions to the picture.")
@json_option
def command(draw: Path | None, chain: str | None, as_json: bool) -> None:
    """Show switches, links, compute hosts and endpoints.

    \b
    Examples:
      ncp network --json | jq '.hosts[] | select(.used > 0)'
      ncp network --draw network.pdf --chain web
    """
    if draw:
        from ncp_ryu.study import drawing

        drawing.check(draw)
    elif chain is not None:
        raise click.UsageError("--chain needs --draw FILE")
    with Client() as client:
        network = client.network()
        shown = None if chain is None else client.get(chain)
    if draw:
        drawing.draw(draw, network, shown)
    if as_json:
        echo_json(network)
    else:
        click.echo(f"Saved {cell(draw)}" if draw else _text(network))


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
            f"{host['switch']}:" + ">".join(map(str, host.get("ports") or [host["port"]])),
            host["capacity"],
            host["used"],
            host["bandwidth"],
            ", ".join(host["types"]),
        )
        for host in network["hosts"]
    ]
    endpoints = [
        (
            each["ip"]
            + (f" vlan {each['vlan']}" if "vlan" in each else "")
            + (f" ({each['name']})" if "name" in each else ""),
            each["mac"],
            f"{each['switch']}:{each['port']}",
        )
        for each in network["endpoints"]
    ]
    sections: list[tuple[str, list[str], Sequence[Any]]] = [
        ("links", ["LINK", "Mb/s", "RESERVED", "DELAY ms"], links),
        ("compute hosts", ["HOST", "AT", "CAPACITY", "USED", "Mb/s", "FUNCTIONS"], hosts),
        ("endpoints", ["ENDPOINT", "MAC", "AT"], endpoints),
    ]
    if avoided := network.get("avoided"):
        rows = [
            (f"{each['kind']} {each['name']}", each["seconds"], each["reason"]) for each in avoided
        ]
        sections.append(("", ["AVOIDED", "FOR s", "BECAUSE"], rows))
    drained = network.get("drained")
    switches = " ".join(
        cell(switch["name"] + (f" ({switch['label']})" if "label" in switch else ""))
        for switch in network["switches"]
    )
    return "\n\n".join(
        [
            f"Switches: {switches}" if switches else "No switches.",
            *(table(headers, rows) if rows else f"No {noun}." for noun, headers, rows in sections),
            *(f"Drained: {' '.join(map(cell, hosts))}" for hosts in [drained] if hosts),
            f"Objective: {cell(network['objective'])}",
            *(f"Warning: {cell(text)}" for text in network.get("warnings", ())),
        ]
    )
