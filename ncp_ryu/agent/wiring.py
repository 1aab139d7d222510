"""An instance's four interfaces, and the routes that carry packets between them.

What enters `inL` leaves by `outL` for the next waypoint of lane L; what enters `outL` leaves by
`inL` for the previous one. A route applies only to a packet with the mark PASS, which the ruleset
sets, so an instance without its ruleset forwards nothing.

The mark also says by which interface the packet came. The kernel copies it to an ICMP error about
that packet, and so the error leaves by the same interface.
"""

from __future__ import annotations

import socket
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ncp_ryu.agent.spec import Spec
from ncp_ryu.agent.system import Command, batch, interface_mtu, set_interface_mtu
from ncp_ryu.model.labels import label, mac_text

PASS = 0x40000000
INTERFACES = ("in0", "out0", "in1", "out1")
MARKS = {name: PASS | number << 28 for number, name in enumerate(INTERFACES)}
"""The mark of a packet that may pass, by the interface that it entered."""
UNPLUG = Command(("ip", "link", "delete", "group", "1"))
"""Removes all four at once, and returns only when their addresses are free again."""

_MARK_MASK = PASS | 3 << 28
_GATEWAYS = {4: "169.254.0.1", 6: "fe80::1"}
"""Made-up next hops. Each interface has a permanent neighbour entry that gives them a label."""


def sides() -> Iterator[tuple[str, str, int, bool]]:
    """Each interface, its opposite, its lane, and whether it faces the next waypoint."""
    for lane in (0, 1):
        yield f"in{lane}", f"out{lane}", lane, False
        yield f"out{lane}", f"in{lane}", lane, True


def links(waypoint: int, parent: str, namespace: str | None = None) -> Iterator[str]:
    """The `ip` commands that make the interfaces."""
    where = f"netns {namespace}" if namespace else ""
    for name, _, lane, out in sides():
        yield (
            f"link add link {parent} name {name} {where} group 1 arp off multicast off"
            f" address {mac_text(label(waypoint, lane, out))} type macvlan mode bridge"
        )


def connect(spec: Spec) -> None:
    """Bring the interfaces up and route between them. Call inside the namespace."""
    for name in ("all", *INTERFACES):
        sysctl(f"ipv4/conf/{name}/rp_filter", 0)
        sysctl(f"ipv4/conf/{name}/accept_local", 1)  # spares each packet a reverse route look-up
    sysctl(
        "ipv4/icmp_ratelimit", 10
    )  # ms between errors; the usual second leaves gaps in traceroute
    with suppress(FileNotFoundError):  # a function may see one direction only, or miss packets
        sysctl("netfilter/nf_conntrack_tcp_be_liberal", 1)
        sysctl("netfilter/nf_conntrack_checksum", 0)  # a trace's probe has a wrong one on purpose
    versions = _versions()
    if 6 in versions:
        _prepare_ipv6()
    for version in versions:
        _route(spec, version)


def rewire(spec: Spec) -> None:
    """Point the lanes at other waypoints. Each entry is replaced in place, so no packet is lost."""
    batch("ip", (line for version in _versions() for line in _neighbours(spec, version))).run()


def widen(spec: Spec, sock: socket.socket, mtu: int) -> None:
    """Raise the interfaces' MTU. Call inside the namespace, with a socket of it."""
    had_ipv6 = 6 in _versions()
    for name in INTERFACES:
        set_interface_mtu(sock, name, mtu)
    if 6 in _versions() and not had_ipv6:
        _prepare_ipv6()
        _route(spec, 6)


def is_narrower(sock: socket.socket, mtu: int) -> bool:
    """The kernel lowers the interfaces' MTU with their parent's, but never raises it."""
    return interface_mtu(sock, INTERFACES[-1]) < mtu


def _versions() -> list[int]:
    """The IP versions that the interfaces have. An MTU under 1280 takes IPv6 away."""
    return [each for each in _GATEWAYS if Path(f"/proc/sys/net/ipv{each}/conf/out1").exists()]


def _prepare_ipv6() -> None:
    for name in INTERFACES:
        sysctl(f"ipv6/conf/{name}/addr_gen_mode", 1)  # no link-local address
        sysctl(f"ipv6/conf/{name}/accept_ra", 0)
        sysctl(f"ipv6/conf/{name}/disable_ipv6", 0)


def _route(spec: Spec, version: int) -> None:
    sysctl(f"ipv{version}/fwmark_reflect", 1)
    lines = [f"link set {name} up" for name in ("lo", *INTERFACES)] if version == 4 else []
    lines += _neighbours(spec, version)
    onward = []  # added last, and so looked at first
    for table, (name, opposite, _, _) in enumerate(sides(), start=100):
        lines += [
            f"route add default via {_GATEWAYS[version]} dev {opposite} onlink table {table}",
            f"rule add iif lo fwmark {MARKS[opposite]}/{_MARK_MASK} table {table}",
        ]
        onward.append(f"rule add iif {name} fwmark {PASS}/{PASS} table {table}")
    batch("ip", lines + onward, f"-{version}").run()


def _neighbours(spec: Spec, version: int) -> Iterator[str]:
    for name, _, lane, out in sides():
        mac = mac_text(label(spec.lanes[lane][out], lane, not out))
        yield f"neigh replace {_GATEWAYS[version]} lladdr {mac} dev {name} nud permanent"


def sysctl(setting: str, value: int) -> None:
    Path("/proc/sys/net", setting).write_text(str(value))
