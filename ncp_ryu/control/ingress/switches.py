"""The life of a connection to a switch: learn what it can do, set it right, then trust it."""

from __future__ import annotations

import logging

from ncp_ryu.control.base.rules import Channel, Counted, port_meter_ids
from ncp_ryu.control.compile import pipeline
from ncp_ryu.control.ingress.packet_ins import PacketIns
from ncp_ryu.control.network.topology import Switch, Topology
from ncp_ryu.control.reconcile.counters import Counters
from ncp_ryu.control.reconcile.flows import Flows
from ncp_ryu.control.trace.tracer import Tracer

log = logging.getLogger("ncp")


class Switches:
    """The listener of every channel. A channel that was replaced is no longer heard."""

    def __init__(
        self,
        topology: Topology,
        flows: Flows,
        packet_ins: PacketIns,
        counters: Counters,
        tracer: Tracer,
        default_forwarding: bool,
    ) -> None:
        self._topology = topology
        self._flows = flows
        self._packet_ins = packet_ins
        self._counters = counters
        self._tracer = tracer
        self._fixed = list(pipeline.fixed_rules(default_forwarding))
        self._connected: dict[Channel, Switch] = {}
        self._channels: dict[int, Channel] = {}

    async def opened(self, dpid: int, channel: Channel) -> None:
        if dpid in self._channels:
            self._channels[dpid].close("it connected again")
        switch = self._topology.switch(dpid)
        name = switch.name
        self._connected[channel], self._channels[dpid] = switch, channel
        self._topology.describe(switch, channel.max_meters, channel.ports)
        self._flows.amend("fixed", {(name, rule.key): rule for rule in self._fixed})
        self._flows.want(("mask test", name), [(name, pipeline.MASK_TEST)])
        await self._flows[name].connect(channel)
        if channel not in self._connected:
            return

        masks_ports = not self._flows.complaint([("mask test", name)], [name])
        if not masks_ports:
            self._flows.want(("mask test", name), [])
        if not channel.max_meters:
            log.warning("%s has no meters: reservations through it are not enforced", name)
        if complaint := self._flows.complaint(["fixed"], [name]):
            log.error("%s, so it cannot carry chains", complaint[1])
        self._topology.switch_ready(switch, channel, masks_ports)

    def check_meters(self, name: str) -> None:
        """Ordinary traffic must flow even through a switch that offers meters but takes none."""
        switch = self._topology.switches.get(name)
        if switch and self._flows[name].refuses(port_meter_ids(switch.max_meters)):
            log.warning("%s rejects meters: reservations through it are not enforced", name)
            self._topology.describe(switch, 0, self._channels[switch.dpid].ports)

    def closed(self, channel: Channel, why: str) -> None:
        if switch := self._connected.pop(channel, None):
            del self._channels[switch.dpid]
            self._flows[switch.name].disconnect()
            self._flows.amend("fixed", {(switch.name, rule.key): None for rule in self._fixed})
            self._flows.want(("mask test", switch.name), [])
            self._topology.switch_lost(switch, why)

    def port_changed(self, channel: Channel, number: int) -> None:
        if switch := self._connected.get(channel):
            self._topology.set_port(switch, number, channel.ports.get(number))

    def packet_in(self, channel: Channel, number: int, frame: bytes) -> None:
        if (switch := self._connected.get(channel)) and number in switch.ports:
            self._packet_ins.receive(switch.ports[number], frame)

    def tapped(self, channel: Channel, number: int, frame: bytes) -> None:
        if switch := self._connected.get(channel):
            self._tracer.sighted(switch.name, number, frame)

    def rule_removed(self, channel: Channel, counted: Counted) -> None:
        if switch := self._connected.get(channel):
            self._counters.rule_removed(switch.name, counted)
            self._flows[switch.name].rule_vanished(counted.rule.key)
