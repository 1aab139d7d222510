"""An instance's four interfaces, and the routes that carry packets between them.

What enters `inL` leaves by `outL` for the next waypoint of lane L; what enters `outL` leaves by
`inL` for the previous one. A route applies only to a packet with the mark PASS, which the ruleset
sets, so an instance without its ruleset forwards nothing.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ncp_ryu.agent.spec import Spec
from ncp_ryu.agent.system import HAS_IPV6, Command, batch
from ncp_ryu.model.labels import label, mac_text

PASS = 0x40000000
INTERFACES = ("in0", "out0", "in1", "out1")
UNPLUG = Command(("ip", "link", "delete", "group", "1"))
"""Removes all four at once, and returns only when their addresses are free again."""

_GATEWAYS = {"-4": "169.254.0.1", "-6": "fe80::1"} if HAS_IPV6 else {"-4": "169.254.0.1"}
"""Made-up next hops. Each interface has a permanent neighbour entry that gives them a label."""


def _sides() -> Iterator[tuple[str, str, int, bool]]:
    """Each interface, its opposite, its lane, and whether it faces the next waypoint."""
    for lane in (0, 1):
        yield f"in{lane}", f"out{lane}", lane, False
        yield f"out{lane}", f"in{lane}", lane, True


def links(waypoint: int, parent: str, namespace: str | None = None) -> Iterator[str]:
    """The `ip` commands that make the interfaces."""
    where = f"netns {namespace}" if namespace else ""
    for name, _, lane, out in _sides():
        yield (
            f"link add link {parent} name {name} {where} group 1 arp off multicast off"
            f" address {mac_text(label(waypoint, lane, out))} type macvlan mode bridge"
        )


def connect(spec: Spec) -> None:
    """Bring the interfaces up and route between them. Call inside the namespace."""
    for name in ("all", *INTERFACES):
        _set(f"ipv4/conf/{name}/rp_filter", 0)
        _set(f"ipv4/conf/{name}/accept_local", 1)  # spares each packet a reverse route look-up
    with suppress(FileNotFoundError):  # a function may see one direction only, or miss packets
        _set("netfilter/nf_conntrack_tcp_be_liberal", 1)
        _set("netfilter/nf_conntrack_checksum", 0)  # a trace's probe has a wrong one on purpose
    if HAS_IPV6:
        for name in INTERFACES:
            _set(f"ipv6/conf/{name}/addr_gen_mode", 1)  # no link-local address
            _set(f"ipv6/conf/{name}/accept_ra", 0)
            _set(f"ipv6/conf/{name}/disable_ipv6", 0)
    lines = [f"link set {name} up" for name in ("lo", *INTERFACES)]
    for family, gateway in _GATEWAYS.items():
        lines += _neighbours(spec, gateway)
        for table, (name, opposite, _, _) in enumerate(_sides(), start=100):
            lines += [
                f"route add default via {gateway} dev {opposite} onlink table {table}",
                f"rule add iif {name} fwmark {PASS}/{PASS} table {table}",
            ]
        batch("ip", lines, family).run()
        lines = []


def rewire(spec: Spec) -> None:
    """Point the lanes at other waypoints. Each entry is replaced in place, so no packet is lost."""
    batch("ip", (line for hop in _GATEWAYS.values() for line in _neighbours(spec, hop))).run()


def _neighbours(spec: Spec, gateway: str) -> Iterator[str]:
    for name, _, lane, out in _sides():
        mac = mac_text(label(spec.lanes[lane][out], lane, not out))
        yield f"neigh replace {gateway} lladdr {mac} dev {name} nud permanent"


def _set(setting: str, value: int) -> None:
    Path("/proc/sys/net", setting).write_text(str(value))
