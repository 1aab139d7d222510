"""TCP through a chain of three functions, beside hand-written rules over the same hops.

Five switches stand in a line, with a compute host on each of the middle three. The hand-written
rules also visit each host, whose kernel sends the packet straight back: no function, no meter.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import median

from ncp_ryu.errors import NcpError
from ncp_ryu.lab import ovs, process, traffic
from ncp_ryu.lab.lab import Lab
from ncp_ryu.topologies.networks import ComputeHost, Endpoint, Layout, Link
from scripts.benchmarks.rows import Row

SECONDS, COOKIE = 2, 0xBA5E
LINE = Layout(
    tuple(f"s{n}" for n in range(1, 6)),
    tuple(Link(f"s{n}", f"s{n + 1}") for n in range(1, 5)),
    tuple(ComputeHost(f"e{n}", f"s{n}", 1) for n in range(2, 5)),
    (Endpoint(1, "s1"), Endpoint(5, "s5")),
)
SOURCE, DESTINATION = LINE.endpoints
REQUEST = {
    "name": "measured",
    "source": SOURCE.ip,
    "destination": DESTINATION.ip,
    "bandwidth": 9000,
    "functions": [
        {"type": "firewall", "cpu": 1, "params": {"rules": [{"action": "drop", "dscp": 1}]}},
        {"type": "ratelimit", "cpu": 1, "params": {"rate": 9000}},
        {"type": "monitor", "cpu": 1},
    ],
}


def run(trials: int) -> Iterator[Row]:
    flows = [traffic.Flow(SOURCE.name, DESTINATION.name)]
    chained, by_hand = [], []
    with Lab(LINE) as lab, lab.client() as client:
        process.run("ovs-appctl", "vlog/disable-rate-limit", "vconn")
        process.run("ovs-appctl", "vlog/set", "vconn:console:dbg")
        packets = 0
        for _ in range(trials):
            client.create(REQUEST)
            chained += traffic.measure(lab, flows, SECONDS)
            packets += client.stats("measured")["functions"][-1]["packets"]
            client.delete("measured")
            with _hand_written(lab):
                by_hand += traffic.measure(lab, flows, SECONDS)
        punted = re.findall(r"OFPT_PACKET_IN.*\n(.*)", lab.vswitchd.log())
        datapath = lab.fabric.describe().partition(";")[0]
    if not (packets and punted):
        raise NcpError("the chain counted no packet, or the switches logged none of their probes")
    ours, theirs = median(chained), median(by_hand)
    note = f"{ours / theirs:.2f} of hand-written rules; {datapath}"
    yield Row("TCP", round(ours), "Mb/s", round(0.8 * theirs), round(theirs), True, note)
    strays = sum(f"nw_dst={DESTINATION.ip}," in packet for packet in punted)
    note = f"of {packets:,}; {len(punted):,} packet-ins in all"
    yield Row("chain packets sent to the controller", strays, "packets", 0, note=note)


@contextmanager
def _hand_written(lab: Lab) -> Iterator[None]:
    def rule(switch: str, before: str, after: str, goal: Endpoint) -> None:
        here = lab.net[switch]
        ports = [here.ports[here.connectionsTo(lab.net[x])[0][0]] for x in (before, after)]
        rewrite = "" if after in LINE.switches else f"mod_dl_dst:{lab.net[after].MAC()},"
        match = f"cookie={COOKIE},priority=60000,in_port={ports[0]},ip,nw_dst={goal.ip}"
        ovs.ofctl("add-flow", switch, f"{match},actions={rewrite}output:{ports[1]}")

    def in_hosts(*commands: str) -> None:
        for host in LINE.hosts:
            node = lab.net[host.name]
            for command in commands:
                process.run("mnexec", "-a", node.pid, *command.format(node.intf()).split())

    hosts = {host.switch: host.name for host in LINE.hosts}
    way = [SOURCE.name, *LINE.switches, DESTINATION.name]
    for before, switch, after in zip(way, way[1:], way[2:]):
        rule(switch, after, before, SOURCE)
        if host := hosts.get(switch):
            rule(switch, before, host, DESTINATION)
        rule(switch, host or before, after, DESTINATION)
    in_hosts(
        "sysctl net.ipv4.ip_forward=1",
        *(f"sysctl net.ipv4.conf.{name}.rp_filter=0" for name in ("all", "{}")),
        *(f"sysctl net.ipv4.conf.{name}.send_redirects=0" for name in ("all", "{}")),
        f"ip route replace {DESTINATION.ip} dev {{}}",
        f"ip neigh replace {DESTINATION.ip} lladdr {DESTINATION.mac} dev {{}}",
    )
    yield
    for switch in LINE.switches:
        ovs.ofctl("del-flows", switch, f"cookie={COOKIE}/-1")
