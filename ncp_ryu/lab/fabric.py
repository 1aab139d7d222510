"""The Mininet side of a lab: switches, hosts and cables, and the faults of cables."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

from mininet.net import Mininet as StockMininet
from mininet.node import OVSSwitch, RemoteController

from ncp_ryu.errors import NcpError
from ncp_ryu.lab import machine
from ncp_ryu.lab.appliances import BRIDGE, Appliance
from ncp_ryu.topologies.networks import Layout, Link, Mininet, configure

OPENFLOW_PORT = 6653


class _Controller(RemoteController):  # type: ignore[misc]
    def checkListening(self) -> None:
        """Mininet's check needs telnet, and the lab starts its controller later."""


class Fabric:
    """Switch ports are numbered in the layout's order: endpoints, compute hosts, then links."""

    def __init__(
        self, shape: bool, userspace: bool, first_link_port: int = 1, controllers: int = 1
    ) -> None:
        if shape and not machine.has_qdisc("htb"):
            raise NcpError("this kernel cannot shape links (sudo modprobe sch_htb)")
        self.shape = shape
        self.delays = machine.has_qdisc("netem")
        self.datapath = "user" if userspace or not machine.has_kernel_datapath() else "kernel"
        # Mininet's first-time set-up raises the whole machine's sysctls, and never lowers them.
        StockMininet.inited = True
        self.net = Mininet(controller=None)
        self.openflow_ports = range(OPENFLOW_PORT, OPENFLOW_PORT + controllers)
        for number, port in enumerate(self.openflow_ports, 0 if controllers == 1 else 1):
            self.net.addController(_Controller(f"c{number}", port=port))
        self.net.built = True
        self._stated: dict[Any, Link] = {}
        self._first_link_port = first_link_port

    def describe(self) -> str:
        datapath = "kernel" if self.datapath == "kernel" else "userspace"
        shaped = "shaped to their bandwidth" if self.shape else "not shaped"
        delay = "emulated" if self.delays else "not emulated (no netem)"
        return f"{datapath} datapath; links {shaped}; delay {delay}"

    def build(self, layout: Layout) -> list[Any]:
        """Make the nodes and cables of `layout`, and return the cables, for `connect`."""
        net, known = self.net, len(self.net.links)
        for name in layout.switches:
            net.addSwitch(name, datapath=self.datapath, failMode="secure", batch=True)
        for endpoint in layout.endpoints:
            host = net.addHost(**endpoint.host_options())
            net.addLink(host, endpoint.switch)
            configure(host, self.datapath == "user")
        for compute in layout.hosts:
            host = net.addHost(compute.name, ip=None)
            cable = net.addLink(host, compute.switch)
            # Or it would solicit routers now and then, and so change the switches' tables.
            host.cmd(f"sysctl -qe net.ipv6.conf.{cable.intf1}.disable_ipv6=1")
            self._stated[cable] = Link(compute.name, compute.switch, compute.bandwidth)
            configure(host, self.datapath == "user")
        for link in layout.links:
            ends = net[link.source], net[link.target]
            ports = (max(end.newPort(), self._first_link_port) for end in ends)
            self._stated[net.addLink(*ends, *ports)] = link
        return list(net.links[known:])

    def build_appliance(self, box: Appliance) -> tuple[list[Any], list[int]]:
        """Gives its two cables, for `connect`, and their ports on the switch."""
        host = self.net.addHost(box.name, ip=None)
        cables = [self.net.addLink(host, box.switch) for _ in range(2)]
        _must(cables[0].intf1, f"ip link add {BRIDGE} up type bridge")
        for cable in cables:
            _must(cable.intf1, f"ip link set {cable.intf1} master {BRIDGE}")
        return cables, [cable.intf2.node.ports[cable.intf2] for cable in cables]

    def connect(self, cables: list[Any]) -> None:
        """Start the switches that are new, and plug `cables` into those that already run."""
        new = [switch for switch in self.net.switches if switch.batch]
        for cable in cables:
            for end in (cable.intf1, cable.intf2):
                if end.node in self.net.switches and end.node not in new:
                    end.node.vsctl("add-port", end.node, end, end.node.intfOpts(end))
        for switch in new:
            switch.start(self.net.controllers)
        if new:
            OVSSwitch.batchStartup(new)
        for cable in cables:  # last, because Open vSwitch clears a new port's queues
            self._emulate(cable)

    def edges(self) -> list[dict[str, Any]]:
        """The `edges` of the controller's configuration: what LLDP cannot tell it."""
        bundles = defaultdict(list)
        for cable, link in self._stated.items():
            if cable.intf1.node in self.net.switches:
                bundles[frozenset((link.source, link.target))].append((cable, link))
        edges = []
        for bundle in bundles.values():
            alike = len({(link.bandwidth, link.delay) for _, link in bundle}) == 1
            for cable, link in bundle[:1] if alike else bundle:
                edge = {key: value for key, value in link._asdict().items() if value is not None}
                if not alike:
                    edge["source_port"] = cable.intf1.node.ports[cable.intf1]
                    edge["target_port"] = cable.intf2.node.ports[cable.intf2]
                edges.append(edge)
        return edges

    def cut(self, one: str, other: str, index: int = 0) -> None:
        """Take a cable's ports down. `index` chooses among parallel cables."""
        for end in self._ends(one, other, index):
            _must(end, f"ip link set {end} down")

    def silence(self, one: str, other: str, index: int = 0) -> None:
        """Make a cable lose every frame while its ports stay up."""
        for end in self._ends(one, other, index):
            end.cmd(f"tc qdisc delete dev {end} root")
            _must(end, f"tc qdisc add dev {end} root pfifo limit 0")

    def restore(self, one: str, other: str, index: int = 0) -> None:
        """Undo `cut` and `silence`."""
        ends = self._ends(one, other, index)
        for end in ends:
            end.cmd(f"tc qdisc delete dev {end} root")
            _must(end, f"ip link set {end} up")
            if ip6 := end.node.params.get("ip6"):  # Linux forgets these when a port goes down
                end.cmd(f"ip address replace {ip6} dev {end} nodad")
        self._emulate(ends[0].link)

    def stop_switch(self, name: str) -> None:
        """Remove a switch with all its rules. Its cables stay up, and carry nothing."""
        self.net[name].stop(deleteIntfs=False)

    def start_switch(self, name: str) -> None:
        switch = self.net[name]
        switch.start(self.net.controllers)
        for end in switch.intfList():
            self._emulate_end(end)

    def move(self, host: str, switch: str, port: int | None = None) -> tuple[str, int]:
        """Plug a host's cable into another switch. Gives the switch and port that it left."""
        cable = self.net[host].intf().link
        end, new = cable.intf2, self.net[switch]
        left = end.node.name, end.node.ports[end]
        end.node.vsctl("del-port", end)
        end.node.delIntf(end)
        end.node = new
        new.addIntf(end, port)
        new.vsctl("add-port", new, end, new.intfOpts(end))
        self._emulate_end(end)
        return left

    def close(self) -> None:
        """End the nodes' shells. Their interfaces vanish with the namespaces."""
        for node in self.net.values():
            node.terminate()

    def _ends(self, one: str, other: str, index: int) -> tuple[Any, Any]:
        try:
            cable = self.net.linksBetween(self.net[one], self.net[other])[index]
        except LookupError:
            raise NcpError(f"the lab has no link {index} between {one} and {other}") from None
        return cable.intf1, cable.intf2

    def _emulate(self, cable: Any) -> None:
        for end in (cable.intf1, cable.intf2):
            self._emulate_end(end)

    def _emulate_end(self, end: Any) -> None:
        link = self._stated.get(end.link)
        if not link:
            return
        parent = "root"
        if self.shape and link.bandwidth:
            rate = f"rate {round(link.bandwidth * 1e6)}bit burst 15k cburst 15k quantum 1514"
            _must(end, f"tc qdisc add dev {end} root handle 1: htb default 1")
            _must(end, f"tc class add dev {end} parent 1: classid 1:1 htb {rate}")
            parent = "parent 1:1"
        if self.delays and link.delay:
            _must(end, f"tc qdisc add dev {end} {parent} netem delay {link.delay:f}ms")
        elif parent != "root":
            # The userspace datapath sends on all ports through one socket. A long queue on one
            # port would fill its buffer, and the others would drop too.
            _must(end, f"tc qdisc add dev {end} {parent} pfifo limit 32")


def _must(end: Any, command: str) -> None:
    """Run a command, which prints only when it fails, beside one end of a cable."""
    if complaint := end.cmd(command).strip():
        raise NcpError(f"`{command}` failed: {complaint}")
