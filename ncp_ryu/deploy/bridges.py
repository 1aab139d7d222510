"""How an Open vSwitch bridge must be set up for the controller, and what differs from that."""

from __future__ import annotations

import json
import re
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple

from ncp_ryu.deploy import vsctl
from ncp_ryu.deploy.vsctl import Row, members
from ncp_ryu.errors import InputError, NcpError, brief, nearest

BACKOFF = 1000
"""The longest pause, in ms, between calls to a missing controller. It is the least allowed."""

_TARGET = re.compile(r"(tcp|ssl):(?:\[([\da-f:.]+)\]|([a-z\d][\w.-]*)):(\d{1,5})", re.ASCII)
_HEEDS_BACKOFF_FROM = {(2, 17): 8, (3, 1): 3, (3, 2): 1}


class Fault(NamedTuple):
    """A wrong setting. If `ovs-vsctl` commands can mend it, `outcome` says what they leave."""

    setting: str
    problem: str
    outcome: str = ""
    commands: Sequence[list[str]] = ()


class Bridge(NamedTuple):
    row: Row
    controllers: dict[str, Row]
    """Those that the bridge calls, by target. Sockets on which it listens are left alone."""
    interfaces: set[str]
    has_keys: bool

    @property
    def name(self) -> str:
        return str(self.row["name"])


def target(text: str) -> str:
    """A controller's address as a user gave it, in the form that Open vSwitch takes."""
    with suppress(ValueError):
        if (found := _TARGET.fullmatch(text.lower())) and 0 < int(found[4]) < 65536:
            scheme, ipv6, host, port = found.groups()
            if ipv6:
                host = f"[{IPv6Address(ipv6)}]"
            elif host.replace(".", "").isdecimal():
                IPv4Address(host)
            return f"{scheme}:{host}:{int(port)}"
    raise InputError(f"--controller must be tcp:HOST:PORT or ssl:HOST:PORT, not {brief(text)}")


def read() -> list[Bridge]:
    """This machine's bridges, by name."""
    rows, controllers, ports, keys = vsctl.tables("Bridge", "Controller", "Port", "SSL")
    called = [row for row in controllers if not row["target"].startswith("p")]
    return [
        Bridge(
            row,
            {_usual(c["target"]): c for c in called if c["_uuid"] in members(row["controller"])},
            {port["name"] for port in ports if port["_uuid"] in members(row["ports"])},
            bool(keys),
        )
        for row in sorted(rows, key=lambda row: row["name"])
    ]


def find(name: str) -> Bridge:
    known = {bridge.name: bridge for bridge in read()}
    if name not in known:
        advice = nearest(name, known) or "; make one with `ovs-vsctl add-br`"
        raise InputError(f"this machine has no bridge {brief(name)}{advice}")
    return known[name]


def faults(bridge: Bridge, targets: Sequence[str] = ()) -> list[Fault]:
    """What is wrong with a bridge that should call `targets`, or else those that it does."""
    wanted = list(dict.fromkeys(targets or bridge.controllers))
    return [*_settings(bridge.row), *_controllers(bridge, wanted), *_obstacles(bridge, wanted)]


def mend(found: Sequence[Fault]) -> None:
    """Mend all or nothing. One transaction, for a bridge with no controller loses its rules."""
    if obstacles := [fault.problem for fault in found if not fault.commands]:
        raise NcpError("nothing was changed: " + "; ".join(obstacles))
    if found:
        vsctl.run(*(command for fault in found for command in fault.commands))


def forgets_backoff() -> bool:
    """Whether this Open vSwitch heeds the back-off only if it is set while it is connected."""
    found = vsctl.version()
    return (2, 11) <= found < (3, 3) and found[2] < _HEEDS_BACKOFF_FROM.get(
        (found[0], found[1]), 99
    )


def repeat_backoff(bridge: Bridge) -> None:
    """Make the switch read its controllers' settings again, without touching a connection."""
    rows = bridge.controllers.values()
    if not all(row["is_connected"] for row in rows):
        time.sleep(1)  # enough to connect; the database would tell of it only after up to 5 s
    for value in (BACKOFF + 1, BACKOFF):
        vsctl.run(*(["set", "Controller", row["_uuid"], f"max_backoff={value}"] for row in rows))


def _usual(text: str) -> str:
    """A stored target, spelled as `target` would. Open vSwitch lets the port be left out."""
    for candidate in (text, f"{text}:6653"):
        with suppress(InputError):
            return target(candidate)
    return text


def _settings(row: Row) -> Iterator[Fault]:
    this = ["Bridge", row["_uuid"]]
    if row["fail_mode"] != "secure":
        problem = "it is not secure, so packets pass their chains 15 s after the controller stops"
        yield Fault("fail mode", problem, "secure", [["set", *this, "fail_mode=secure"]])
    if row["other_config"].get("disable-in-band", "").lower() != "true":
        problem = "it is on, so hidden rules can send frames round a loop without end"
        yield Fault(
            "in-band control", problem, "off", [["set", *this, "other_config:disable-in-band=true"]]
        )
    # An empty list allows every version. Any change to the list ends the connections.
    if row["protocols"] and "OpenFlow13" not in members(row["protocols"]):
        problem = "OpenFlow 1.3 is not allowed, so the bridge cannot connect"
        yield Fault(
            "protocol", problem, "OpenFlow 1.3 allowed", [["add", *this, "protocols", "OpenFlow13"]]
        )


def _controllers(bridge: Bridge, wanted: list[str]) -> Iterator[Fault]:
    column = ["Bridge", bridge.row["_uuid"], "controller"]
    if not wanted:
        yield Fault("controller", "the bridge has no controller; name one with --controller")
    for number, each in enumerate(wanted):
        if not (row := bridge.controllers.get(each)):
            fields = [f"target={json.dumps(each)}", f"max_backoff={BACKOFF}"]
            create = [f"--id=@new{number}", "create", "Controller", *fields]
            add = ["add", *column, f"@new{number}"]
            yield Fault("controller", f"{each} is missing", f"{each} added", [create, add])
        elif row["max_backoff"] != BACKOFF:
            problem = f"it is over 1 s for {each}, so a short break can outlast the switch's 5 s"
            command = ["set", "Controller", row["_uuid"], f"max_backoff={BACKOFF}"]
            yield Fault("back-off", problem, f"1 s for {each}", [command])
    for each, row in bridge.controllers.items():
        if each not in wanted:
            command = ["remove", *column, row["_uuid"]]
            yield Fault("controller", f"{each} is not wanted", f"{each} removed", [command])


def _obstacles(bridge: Bridge, wanted: list[str]) -> Iterator[Fault]:
    for each in wanted:
        connected = bridge.controllers.get(each, {}).get("is_connected")
        if each.startswith("ssl:") and not (bridge.has_keys or connected):
            yield Fault("keys", f"{each} needs keys; run `ovs-vsctl set-ssl KEY CERTIFICATE CA`")
        if (way := _way_to(each)) in bridge.interfaces:
            problem = f"{each} is reached through {way}, a port of the bridge that it controls"
            yield Fault("route", f"{problem}; reach it by another interface")


def _way_to(controller: str) -> str | None:
    """The interface that the routing table gives for a target. Nothing is sent or looked up."""
    with suppress(OSError, ValueError, LookupError):
        address = ip_address(controller.partition(":")[2].rpartition(":")[0].strip("[]"))
        done = subprocess.run(["ip", "-json", "route", "get", str(address)], capture_output=True)
        return str(json.loads(done.stdout)[0]["dev"])
    return None
