"""`ncp inspect`: what is read from a network, and what had to be assumed."""

from __future__ import annotations

from typing import Any

import click

from ncp_ryu.cli import output
from ncp_ryu.cli.network_options import network_options
from ncp_ryu.study import networks
from ncp_ryu.study.networks.notes import count


@click.command("inspect")
@click.argument("network")
@network_options
@output.json_option
def command(network: str, as_json: bool, **defaults: Any) -> None:
    """Show the nodes and links of NETWORK, and all that was assumed, converted or left out.

    NETWORK is a built-in (paper, ring, edge, mesh), topohub:NAME, or a file: GML, GraphML, a CSV
    list of links, SNDlib's or BRITE's own format, or
    NetworkX's node-link form as JSON or YAML.

    \b
    Example:
      ncp inspect topohub:sndlib/germany50 --capacity 32 --bandwidth 10Gbps
    """
    graph = networks.load(network, networks.Defaults(**defaults))
    sizes = {
        "nodes": len(graph.nodes),
        "links": len(graph.links),
        "components": len(graph.components()),
        "hosts": sum(1 for node in graph.nodes if node.capacity),
    }
    if as_json:
        node_link = {
            "directed": False,
            "multigraph": True,
            "nodes": [node._asdict() for node in graph.nodes],
            "edges": [link._asdict() for link in graph.links],
        }
        output.echo_json({**sizes, "notes": graph.notes, "network": node_link})
        return
    click.echo(output.table(["NODE", "CAPACITY", "LABEL"], graph.nodes) + "\n")
    click.echo(output.table(["SOURCE", "TARGET", "Mb/s", "ms"], graph.links) + "\n")
    click.echo(", ".join(count(number, nouns[:-1]) for nouns, number in sizes.items()))
    for note in graph.notes:
        click.echo(f"- {output.printable(note)}")
