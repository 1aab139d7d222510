"""Machines and ordinary switches that a test plugs into a running lab."""

import re
import subprocess
from contextlib import contextmanager

from ncp_ryu.errors import NcpError
from ncp_ryu.lab.lab import FOLDER
from ncp_ryu.lab.process import Daemon, run, wait_for

KEEPALIVED = """
global_defs {{
    vrrp_version 3
}}
vrrp_instance gateway {{
    interface {interface}
    virtual_router_id {number}
    priority {priority}
    advert_int 0.1
    {vmac}
    virtual_ipaddress {{
        {address}
    }}
}}
"""


def plug(lab, one, other, **port):
    """Lay a cable. `port` sets columns of the second end's port, such as its VLAN `tag`."""
    cable = lab.net.addLink(one, other)
    for end in (cable.intf1, cable.intf2):
        if end.node in lab.net.switches:
            columns = [f"{k}={v}" for k, v in port.items() if end is cable.intf2]
            number = f"ofport_request={end.node.ports[end]}"
            run(
                "ovs-vsctl",
                "add-port",
                end.node,
                end,
                *columns,
                "--",
                "set",
                "interface",
                end,
                number,
            )
    return cable


def ordinary_switch(lab, name):
    """A learning switch with no controller. The digits in its name must be its own."""
    switch = lab.net.addSwitch(name, datapath=lab.fabric.datapath, failMode="standalone")
    switch.start([])
    return name


class Machine:
    """A host with a card for each (switch, address). Threads may use it, unlike Mininet's."""

    def __init__(self, lab, name, *cards, **port):
        self.name, self._enter = name, ["mnexec", "-a", str(lab.net.addHost(name, ip=None).pid)]
        self.cards = [plug(lab, name, switch, **port).intf1.name for switch, _ in cards]
        self.sh("ip link set lo up")
        for card, (_, address) in zip(self.cards, cards):
            self.sh(f"ethtool -K {card} tx off")
            if address:
                self.sh(f"ip address add {address} dev {card}")

    def sh(self, command):
        done = subprocess.run([*self._enter, "sh", "-c", command], capture_output=True, text=True)
        return done.stdout + done.stderr

    def ping(self, address, flags="", within=10):
        """The TTL of the first reply, or None."""
        found = re.search(
            r"ttl=(\d+)", self.sh(f"ping -n -c 1 -i 0.2 -w {within} {flags} {address}")
        )
        return found and int(found[1])

    def has(self, address, within=15):
        try:
            listed = "ip -o address show -tentative"
            return wait_for(lambda: f" {address}" in self.sh(listed), address, within)
        except NcpError:
            return False

    @contextmanager
    def running(self, *command):
        daemon = Daemon(f"{self.name}-{command[0]}", [*self._enter, *command], FOLDER)
        daemon.start()
        try:
            yield daemon
        finally:
            daemon.stop()

    def vrrp(self, address, number, priority, vmac):
        path = FOLDER / f"{self.name}-{number}"
        vmac = "use_vmac\n    vmac_xmit_base" * vmac
        values = {"address": address, "number": number, "priority": priority, "vmac": vmac}
        path.write_text(KEEPALIVED.format(interface=self.cards[0], **values))
        pids = ("--pid", f"{path}.pid", "--vrrp_pid", f"{path}.vrrp")
        return self.running("keepalived", "-n", "-l", "--vrrp", "-f", str(path), *pids)
