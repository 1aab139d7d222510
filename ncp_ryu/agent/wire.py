"""Wire mode: the program sits between two plain interfaces, and nftables does the steering.

    in0, in1 ── ncp-in ═ wire-in   program   wire-out ═ ncp-out ── out0, out1

Each double line is a veth pair. On it a frame goes from one of the instance's own labels to the
other of the same lane. So the frame itself remembers its lane, and a learning bridge sees two
stations a lane, each always on its own side. What comes back with any other destination, such as a
bridge's BPDU, goes nowhere.
"""

from __future__ import annotations

import json
import time
from collections.abc import Iterator
from contextlib import suppress

from ncp_ryu.agent import wiring
from ncp_ryu.agent.mode import Mode
from ncp_ryu.agent.netfilter import Netfilter
from ncp_ryu.agent.program import Ports
from ncp_ryu.agent.ruleset import TABLE, count_probes
from ncp_ryu.agent.spec import Spec
from ncp_ryu.agent.system import (
    HAS_IPV6,
    Command,
    batch,
    inside,
    interface_mtu,
    nft,
    sent,
    set_interface_mtu,
    set_offloading,
)
from ncp_ryu.errors import NcpError
from ncp_ryu.model.labels import label, mac_text

_OURS, _THEIRS = ("ncp-in", "ncp-out"), ("wire-in", "wire-out")
_ALL = (*wiring.INTERFACES, *_THEIRS, *_OURS)
_TABLE = f"netdev {TABLE}"
_SHUT = nft(f"flush set {_TABLE} gate\n")
_OPEN = nft(f"add element {_TABLE} gate {{ ip, ip6 }}\n")
_ETHERNET = 14
_DWELL = 0.1  # seconds for which a frame may be in the program before it counts as dropped


class Wire(Mode):
    name, interfaces, lent = "wire", (*wiring.INTERFACES, *_OURS), _THEIRS
    ports = Ports(*_THEIRS, gate=(_SHUT, _OPEN))

    def __init__(self, netfilter: Netfilter) -> None:
        super().__init__(netfilter)
        self._dropped = 0

    def connect(self, spec: Spec, commands: list[Command]) -> None:
        if (
            HAS_IPV6
        ):  # or each interface, and a bridge that the program makes, would solicit routers
            for name in ("default", *wiring.INTERFACES):
                with suppress(FileNotFoundError):  # an MTU under 1280 has done it already
                    wiring.sysctl(f"ipv6/conf/{name}/disable_ipv6", 1)
        mtu = self._mtu()
        pairs = (
            f"link add {ours} mtu {mtu} type veth peer name {theirs} mtu {mtu}"
            for ours, theirs in zip(_OURS, _THEIRS)
        )
        batch("ip", [*pairs, *(f"link set {name} up" for name in ("lo", *_ALL))]).run()
        for name in _OURS:  # a packet socket would get frames of 64 KiB, with no checksum
            set_offloading(self._netfilter.socket, name, False)
        ruleset(spec, mtu).run()

    def tune(self) -> None:
        """Turn offload on for a Linux bridge, which is ten times as fast with large packets."""
        links = json.loads(Command(("ip", "-json", "link", "show")).run())
        masters = {link.get("master") for link in links if link["ifname"] in _THEIRS}
        if len(masters) == 1 and None not in masters:
            for name in _OURS:
                set_offloading(self._netfilter.socket, name, True)

    def rewire(self, spec: Spec) -> None:
        nft(_onward(spec, self._mtu())).run()

    def has_mtu(self, mtu: int) -> bool:
        return not mtu or self._mtu() == mtu == interface_mtu(self._netfilter.socket, _ALL[-1])

    def set_mtu(self, spec: Spec, mtu: int) -> None:
        nft(_onward(spec, mtu)).run()
        for name in _ALL:
            set_interface_mtu(self._netfilter.socket, name, mtu)

    def shut(self) -> None:
        with suppress(NcpError):  # without its table nothing passes either
            _SHUT.run()

    def traffic(self, spec: Spec) -> tuple[int, int, int]:
        """The veths count what enters, for a large packet may be cut up on its way into them."""
        packets, size = self._count("refused")
        for frames, length, lost in map(sent, _OURS):
            packets += frames + lost
            size += length - _ETHERNET * frames
        deadline = time.monotonic() + _DWELL
        while (missing := packets - self._count("forwarded")[0]) > self._dropped:
            if time.monotonic() > deadline:
                self._dropped = missing
            time.sleep(0.002)
        return packets, size, self._dropped

    def _count(self, counter: str) -> tuple[int, int]:
        return self._netfilter.counters(TABLE).get(counter, (0, 0))

    def _mtu(self) -> int:
        return interface_mtu(self._netfilter.socket, wiring.INTERFACES[-1])


def try_out() -> None:
    """Build an instance in a throwaway namespace. Raises NcpError if this machine cannot."""
    with inside(None):
        batch("ip", ["link add parent type veth peer name peer", *wiring.links(0, "parent")]).run()
        netfilter = Netfilter()
        with netfilter.socket:
            Wire(netfilter).connect(Spec(0, "", "", {}, [[0, 0], [0, 0]]), [])


def ruleset(spec: Spec, mtu: int) -> Command:
    """Load the table. The set `gate` holds the protocols that pass: none while it is shut."""
    hooks = []
    for name, _, lane, out in wiring.sides():
        here, opposite = _label(spec.id, lane, out), _label(spec.id, lane, not out)
        rules = f"""
            ether daddr != {here} drop
            {count_probes("probes_in")}
            meta protocol @gate ether saddr set {opposite} fwd to "{_OURS[out]}"
            counter name refused
        """
        hooks.append(_ingress(name, rules))
    hooks += [_ingress(name, "meta protocol @gate goto onward") for name in _OURS]
    table = f"""
        table {_TABLE} {{
            counter refused {{}}
            counter forwarded {{}}
            counter probes_in {{}}
            counter probes_out {{}}
            set gate {{ type ether_type; }}
            chain onward {{}}
            {"".join(hooks)}
        }}
    """
    return nft(table + _onward(spec, mtu))


def _ingress(interface: str, rules: str) -> str:
    return f"""
        chain {interface} {{
            type filter hook ingress device "{interface}" priority 0; policy drop
            {rules}
        }}
    """


def _onward(spec: Spec, mtu: int) -> str:
    """The rules for what the program sends. They replace the old ones in one transaction."""
    rules = "\n".join(_exits(spec))
    return f"""
        flush chain {_TABLE} onward
        table {_TABLE} {{
            chain onward {{
                meta protocol ip tcp flags & syn != 0 tcp option maxseg size set {mtu - 40}
                meta protocol ip6 tcp flags & syn != 0 tcp option maxseg size set {mtu - 60}
                {count_probes("probes_out")}
                {rules}
            }}
        }}
    """


def _exits(spec: Spec) -> Iterator[str]:
    for name, _, lane, out in wiring.sides():
        yield (
            f'iifname "{_OURS[out]}" ether daddr {_label(spec.id, lane, not out)}'
            f" ether saddr set {_label(spec.id, lane, out)}"
            f" ether daddr set {_label(spec.lanes[lane][out], lane, not out)}"
            f' counter name forwarded fwd to "{name}"'
        )


def _label(waypoint: int, lane: int, backward: bool) -> str:
    return mac_text(label(waypoint, lane, backward))
