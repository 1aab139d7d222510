"""A switch's connection: learn what the switch can do, correct its rules, then use it."""

from __future__ import annotations

import logging
from functools import partial

from ncp_ryu.control.base.events import Events
from ncp_ryu.control.base.loop import Loop
from ncp_ryu.control.base.rules import Channel, Counted, port_meter_ids
from ncp_ryu.control.compile import pipeline
from ncp_ryu.control.ingress.packet_ins import PacketIns
from ncp_ryu.control.network.appliances import Appliances
from ncp_ryu.control.network.parts import Switch
from ncp_ryu.control.network.topology import Topology
from ncp_ryu.control.reconcile.counters import Counters
from ncp_ryu.control.reconcile.flows import Flows
from ncp_ryu.control.trace.tracer import Tracer

log = logging.getLogger("ncp")

STILL_THERE = 1.0
"""Seconds for a switch to show that it is alive, when another comes with its datapath id."""
REMEMBER = 600.0


class Switches:
    """Handles the events of all channels, and ignores those of a channel that was replaced."""

    def __init__(
        self,
        loop: Loop,
        events: Events,
        topology: Topology,
        flows: Flows,
        packet_ins: PacketIns,
        counters: Counters,
        tracer: Tracer,
        appliances: Appliances,
        default_forwarding: bool,
    ) -> None:
        self._loop = loop
        self._events = events
        self._topology = topology
        self._flows = flows
        self._packet_ins = packet_ins
        self._counters = counters
        self._tracer = tracer
        self._appliances = appliances
        self._fixed = list(pipeline.fixed_rules(default_forwarding))
        self._connected: dict[Channel, Switch] = {}
        self._channels: dict[int, Channel] = {}
        self._duplicates: dict[Channel, int] = {}
        self._served: set[str] = set()
        """The switches that have had our rules."""

    async def opened(self, dpid: int, channel: Channel) -> None:
        while first := self._channels.get(dpid):
            answer = first.barrier()
            if await self._loop.wait(answer, STILL_THERE) and not answer.error:
                if not channel.closed:
                    self._set_aside(dpid, first, channel)
                return
            first.close("it connected again")
        if channel.closed:
            return
        switch = self._topology.switch(dpid)
        was_known = bool(switch.ports)
        name = switch.name
        self._connected[channel], self._channels[dpid] = switch, channel
        self._topology.describe(switch, channel.max_meters, channel.ports)
        self._flows.amend("fixed", {(name, rule.key): rule for rule in self._fixed})
        self._flows.want(("mask test", name), [(name, pipeline.MASK_TEST)])
        groups = pipeline.FIXED_GROUPS * channel.offers_groups
        self._flows.want(("group test", name), [(name, group) for group in groups])
        masks = [pipeline.MASK_TEST] * switch.masks_ports
        await self._flows[name].connect(
            channel, [*self._fixed, *masks, *groups * switch.has_groups]
        )
        if channel not in self._connected:
            return

        if self._flows[name].came_empty and (name in self._served or was_known):
            self._warn_of_lost_rules(name)
        self._served.add(name)
        masks_ports = self._passed("mask test", name)
        has_groups = channel.offers_groups and self._passed("group test", name)
        if not channel.max_meters:
            log.warning("%s has no meters: reservations through it are not enforced", name)
        if complaint := self._flows.complaint(["fixed"], [name]):
            log.error("%s, so it cannot carry chains", complaint[1])
        self._topology.switch_ready(switch, channel, masks_ports, has_groups)

    def _passed(self, test: str, name: str) -> bool:
        """Whether a switch accepted a feature test. A test that it rejected is withdrawn."""
        if complaint := self._flows.complaint([(test, name)], [name]):
            self._flows.want((test, name), [])
        return not complaint

    def _set_aside(self, dpid: int, first: Channel, second: Channel) -> None:
        """Leave a switch with a duplicate datapath id unused, until the first one goes.

        It stays connected, since it would only reconnect.
        """
        self._duplicates[second] = dpid
        self._events.warn(
            id(second),
            f"duplicate datapath id: two switches, {first.title} and {second.title}, are both "
            f"s{dpid}, and the second is not used. Give each its own id (Mininet takes it from the "
            "digits in the name), and each only one connection to this controller",
        )

    def _warn_of_lost_rules(self, name: str) -> None:
        self._events.warn(
            ("empty", name),
            f"{name} came back without its rules. Unless it was restarted, its fail mode is "
            "standalone, which lets packets past chains while the controller is away; "
            "see `ncp switch`",
        )
        self._loop.later(REMEMBER, partial(self._events.warn, ("empty", name), None))

    def check_meters(self, name: str) -> None:
        """Ordinary traffic must flow even through a switch that offers meters but takes none."""
        switch = self._topology.switches.get(name)
        if switch and self._flows[name].refuses(port_meter_ids(switch.max_meters)):
            log.warning("%s rejects meters: reservations through it are not enforced", name)
            self._topology.describe(switch, 0, self._channels[switch.dpid].ports)

    def closed(self, channel: Channel, why: str) -> None:
        if self._duplicates.pop(channel, None) is not None:
            self._events.warn(id(channel), None)
        if switch := self._connected.pop(channel, None):
            del self._channels[switch.dpid]
            self._flows[switch.name].disconnect()
            self._flows.amend("fixed", {(switch.name, rule.key): None for rule in self._fixed})
            for test in ("mask test", "group test"):
                self._flows.want((test, switch.name), [])
            self._topology.switch_lost(switch, why)
            for other in [c for c, dpid in self._duplicates.items() if dpid == switch.dpid]:
                other.close("its datapath id is free now")

    def port_changed(self, channel: Channel, number: int) -> None:
        if switch := self._connected.get(channel):
            self._topology.set_port(switch, number, channel.ports.get(number))

    def packet_in(self, channel: Channel, number: int, frame: bytes) -> None:
        if (switch := self._connected.get(channel)) and number in switch.ports:
            port = switch.ports[number]
            (self._appliances if port.appliance else self._packet_ins).receive(port, frame)

    def tapped(self, channel: Channel, number: int, frame: bytes) -> None:
        if switch := self._connected.get(channel):
            self._tracer.sighted(switch.name, number, frame)

    def rule_removed(self, channel: Channel, counted: Counted) -> None:
        if switch := self._connected.get(channel):
            self._counters.rule_removed(switch.name, counted)
            self._flows[switch.name].rule_vanished(counted.rule.key)
