"""A whole network on one machine: Open vSwitch, Mininet, the controller and an agent a host."""

from __future__ import annotations

import json
import os
import signal
import socket
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from ncp_ryu import layouts
from ncp_ryu.errors import InputError, NcpError
from ncp_ryu.lab import etcd, isolation, machine, ovs
from ncp_ryu.lab.appliances import Appliance, check_appliances
from ncp_ryu.lab.process import Daemon, wait_for
from ncp_ryu.lab.standby import MOST_STANDBYS, Standby, sockets
from ncp_ryu.northbound.client import Client
from ncp_ryu.topologies.networks import Layout

FOLDER = Path("/run/ncp-lab")
"""The lab's sockets, state and logs. It is in the lab's private /run."""

_NCP = (sys.executable, "-m", "ncp_ryu")


class Lab:
    """A context manager that runs `network`, and is ready once the controller has found all of it.

    The first lab moves the program into namespaces of its own: see `isolation.isolate`. A program
    may run many labs, one at a time.

    `config` overrides keys of the controller's config, `apps` are Ryu apps to run beside it,
    `agent_arguments` adds flags to agents by host name, and `environment` sets further variables.
    Every agent gets the file `catalogue`, and each of `appliances` is played by a Linux bridge.
    Links between switches take the ports from `first_link_port` up. `standby` is the number of
    controllers beyond the first; with any, they keep their state in an etcd of the lab's own.
    """

    def __init__(
        self,
        network: str | Layout,
        *,
        shape: bool = False,
        userspace: bool = False,
        config: Mapping[str, object] | None = None,
        apps: Sequence[str] = (),
        agent_arguments: Mapping[str, Sequence[str]] | None = None,
        environment: Mapping[str, str] | None = None,
        first_link_port: int = 1,
        appliances: Sequence[Appliance] = (),
        catalogue: str | os.PathLike[str] | None = None,
        standby: int = 0,
    ) -> None:
        if not 0 <= standby <= MOST_STANDBYS:
            raise InputError(f"a lab can have 0 to {MOST_STANDBYS} standbys, not {standby}")
        self._controllers = 1 + standby
        self._standby: Standby | None = None
        self.layout = layouts.load(network) if isinstance(network, str) else network
        self.config = dict(config or {})
        self.agents: dict[str, Daemon] = {}
        self._declared: list[dict[str, object]] = []
        self._appliances = list(appliances)
        check_appliances(self._appliances, self.layout)
        self._shape = shape
        self._userspace = userspace
        self._first_link_port = first_link_port
        self._apps = apps
        self._agent_arguments = agent_arguments or {}
        self._catalogue = os.path.abspath(catalogue) if catalogue else None
        self._environment = {
            **dict.fromkeys(ovs.FOLDER_VARIABLES, str(FOLDER)),
            "NCP_SOCKET": self.sockets(FOLDER),
            "NCP_STATE_DIR": f"{FOLDER}/state",
            "NCP_CONFIG": f"{FOLDER}/config.json",
            **(environment or {}),
        }

    def __enter__(self) -> Lab:
        machine.require()
        if self._controllers > 1:
            etcd.require()
        if FOLDER.exists():
            raise NcpError("a lab is already running here; end it first")
        from ncp_ryu.lab.fabric import Fabric  # needs Mininet

        with ExitStack() as undo:
            undo.enter_context(isolation.blank_machine())
            undo.enter_context(_only_our_settings(self._environment))
            FOLDER.mkdir(mode=0o700)
            self.vswitchd = undo.enter_context(ovs.running(FOLDER))
            self.fabric = Fabric(
                self._shape, self._userspace, self._first_link_port, self._controllers
            )
            self.net = self.fabric.net
            undo.callback(self.fabric.close)
            command, ports = [*_NCP, "controller", *self._apps], self.fabric.openflow_ports
            if self._controllers > 1:
                self._standby = Standby(FOLDER, command, ports)
                self.controllers = self._standby.controllers
                undo.enter_context(self._standby.etcd)
            else:
                command += ["--port", str(ports[0])]
                self.controllers = [Daemon("controller", command, FOLDER)]
            self.controller = self.controllers[0]
            undo.callback(self._stop_daemons)
            cables = self.fabric.build(self.layout)
            for box in self._appliances:
                more, plugs = self.fabric.build_appliance(box)
                cables += more
                self._declared.append({**box._asdict(), "ports": plugs})
            self._start_controllers()
            self._start_agents(self.layout)
            self._wait_for_controllers()  # switches that find nobody would wait a second
            self.fabric.connect(cables)
            self.wait_until_ready()
            if self._standby:  # or one that is started again might lead before the switches call
                ovs.call_every_second(self.layout.switches)
            self._undo = undo.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._undo.close()

    @property
    def standby(self) -> Standby:
        if not self._standby:
            raise NcpError("this lab has one controller; start it with a standby")
        return self._standby

    def sockets(self, folder: Path | str) -> str:
        """The value of NCP_SOCKET, for a program that sees the lab's folder under this name."""
        one = self._controllers == 1
        return f"unix:{folder}/ncp.sock" if one else sockets(folder, self._controllers)

    def describe(self) -> str:
        """The lab's size, and what this kernel lets it emulate."""
        switches, links, hosts, endpoints = map(len, self.layout)
        size = f"{switches} switches, {links} links, {hosts} compute hosts, {endpoints} endpoints"
        if self._standby:
            size += f", {self._controllers} controllers on etcd"
        return f"{size}; {self.fabric.describe()}"

    def client(self, timeout: float = 60) -> Client:
        """A new connection to the controller."""
        return Client(timeout=timeout)

    def network(self) -> dict[str, Any]:
        with self.client() as client:
            return client.network()

    def start_controller(self) -> None:
        """Write the configuration, start each controller that is not running, and wait for them."""
        self._start_controllers()
        self._wait_for_controllers()

    def extend(self, more: Layout) -> None:
        """Add switches, links, hosts and endpoints to the running lab, and wait until it is ready.

        The controller learns their bandwidth and delay at its next start.
        """
        self.fabric.connect(self.fabric.build(more))
        self._start_agents(more)
        self.layout = Layout._make((*old, *new) for old, new in zip(self.layout, more))
        self.wait_until_ready()

    def wait_until_ready(self) -> None:
        """Wait until the controller lists every switch, link and compute host of the layout."""
        unseen: list[str] = []

        def ready() -> bool:
            unseen[:] = self._unseen()
            return not unseen

        def progress() -> tuple[int, int]:
            return len(unseen), _size(self.agents.values())

        try:
            wait_for(ready, "discovery", 30 + len(self.layout.switches), progress)
        except NcpError as error:
            raise NcpError(f"{error}; still missing: {', '.join(self._unseen())}") from None

    def open_socket(
        self, host: str, family: int = socket.AF_INET, kind: int = socket.SOCK_DGRAM
    ) -> socket.socket:
        """A new socket that belongs to one of the lab's hosts."""
        with isolation.network_of(self.net[host].pid):
            return socket.socket(family, kind)

    def tables(self) -> dict[str, list[str]]:
        """Each switch's rules, meters and groups, without counters."""
        return {
            name: ovs.flows(name) + ovs.meters(name) + ovs.groups(name)
            for name in self.layout.switches
        }

    def instances(self, host: str | None = None) -> list[str]:
        """The network namespaces of the running functions, on one compute host or on all."""
        prefix = f"ncp-{self.net[host].intf()}-" if host else ""
        return sorted(name for name in os.listdir("/run/netns") if name.startswith(prefix))

    def _start_controllers(self) -> None:
        names = {endpoint.name: endpoint.ip for endpoint in self.layout.endpoints}
        given = {"edges": self.fabric.edges(), "names": names, **self.config}
        config = {key: value for key, value in given.items() if value is not None}
        if self._declared:
            config.setdefault("appliances", self._declared)
        Path(os.environ["NCP_CONFIG"]).write_text(json.dumps(config, indent=2))
        for controller in self.controllers:
            if not (self._standby and controller.pid):
                controller.start()

    def _wait_for_controllers(self) -> None:
        def answers() -> bool:
            for controller in self.controllers:
                controller.check()
            if self._standby and not all(map(self._standby.role, self.controllers)):
                return False
            try:
                return bool(self.network())
            except NcpError:
                return False

        wait_for(answers, "the controller to answer", 60, lambda: _size(self.controllers))

    def _start_agents(self, layout: Layout) -> None:
        for host in layout.hosts:
            node = self.net[host.name]
            command = ["mnexec", "-a", str(node.pid), *_NCP, "agent", "--name", host.name]
            command += ["--capacity", str(host.capacity), "--interface", node.intf().name]
            if host.bandwidth:
                command += ["--bandwidth", str(host.bandwidth)]
            if self._catalogue:
                command += ["--catalogue", self._catalogue]
            command += self._agent_arguments.get(host.name, ())
            self.agents[host.name] = Daemon(host.name, command, FOLDER)
            self.agents[host.name].start()

    def _unseen(self) -> list[str]:
        for daemon in (self.vswitchd, *self.controllers, *self.agents.values()):
            daemon.check()
        network = self.network()
        wanted = Counter([*self.layout.switches, *(host.name for host in self.layout.hosts)])
        wanted.update(box.name for box in self._appliances)
        for link in self.layout.links:
            wanted.update([f"{link.source}>{link.target}", f"{link.target}>{link.source}"])
        wanted.subtract(node["name"] for node in network["switches"] + network["hosts"])
        wanted.subtract(f"{link['source']}>{link['target']}" for link in network["links"])
        return list(+wanted)

    def _stop_daemons(self) -> None:
        # Nothing that the controller holds outlives the lab, and it need not mend what ends next.
        for controller in self.controllers:
            controller.kill()
        self.vswitchd.signal(signal.SIGKILL)  # it is slow to die, so it does that meanwhile
        for agent in self.agents.values():
            agent.signal(signal.SIGTERM)
        for agent in self.agents.values():
            agent.stop()


def _size(daemons: Iterable[Daemon]) -> int:
    return sum(daemon.size() for daemon in daemons)


@contextmanager
def _only_our_settings(variables: Mapping[str, str]) -> Iterator[None]:
    """Hide the user's settings for us, Open vSwitch and etcd, so that the lab uses none of them."""
    before = dict(os.environ)
    for name in before:
        if name.startswith(("NCP_", "OVS_", "ETCD_")) and name != "ETCD_UNSUPPORTED_ARCH":
            del os.environ[name]
    os.environ.update(variables)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)
