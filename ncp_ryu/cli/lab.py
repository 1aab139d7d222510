"""`ncp lab`: a network in Mininet, with controller and agents, at a Mininet prompt."""

from __future__ import annotations

from contextlib import ExitStack

import click

from ncp_ryu import layouts
from ncp_ryu.agent.catalogue import read_catalogue
from ncp_ryu.cli import output
from ncp_ryu.cli.network_options import load_network, network_options
from ncp_ryu.cli.study_options import algorithm_name
from ncp_ryu.lab.appliances import Appliance
from ncp_ryu.lab.console import Console
from ncp_ryu.lab.isolation import from_outside
from ncp_ryu.lab.lab import FOLDER, Lab
from ncp_ryu.lab.relay import HTTP_PORT, Relay
from ncp_ryu.placement import algorithms
from ncp_ryu.study.networks import Graph
from ncp_ryu.topologies.networks import Layout


def _port(_: click.Context, __: click.Parameter, text: str) -> int | None:
    if text.lower() == "off":
        return None
    if not (text.isdecimal() and len(text) <= 5 and int(text) <= 65535):
        raise click.BadParameter("give a port from 0 to 65535, or off")
    return int(text)


@click.command("lab")
@click.argument("network")
@network_options
@click.option("--shape", is_flag=True, help="Limit each link to its stated bandwidth.")
@click.option("--userspace", is_flag=True, help="Leave the kernel's Open vSwitch module unused.")
@click.option(
    "--algorithm", metavar="NAME", help="The controller's placement algorithm, or a plug-in's file."
)
@click.option("--app", "apps", multiple=True, help="Another Ryu app to load. May be repeated.")
@click.option(
    "--appliance",
    "appliances",
    multiple=True,
    metavar="NAME:TYPE:SWITCH[:CAPACITY]",
    help="Plug in a Linux bridge as an appliance. May be repeated.",
)
@click.option("--catalogue", metavar="FILE", help="Your own function types, for every agent.")
@click.option(
    "--standby",
    count=True,
    help="Add a standby controller, on an etcd of three members. May be repeated.",
)
@click.option(
    "--http",
    metavar="PORT|off",
    default=str(HTTP_PORT),
    show_default=True,
    callback=_port,
    help="Where the dashboard and REST are on 127.0.0.1. If the port is busy, a free one is used.",
)
def command(
    network: str,
    shape: bool,
    userspace: bool,
    algorithm: str | None,
    apps: tuple[str, ...],
    appliances: tuple[str, ...],
    catalogue: str | None,
    standby: int,
    http: int | None,
    **defaults: object,
) -> None:
    """Run NETWORK in Mininet, with switches, controller and agents, at a Mininet prompt.

    NETWORK is paper, ring, edge or mesh, with any parameters as for `mn --topo`; topohub:NAME; or
    a file that `ncp inspect` reads. The lab has its own Open vSwitch and leaves nothing behind.

    \b
    Example:
      sudo ncp lab ring,size=8
      mininet> pingall
      mininet> sh ncp network
    """
    if catalogue:
        read_catalogue(catalogue)  # a mistake is told before anything starts
    name, plugins = algorithms.for_controller(algorithm and algorithm_name(algorithm))
    graph = load_network(network, **defaults)
    if layouts.is_built_in(network):
        layout = layouts.load(network)
    else:
        layout = graph.layout()
        click.echo(_legend(graph, layout), err=True)
    switches = graph.switches()
    titles = {switches[node.id]: (node.label or node.id)[:100] for node in graph.nodes}
    labels = {switch: title for switch, title in titles.items() if title != switch}
    config = {"algorithm": name, "labels": labels}
    lab = Lab(
        layout,
        shape=shape,
        userspace=userspace,
        config=config,
        environment={"NCP_PLUGINS": plugins},
        apps=apps,
        catalogue=catalogue,
        appliances=[Appliance.read(text) for text in appliances],
        standby=standby,
    )
    relay = None if http is None else Relay(http)
    with ExitStack() as undo:
        if relay:
            undo.callback(relay.close)
        undo.enter_context(lab)
        from ncp_ryu.lab.prompt import prompt  # needs Mininet, which the lab has checked for

        click.echo(f"Ready: {lab.describe()}.", err=True)
        if relay:
            relay.start(lab.standby.http_port if standby else None)
            why = f" (port {http} is busy)" if http and http != relay.port else ""
            click.echo(f"Dashboard and REST: {relay.url}{why}", err=True)
        click.echo(
            "Run ncp here as `sh ncp network`, or as root in another terminal after\n"
            f"  export NCP_SOCKET={lab.sockets(from_outside(FOLDER))}\n"
            f"Logs are in {from_outside(FOLDER)}. `exit` or Ctrl-D ends the lab.",
            err=True,
        )
        if standby:
            click.echo("`standby` shows who leads; `standby kill leader` kills it.", err=True)
        prompt(lab.net, {"standby": Console(lab.standby)} if standby else {})


def _legend(graph: Graph, layout: Layout) -> str:
    """Which switch is which node."""
    switches = graph.switches()
    nodes = {switches[node.id]: node for node in graph.nodes}
    hosts = {host.switch: host.name for host in layout.hosts}
    rows = [
        (x.switch, x.name, x.ip, hosts.get(x.switch), nodes[x.switch].id, nodes[x.switch].label)
        for x in layout.endpoints
    ]
    return output.table(["SWITCH", "ENDPOINT", "ADDRESS", "HOST", "NODE", "LABEL"], rows)
