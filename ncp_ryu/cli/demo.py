"""`ncp demo`: the whole job on the built-in edge network, checked against the wire."""

from __future__ import annotations

from textwrap import indent
from typing import Any

import click

from ncp_ryu.cli import output
from ncp_ryu.errors import NcpError, Refusal
from ncp_ryu.lab.lab import Lab
from ncp_ryu.lab.wire import Route, Trace, trace
from ncp_ryu.northbound.client import Client, Json

VIDEO_PORT, TELNET_PORT, VOICE_PORT = 5004, 23, 5060
NO_TELNET = {"action": "drop", "protocol": "udp", "destination_port": TELNET_PORT}
CAMERA = {
    "name": "camera",
    "source": "10.0.0.1",
    "destination": "10.0.0.7",
    "bandwidth": 20,
    "functions": [
        {"type": "firewall", "cpu": 3, "params": {"rules": [NO_TELNET]}},
        {"type": "monitor", "cpu": 6},
    ],
}
VOICE = {
    "name": "voice",
    "source": "10.0.0.2",
    "destination": "10.0.0.4",
    "bandwidth": 1,
    "match": {"protocol": "udp", "destination_port": VOICE_PORT},
    "functions": [{"type": "monitor", "cpu": 0.5}, {"type": "firewall", "cpu": 0.5}],
}
GREEDY = {
    "name": "greedy",
    "source": "10.0.0.3",
    "destination": "10.0.0.7",
    "bandwidth": 10,
    "functions": [{"type": "firewall", "cpu": 2}, {"type": "monitor", "cpu": 40}],
}


@click.command("demo")
@output.json_option
def command(as_json: bool) -> None:
    """Build an edge network, place chains on it, watch packets cross them, and tear it down.

    Every path shown is read from packets at the switches' ports. Exits with 1 if what was seen
    differs from what the controller reported.

    \b
    Example:
      sudo ncp demo
    """
    click.echo("Starting the edge network...", err=True)
    with Lab("edge") as lab, lab.client() as client:
        demo = _Demo(lab, client, quiet=as_json)
        demo.run()
    if as_json:
        output.echo_json({"ok": not demo.faults, **demo.report, "faults": demo.faults})
    if demo.faults:
        raise NcpError("the demo failed:\n  " + "\n  ".join(demo.faults))
    demo.heading("Packets went where the controller said. The network is torn down.")


class _Demo:
    def __init__(self, lab: Lab, client: Client, quiet: bool) -> None:
        self.lab = lab
        self.client = client
        self.quiet = quiet
        self.report: dict[str, Any] = {"lab": lab.describe(), "chains": [], "packets": []}
        self.faults: list[str] = []

    def run(self) -> None:
        self.heading("1. A three-tier edge network, as the controller found it by LLDP")
        self.say(self.lab.describe().replace("; ", "\n", 1) + "\n")
        self.show_hosts()

        self.heading("2. With no chain, a packet takes a shortest path")
        self.expect_ordinary("h1", "h7", VIDEO_PORT)

        self.heading("3. Two chains are requested over the socket, and MINI places them")
        camera, voice = self.create(CAMERA), self.create(VOICE)
        self.show_hosts()

        self.heading("4. Packets, as seen at the switches' ports")
        self.expect_steered("h1", "h7", VIDEO_PORT, camera)
        self.expect_steered("h2", "h4", VOICE_PORT, voice)

        self.heading(f"5. The firewall of camera drops port {TELNET_PORT}")
        self.expect_stopped("h1", "h7", TELNET_PORT, camera)

        self.heading("6. A chain that does not fit is refused")
        self.expect_refusal(GREEDY)

        self.heading("7. The chains are deleted")
        for chain in (camera, voice):
            self.client.delete(chain["name"])
        self.expect_ordinary("h1", "h7", TELNET_PORT)
        network = self.client.network()
        held = [host["used"] for host in network["hosts"]]
        held += [link["reserved"] for link in network["links"]]
        self.check(not any(held), "cpu or bandwidth is still reserved")

    def show_hosts(self) -> None:
        columns = ("name", "switch", "capacity", "used")
        rows = sorted([host[key] for key in columns] for host in self.client.network()["hosts"])
        self.say(output.table(["HOST", "SWITCH", "CAPACITY", "USED"], rows))

    def create(self, request: Json) -> Json:
        chain = self.client.create(request)
        self.report["chains"].append(chain)
        self.say(output.chain_text(chain) + "\n")
        return chain

    def expect_ordinary(self, source: str, destination: str, port: int) -> None:
        seen = self.send(source, destination, port)
        switched = set(seen.route.path) <= set(self.lab.layout.switches)
        self.check(seen.delivered and switched, "a packet in no chain did not go straight through")

    def expect_steered(self, source: str, destination: str, port: int, chain: Json) -> None:
        seen, reported = self.send(source, destination, port), Route.reported(chain)
        self.check(seen.delivered, f"{chain['name']} did not deliver its packet")
        self.check(seen.route == reported, f"{chain['name']}: saw {seen.route}, not {reported}")

    def expect_stopped(self, source: str, destination: str, port: int, chain: Json) -> None:
        seen, reported = self.send(source, destination, port), Route.reported(chain)
        to_firewall = reported.path[: reported.path.index(reported.functions[0]) + 1]
        stopped = not seen.delivered and seen.route.path == to_firewall
        self.check(stopped, f"the packet to port {port} did not end at the firewall")

    def expect_refusal(self, request: Json) -> None:
        try:
            self.client.create(request)
        except Refusal as refusal:
            self.report["refusal"] = {"reason": refusal.reason, "message": refusal.message}
            self.say(f"{request['name']}: {refusal.reason}: {refusal.message}")
            self.check(refusal.reason == "no_capacity", f"{request['name']}: the reason is wrong")
        else:
            self.check(False, f"{request['name']} was accepted, though no host can hold it")

    def send(self, source: str, destination: str, port: int) -> Trace:
        seen = trace(self.lab, source, destination, port=port)
        packet = {"source": source, "destination": destination, "port": port}
        self.report["packets"].append(
            {**packet, **seen.route._asdict(), "delivered": seen.delivered}
        )
        way = " > ".join([source, *seen.route.path])
        end = f" > {destination}" if seen.delivered else ", and no further"
        self.say(f"UDP to {destination} port {port}:  {way}{end}")
        return seen

    def check(self, holds: bool, fault: str) -> None:
        if not holds:
            self.faults.append(fault)

    def heading(self, text: str) -> None:
        if not self.quiet:
            click.secho(f"\n{text}\n", bold=True)

    def say(self, text: str) -> None:
        if not self.quiet:
            click.echo(indent(text, "   "))
