"""Puts the parts of the controller together. docs/architecture.md has the picture."""

from __future__ import annotations

from pathlib import Path

from ncp_ryu.control.base.changes import Changed, Changes
from ncp_ryu.control.base.events import Events
from ncp_ryu.control.base.loop import Loop, Turns
from ncp_ryu.control.chains.allocator import Allocator
from ncp_ryu.control.chains.diagnosis import Diagnosis
from ncp_ryu.control.chains.matches import Matches
from ncp_ryu.control.chains.planner import Offload, Planner
from ncp_ryu.control.chains.registry import Registry
from ncp_ryu.control.chains.repair import Repair
from ncp_ryu.control.chains.rollout import Rollout
from ncp_ryu.control.chains.service import Chains
from ncp_ryu.control.ingress.packet_ins import PacketIns
from ncp_ryu.control.ingress.switches import Switches
from ncp_ryu.control.network.discovery import Discovery
from ncp_ryu.control.network.endpoints import Endpoints
from ncp_ryu.control.network.topology import Topology
from ncp_ryu.control.reconcile.counters import Counters
from ncp_ryu.control.reconcile.flows import Flows
from ncp_ryu.control.reconcile.forwarding import Forwarding
from ncp_ryu.control.reconcile.instances import Instances
from ncp_ryu.control.store.sqlite import Store
from ncp_ryu.control.trace.tracer import Tracer
from ncp_ryu.model.config import Config


class Controller:
    def __init__(self, loop: Loop, config: Config, store_path: Path, offload: Offload) -> None:
        self.loop = loop
        self.events = events = Events()
        changes = Changes(loop)
        self.store = store = Store(loop, store_path)
        forward = config.default_forwarding

        # What the network is.
        self.topology = topology = Topology(loop, config, store, events, changes)
        self.endpoints = endpoints = Endpoints(
            loop, topology, store, events, changes, config.endpoints_per_port
        )
        discovery = Discovery(loop, topology, endpoints)

        # What switches and agents should hold.
        self.flows = flows = Flows(loop, changes)
        self.instances = instances = Instances(loop, topology, changes)
        self.counters = counters = Counters(loop, topology, instances)
        forwarding = Forwarding(loop, topology, endpoints, flows, forward)

        # The life of chains.
        matches, allocator, turns = Matches(endpoints), Allocator(), Turns(loop)
        self.diagnosis = diagnosis = Diagnosis(topology, endpoints, flows, instances)
        registry = Registry(events, diagnosis)
        planner = Planner(loop, topology, endpoints, flows, allocator, offload)
        rollout = Rollout(
            loop, topology.ledger, flows, instances, forwarding, matches, allocator, counters
        )
        repair = Repair(
            loop,
            events,
            store,
            changes,
            endpoints,
            flows,
            registry,
            planner,
            rollout,
            turns,
        )
        self.chains = Chains(
            loop,
            events,
            store,
            endpoints,
            matches,
            counters,
            diagnosis,
            registry,
            planner,
            rollout,
            repair,
            turns,
            config.algorithm,
        )

        # What switches send.
        packet_ins = PacketIns(
            loop, events, topology, flows, discovery, endpoints, forwarding, matches, forward
        )
        self.tracer = Tracer(loop, topology, flows, instances, matches)
        self.switches = Switches(topology, flows, packet_ins, counters, self.tracer, forward)

        # Who reacts to what, in this order.
        changes.reactions = {
            Changed.SWITCH: (
                discovery.switch_changed,
                forwarding.switch_changed,
                repair.switch_changed,
            ),
            Changed.PORT: (
                endpoints.port_changed,
                discovery.port_changed,
                forwarding.port_changed,
                packet_ins.port_changed,
                repair.port_changed,
            ),
            Changed.HOST: (instances.host_changed, repair.host_changed),
            Changed.ENDPOINT: (forwarding.endpoint_changed, repair.endpoint_changed),
            Changed.ADDRESS: (repair.address_overdue,),
            Changed.FLOWS: (self.switches.check_meters, repair.flows_changed),
            Changed.CHAIN: (repair.chain_changed,),
        }

        topology.recall()
        endpoints.recall()
        changes.work()
        self.chains.recall()
        allocator.resume()
        loop.spawn(self._sweep_when_all_are_back())

    async def _sweep_when_all_are_back(self) -> None:
        """A crash may have come halfway through a change, with packets entering the unstored lane.

        That lane is left alone until every switch has its entry rules right again.
        """
        recalled = list(self.topology.switches.values())
        while any(self.topology.switches.get(s.name) is s and not s.channel for s in recalled):
            await self.loop.sleep(0.05)
        if recalled:
            await self.loop.sleep(0.1)
        self.flows.sweep()
        self.instances.sweep()
