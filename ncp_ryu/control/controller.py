"""Puts the parts of the controller together. docs/architecture.md has the picture."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from ncp_ryu.control.base.changes import Changed, Changes
from ncp_ryu.control.base.events import Events
from ncp_ryu.control.base.loop import Loop
from ncp_ryu.control.chains.allocator import Allocator
from ncp_ryu.control.chains.diagnosis import Diagnosis
from ncp_ryu.control.chains.holdings import Holdings
from ncp_ryu.control.chains.matches import Matches
from ncp_ryu.control.chains.planner import Offload, Planner
from ncp_ryu.control.chains.policers import Policers
from ncp_ryu.control.chains.quarantine import Quarantine
from ncp_ryu.control.chains.registry import Registry
from ncp_ryu.control.chains.repair import Repair
from ncp_ryu.control.chains.rollout import Rollout
from ncp_ryu.control.chains.service import Chains
from ncp_ryu.control.chains.watch import Watch
from ncp_ryu.control.ingress.packet_ins import PacketIns
from ncp_ryu.control.ingress.switches import Switches
from ncp_ryu.control.network.discovery import Discovery
from ncp_ryu.control.network.endpoints import Endpoints
from ncp_ryu.control.network.mtu import warn_of_narrow_ports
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
        self.counters = counters = Counters(loop, topology, instances, store)
        forwarding = Forwarding(loop, topology, endpoints, flows, forward)

        # The life of chains.
        matches, allocator, lag = Matches(endpoints), Allocator(), config.cache_lag / 1000
        self.diagnosis = Diagnosis(topology, endpoints, flows, instances)
        self.quarantine = quarantine = Quarantine(loop, topology, events)
        registry = Registry(events, changes, store, self.diagnosis)
        policers = Policers(topology, flows)
        planner = Planner(
            loop, topology, endpoints, instances, matches, allocator, policers, quarantine, offload
        )
        holdings = Holdings(topology.ledger, instances, forwarding, matches, allocator)
        rollout = Rollout(loop, endpoints, flows, counters, holdings, registry, lag)
        repair = Repair(loop, endpoints, registry, planner, rollout)
        watch = Watch(loop, changes, registry, rollout, repair)
        self.chains = Chains(loop, flows, registry, planner, rollout, watch, config.algorithm)

        # What switches send.
        packet_ins = PacketIns(
            loop, events, topology, flows, discovery, endpoints, forwarding, matches, forward
        )
        self.tracer = Tracer(loop, topology, flows, instances, matches, lag)
        self.switches = Switches(topology, flows, packet_ins, counters, self.tracer, forward)

        # Who reacts to what, in this order.
        check_mtus = partial(warn_of_narrow_ports, events)
        changes.reactions = {
            Changed.SWITCH: (
                discovery.switch_changed,
                forwarding.switch_changed,
                watch.switch_changed,
                watch.retry_soon,
            ),
            Changed.PORT: (
                endpoints.port_changed,
                discovery.port_changed,
                forwarding.port_changed,
                packet_ins.port_changed,
                check_mtus,
                watch.port_changed,
                watch.retry_soon,
            ),
            Changed.HOST: (instances.host_changed, watch.host_changed, watch.retry_soon),
            Changed.ENDPOINT: (
                forwarding.endpoint_changed,
                watch.endpoint_changed,
                watch.retry_soon,
            ),
            Changed.MTU: (check_mtus,),
            Changed.ADDRESS: (watch.address_overdue,),
            Changed.FLOWS: (self.switches.check_meters, watch.flows_changed),
            Changed.CHAIN: (watch.chain_changed,),
            Changed.REVIEW: (watch.look_at,),
            Changed.ROOM: (watch.retry_soon,),
        }

        topology.recall()
        endpoints.recall()
        changes.work()
        self.chains.recall()
        allocator.resume()
        loop.supervise("sweep", self._sweep_when_all_are_back)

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
