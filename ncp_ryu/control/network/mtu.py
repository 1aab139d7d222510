"""The largest packet that a chain can carry, and warnings about places that are too narrow.

A frame that is too long for a link is dropped before any IP stack sees it, so no ICMP error tells
the sender. The user has to be told.
"""

from __future__ import annotations

from ncp_ryu.control.base.events import Events
from ncp_ryu.control.base.version import Route
from ncp_ryu.control.network.parts import Port
from ncp_ryu.control.network.topology import Topology

ETHERNET = 1500


def route_mtu(topology: Topology, route: Route) -> int | None:
    """Of its links between switches and its compute hosts, as far as theirs are known."""
    ports = (topology.port(hop.switch, hop.out_port) for leg in route.legs for hop in leg)
    return min((port.mtu for port in ports if port and port.mtu), default=None)


def warn_of_narrow_ports(events: Events, changed: Port) -> None:
    ports = changed.switch.ports.values()
    widest = max([ETHERNET, *(port.mtu for port in ports if port.mtu)])
    for port in {changed, *ports}:
        text = None
        if port.up and port.host and port.mtu and port.mtu < widest:
            text = f"compute host {port.host.name} has an MTU of {port.mtu}, less than the {widest}"
            text += (
                " around it, so its chains lose larger packets; raise it, or lower the endpoints'"
            )
        elif port.up and port.peer and port.mtu and port.mtu < ETHERNET and port < port.peer:
            text = f"the link from {port} to {port.peer} has an MTU of about {port.mtu}, and loses"
            text += " larger packets; raise it, or lower the endpoints'"
        events.warn(("mtu", port), text)
