"""Asks the network who has an address, without making anyone give it up.

A machine that is about to take an IPv4 address probes for it first, from 0.0.0.0, and gives up if
it hears another such probe (RFC 5227). So we ask from an address that is nobody's. A machine that
filters by reverse path and has no default route ignores that, but answers a neighbour, or a probe.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from ipaddress import IPv4Address, ip_address

from ncp_ryu.control.base import frames
from ncp_ryu.control.base.loop import Loop
from ncp_ryu.control.base.version import Address
from ncp_ryu.control.network.parts import Port, Switch
from ncp_ryu.control.network.topology import Topology
from ncp_ryu.model import labels

PROBING = 10.0
"""Seconds after a machine's own probe in which a probe of ours would look like a conflict."""

Neighbour = tuple[str, int]
"""The IP address and the MAC of a machine in whose name we can ask."""


class Asking:
    def __init__(self, loop: Loop, topology: Topology) -> None:
        self._loop = loop
        self._topology = topology
        self._probed: dict[Address, float] = {}

    def heard_probe(self, address: Address) -> None:
        def expire() -> None:
            if self._loop.now >= self._probed.get(address, 0):
                self._probed.pop(address, None)

        self._probed[address] = self._loop.now + PROBING
        self._loop.later(PROBING, expire)

    def on_port(self, port: Port, address: Address, *, insist: bool) -> None:
        self._send(port.switch, [port.number], self._questions(address, None, insist))

    def everywhere(
        self,
        address: Address,
        *,
        insist: bool = False,
        neighbour: Neighbour | None = None,
        beside: Switch | None = None,
    ) -> None:
        """On every edge port, or those joined to one switch. To `insist` is to probe as well."""
        questions = list(self._questions(address, neighbour, insist))
        for switch in self._topology.switches.values():
            if beside is None or self._topology.are_joined(switch, beside):
                self._send(
                    switch, [p.number for p in switch.ports.values() if p.is_edge], questions
                )

    def _questions(
        self, address: Address, neighbour: Neighbour | None, insist: bool
    ) -> Iterator[bytes]:
        wanted = ip_address(address.ip)
        questions = [frames.question(labels.CONTROLLER, wanted)]
        if wanted.version == 4 and neighbour:
            ip, mac = neighbour
            questions.append(frames.question(labels.CONTROLLER, wanted, IPv4Address(ip), mac))
        elif wanted.version == 4 and insist and address not in self._probed:
            questions.append(frames.question(labels.CONTROLLER, wanted, IPv4Address(0)))
        return (frames.tagged(question, address.vlan) for question in questions)

    def _send(self, switch: Switch, ports: list[int], questions: Iterable[bytes]) -> None:
        if switch.channel and ports:
            for question in questions:
                switch.channel.send_frame(question, ports)
