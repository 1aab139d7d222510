"""TCP through a wire function, beside the same program wired by hand.

Both have one switch, two endpoints and a machine for the program. By hand, that machine has two
cables to the switch, and the switch has four rules, no meter and no controller.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

from ncp_ryu.agent.catalogue import Entry, read_catalogue
from ncp_ryu.errors import NcpError
from ncp_ryu.lab import ovs, process, traffic
from ncp_ryu.lab.lab import FOLDER, Lab
from ncp_ryu.topologies.networks import ComputeHost, Endpoint, Layout, configure
from scripts.benchmarks.rows import Row

SECONDS = 2
CATALOGUE = Path(__file__).parents[1] / "functions/catalogue.yaml"
STAR = Layout(("s1",), (), (ComputeHost("e1", "s1", 1),), (Endpoint(1, "s1"), Endpoint(2, "s1")))
BY_HAND = (Endpoint(3, "s2"), Endpoint(4, "s2"))
REQUEST = {
    "name": "measured",
    "source": STAR.endpoints[0].ip,
    "destination": STAR.endpoints[1].ip,
    "bandwidth": 4000,
    "symmetric": True,
}


def run(trials: int) -> Iterator[Row]:
    catalogue = read_catalogue(str(CATALOGUE))
    with Lab(STAR, catalogue=CATALOGUE) as lab, lab.client() as client:
        _wire_by_hand(lab)
        datapath = lab.fabric.describe().partition(";")[0]
        for kind in ("copier", "bridge"):
            client.create({**REQUEST, "functions": [{"type": kind, "cpu": 1}]})
            with _started_by_hand(lab, kind, catalogue[kind]):
                rates = [(_tcp(lab, *STAR.endpoints), _tcp(lab, *BY_HAND)) for _ in range(trials)]
            if not client.stats("measured")["functions"][0]["packets"]:
                raise NcpError(f"{kind} counted no packet")
            client.delete("measured")
            ours, theirs = map(median, zip(*rates))
            note = f"{ours / theirs:.2f} of the same wired by hand; {datapath}"
            target = round(0.8 * theirs)
            yield Row(f"TCP, {kind}", round(ours), "Mb/s", target, round(theirs), True, note)


def _tcp(lab: Lab, source: Endpoint, destination: Endpoint) -> float:
    return traffic.measure(lab, [traffic.Flow(source.name, destination.name)], SECONDS)[0]


def _wire_by_hand(lab: Lab) -> None:
    net = lab.net
    switch = net.addSwitch("s2", datapath=lab.fabric.datapath, failMode="secure")
    box = net.addHost("box", ip=None)
    ends = [net.addHost(**endpoint.host_options()) for endpoint in BY_HAND]
    for host in (ends[0], box, box, ends[1]):
        cable = net.addLink(host, switch)
        if host is box:  # a packet socket needs whole frames
            for end in (cable.intf1, cable.intf2):
                end.cmd(f"ethtool -K {end} tx off")
    for host in ends:
        configure(host, lab.fabric.datapath == "user")
    switch.start([])
    for one, other in ((1, 2), (2, 1), (3, 4), (4, 3)):
        ovs.ofctl("add-flow", "s2", f"in_port={one},actions=output:{other}")


@contextmanager
def _started_by_hand(lab: Lab, kind: str, entry: Entry) -> Iterator[None]:
    box, params = lab.net["box"], FOLDER / "params.json"
    params.write_text("{}")
    variables = ["NCP_IN=box-eth0", "NCP_OUT=box-eth1", f"NCP_PARAMS_FILE={params}"]
    command = ["mnexec", "-a", str(box.pid), "env", "-C", entry.directory, *variables]
    program = process.Daemon(kind, [*command, *entry.command], FOLDER)
    program.start()
    try:
        process.wait_for(lambda: entry.ready in program.log(), f"{kind} to be ready")
        yield
    finally:
        program.stop()
