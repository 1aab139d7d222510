"""Puts the parts of the controller together. docs/architecture.md has the picture."""

from __future__ import annotations

from functools import partial

from ncp_ryu.control.base.changes import Changed, Changes
from ncp_ryu.control.base.events import Events
from ncp_ryu.control.base.loop import Loop
from ncp_ryu.control.chains.allocator import Allocator
from ncp_ryu.control.chains.diagnosis import Diagnosis
from ncp_ryu.control.chains.holdings import Holdings
from ncp_ryu.control.chains.matches import Matches
from ncp_ryu.control.chains.mover import Mover
from ncp_ryu.control.chains.packing import Packing
from ncp_ryu.control.chains.planner import Offload, Planner
from ncp_ryu.control.chains.policers import Policers
from ncp_ryu.control.chains.quarantine import Quarantine
from ncp_ryu.control.chains.registry import Registry
from ncp_ryu.control.chains.repair import Repair
from ncp_ryu.control.chains.rollout import Rollout
from ncp_ryu.control.chains.service import Chains
from ncp_ryu.control.chains.watch import Watch
from ncp_ryu.control.ingress.allowances import Allowances
from ncp_ryu.control.ingress.delivery import Delivery
from ncp_ryu.control.ingress.packet_ins import PacketIns
from ncp_ryu.control.ingress.switches import Switches
from ncp_ryu.control.network.appliances import Appliances
from ncp_ryu.control.network.discovery import Discovery
from ncp_ryu.control.network.endpoints import Endpoints
from ncp_ryu.control.network.mtu import warn_of_narrow_ports
from ncp_ryu.control.network.segments import Segments
from ncp_ryu.control.network.stations import Stations
from ncp_ryu.control.network.topology import Topology
from ncp_ryu.control.reconcile.admission import Admission
from ncp_ryu.control.reconcile.counters import Counters
from ncp_ryu.control.reconcile.detours import Detours
from ncp_ryu.control.reconcile.flooding import Flooding
from ncp_ryu.control.reconcile.flows import Flows
from ncp_ryu.control.reconcile.forwarding import Forwarding
from ncp_ryu.control.reconcile.instances import Instances
from ncp_ryu.control.reconcile.ordinary import OrdinaryTraffic
from ncp_ryu.control.reconcile.shares import Shares
from ncp_ryu.control.store.store import Store
from ncp_ryu.control.trace.tracer import Tracer
from ncp_ryu.model.config import Config


class Controller:
    def __init__(self, loop: Loop, config: Config, store: Store, offload: Offload) -> None:
        self.loop, self.config = loop, config
        self.events = events = Events()
        changes = Changes(loop)
        self.store = store
        forward, lag = config.default_forwarding, config.cache_lag / 1000

        # What the network is.
        self.topology = topology = Topology(loop, config, store, events, changes)
        stations = Stations(loop, topology, store, changes, config.endpoints_per_port)
        endpoints = Endpoints(loop, config, topology, stations, store, events, changes)
        self.endpoints, segments = endpoints, Segments(loop, topology, events)
        appliances = Appliances(loop, topology, events)
        discovery = Discovery(loop, topology, endpoints, segments)

        # What switches and agents should hold.
        self.flows = flows = Flows(loop, changes)
        self.instances = instances = Instances(loop, topology, changes)
        self.counters = counters = Counters(loop, topology, instances, store)
        admission = Admission(stations, endpoints, flows, forward)
        shares = Shares(loop, topology, flows)
        flooding = Flooding(loop, topology, flows, lag)
        detours = Detours(loop, topology, flows)
        forwarding = Forwarding(loop, topology, stations, flows, flooding, shares, detours)
        ordinary = OrdinaryTraffic(flows, forwarding, shares, forward)

        # The life of chains.
        matches, allocator = Matches(endpoints), Allocator()
        self.diagnosis = Diagnosis(topology, endpoints, flows, instances, detours)
        self.quarantine = quarantine = Quarantine(loop, topology, events, store)
        registry = Registry(events, changes, store, self.diagnosis)
        policers = Policers(topology, flows)
        planner = Planner(
            loop,
            topology,
            endpoints,
            instances,
            matches,
            allocator,
            policers,
            detours,
            quarantine,
            offload,
        )
        holdings = Holdings(topology.ledger, instances, ordinary, matches, allocator)
        rollout = Rollout(loop, endpoints, flows, counters, holdings, registry, lag)
        repair = Repair(loop, endpoints, registry, planner, rollout)
        watch = Watch(loop, changes, self.diagnosis, registry, rollout, repair)
        mover = Mover(loop, topology.ledger, registry, planner, rollout, watch)
        self.packing = packing = Packing(loop, topology, quarantine, mover)
        self.chains = Chains(
            loop, topology, flows, registry, planner, rollout, watch, packing, config
        )

        # What switches send.
        allowances = Allowances(loop, topology, events)
        delivery = Delivery(loop, topology, stations, flows, forwarding, flooding, allocator)
        packet_ins = PacketIns(
            loop, events, allowances, discovery, stations, endpoints, matches, delivery
        )
        self.tracer = Tracer(loop, topology, flows, instances, matches, lag)
        self.switches = Switches(
            loop, events, topology, flows, packet_ins, counters, self.tracer, appliances, forward
        )

        # Who reacts to what, in this order.
        check_mtus = partial(warn_of_narrow_ports, events)
        changes.reactions = {
            Changed.SWITCH: (
                discovery.switch_changed,
                shares.switch_changed,
                flooding.switch_changed,
                detours.switch_changed,
                forwarding.switch_changed,
                watch.switch_changed,
                watch.retry_soon,
            ),
            Changed.PORT: (
                endpoints.port_changed,
                stations.port_changed,
                discovery.port_changed,
                segments.port_changed,
                appliances.port_changed,
                admission.port_changed,
                flooding.port_changed,
                detours.port_changed,
                forwarding.port_changed,
                allowances.port_changed,
                check_mtus,
                watch.port_changed,
                watch.retry_soon,
            ),
            Changed.HOST: (instances.host_changed, watch.host_changed, watch.retry_soon),
            Changed.STATION: (admission.station_changed, forwarding.station_changed),
            Changed.ENDPOINT: (
                admission.endpoint_changed,
                watch.endpoint_changed,
                watch.retry_soon,
            ),
            Changed.MTU: (check_mtus,),
            Changed.ADDRESS: (watch.address_overdue,),
            Changed.FLOWS: (
                self.switches.check_meters,
                flooding.flows_changed,
                detours.flows_changed,
                forwarding.flows_changed,
                watch.flows_changed,
            ),
            Changed.CHAIN: (watch.chain_changed,),
            Changed.REVIEW: (watch.look_at,),
            Changed.ROOM: (watch.retry_soon,),
        }

        topology.recall()
        flooding.recall()
        stations.recall()
        endpoints.recall()
        flows.unread.update(topology.switches)
        changes.work()
        self.chains.recall()
        detours.recall(chain.version for chain in registry.chains.values())
        flows.presume()
        allocator.resume()
        appliances.start()
        loop.supervise("sweep", self._sweep_when_all_are_back)

    async def _sweep_when_all_are_back(self) -> None:
        """After a restart, remove unwanted steering rules only once all switches are in order.

        If the crash came halfway through a change, packets may still enter a lane that was never
        stored. Its rules must stay until every switch has the right entry rules again.
        """
        if unread := self.flows.unread:
            while unread:
                await self.loop.sleep(0.05)
                unread.intersection_update(self.topology.switches)
            await self.loop.sleep(0.1)
        self.flows.sweep()
        self.instances.sweep()
