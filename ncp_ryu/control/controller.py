"""Puts the parts of the controller together. docs/architecture.md has the picture."""

from __future__ import annotations

from pathlib import Path

from ncp_ryu.control.chains import Chains
from ncp_ryu.control.claims import Claims
from ncp_ryu.control.counters import Counters
from ncp_ryu.control.discovery import Discovery
from ncp_ryu.control.endpoints import Endpoints
from ncp_ryu.control.events import Events
from ncp_ryu.control.forwarding import Forwarding
from ncp_ryu.control.health import Health
from ncp_ryu.control.instances import Instances
from ncp_ryu.control.loop import Loop, Turns
from ncp_ryu.control.numbers import Numbers
from ncp_ryu.control.planner import Offload, Planner
from ncp_ryu.control.punts import Punts
from ncp_ryu.control.registry import Registry
from ncp_ryu.control.repair import Repair
from ncp_ryu.control.rollout import Rollout
from ncp_ryu.control.store import Store
from ncp_ryu.control.switches import Switches
from ncp_ryu.control.tables import Tables
from ncp_ryu.control.topology import Topology
from ncp_ryu.control.tracer import Tracer
from ncp_ryu.model.config import Config


class Controller:
    def __init__(self, loop: Loop, config: Config, store_path: Path, offload: Offload) -> None:
        self.loop = loop
        self.events = events = Events()
        self.store = store = Store(loop, store_path)
        forward = config.default_forwarding

        # What the network is.
        self.topology = topology = Topology(loop, config, store, events)
        self.endpoints = endpoints = Endpoints(
            loop, topology, store, events, config.endpoints_per_port
        )
        discovery = Discovery(loop, topology, endpoints)

        # What switches and agents should hold.
        self.tables = tables = Tables(loop)
        self.instances = instances = Instances(loop, topology)
        self.counters = counters = Counters(loop, topology, instances)
        forwarding = Forwarding(loop, topology, endpoints, tables, forward)

        # The life of chains.
        claims, numbers, turns = Claims(endpoints), Numbers(), Turns(loop)
        self.health = health = Health(topology, endpoints, tables, instances)
        registry = Registry(events, health)
        planner = Planner(loop, topology, endpoints, tables, numbers, offload)
        rollout = Rollout(
            loop, topology.ledger, tables, instances, forwarding, claims, numbers, counters
        )
        repair = Repair(
            loop,
            events,
            store,
            topology,
            endpoints,
            tables,
            instances,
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
            claims,
            counters,
            health,
            registry,
            planner,
            rollout,
            repair,
            turns,
            config.algorithm,
        )

        # What switches send.
        punts = Punts(
            loop, events, topology, tables, discovery, endpoints, forwarding, claims, forward
        )
        self.tracer = Tracer(loop, topology, tables, instances, claims)
        self.switches = Switches(topology, tables, punts, counters, self.tracer, forward)

        topology.recall()
        endpoints.recall()
        self.chains.recall()
        numbers.resume()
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
        self.tables.sweep()
        self.instances.sweep()
