"""Ordinary traffic to a known MAC: shortest paths, metered to what chains leave of each link.

The rules for one MAC follow one tree, so they cannot loop. In a small network every switch gets
them as soon as the station is known. In a large one they reach out only to the switches that have
sent to it, or have the other end of one of its chains.

A link with an ordinary switch in it is used only if floods use it too. That switch learns from
both, and would drop frames if they came from different sides.

A route crosses a link by its port's group, so that ARP and neighbour discovery take its detour.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Container, Hashable, Iterable

from ncp_ryu.control.base.loop import Loop
from ncp_ryu.control.base.rules import FAILOVER, Rule, Table
from ncp_ryu.control.compile import pipeline
from ncp_ryu.control.network.parts import Port, Switch
from ncp_ryu.control.network.stations import Mac, Station, Stations
from ncp_ryu.control.network.topology import Topology
from ncp_ryu.control.reconcile.detours import Detours
from ncp_ryu.control.reconcile.flooding import Flooding
from ncp_ryu.control.reconcile.flows import Flows
from ncp_ryu.control.reconcile.shares import Shares, meter_id

SMALL_NETWORK = 64


class Forwarding:
    def __init__(
        self,
        loop: Loop,
        topology: Topology,
        stations: Stations,
        flows: Flows,
        flooding: Flooding,
        shares: Shares,
        detours: Detours,
    ) -> None:
        self._loop = loop
        self._topology = topology
        self._stations = stations
        self._flows = flows
        self._flooding = flooding
        self._shares = shares
        self._detours = detours
        self._was_small = True
        self._trees: dict[Switch, dict[Switch, Port]] = {}
        self._neighbours: dict[Switch, list[Port]] = {}
        self._routes: dict[Mac, dict[Switch, Port]] = {}
        self._peers: dict[Port, Port] = {}
        self._traits: dict[Switch, tuple[bool, int, bool]] = {}
        self._stale: dict[Mac, None] = {}
        self._catching_up = False
        self._lingering: dict[tuple[str, int], None] = {}
        self._ways_of: dict[str, set[tuple[Mac, str]]] = {}
        self._users: dict[Mac, Counter[str]] = {}

    def reach(self, station: Station, sender: Switch) -> set[str] | None:
        """See that a switch can forward to a station. Gives the switches on the way, if any."""
        if sender.name not in station.senders and not self._is_small:
            station.senders.add(sender.name)
            self._stations.save(station)
        self._extend(station.mac, sender.name)
        way = self._ways(station.port, [sender])
        return {switch.name for switch in way} if sender in way else None

    def way(self, mac: Mac, sender: Switch) -> list[str]:
        """The switches whose routes would take a frame from one of them to a MAC."""
        station = self._stations.by_mac.get(mac)
        return [switch.name for switch in self._ways(station.port, [sender])] if station else []

    def keep_ways(self, chain: str, ways: set[tuple[Mac, str]]) -> set[str]:
        """Replace the ways, each to a MAC from a switch, that exist for a chain's sake.

        Gives the switches that lose a rule by it.
        """
        before, touched = self._ways_of.pop(chain, set()), set()
        if ways:
            self._ways_of[chain] = ways
        for mac, switch in before ^ ways:
            users = self._users.setdefault(mac, Counter())
            users[switch] += 1 if (mac, switch) in ways else -1
            if not users[switch]:
                del users[switch]
            if not users:
                del self._users[mac]
            if (mac, switch) in ways:
                self._extend(mac, switch)
            elif not users[switch] and not self._is_small:
                touched |= self._route(mac)
        return touched

    @property
    def _is_small(self) -> bool:
        return len(self._topology.switches) <= SMALL_NETWORK

    def port_changed(self, port: Port) -> None:
        self._ask_for_routes(port)
        self._shares.meter(port)
        if port.trunk and not port.up:
            self._lingering[port.place] = None
            self._reroute(())
        if self._peers.get(port) is not port.peer:
            if port.peer:
                self._peers[port] = port.peer
                self._reroute(self._stations.by_mac)
            else:
                # Losing a link changes no way that did not use it.
                del self._peers[port]
                ways = self._routes.items()
                self._reroute(mac for mac, way in ways if way.get(port.switch) is port)

    def switch_changed(self, switch: Switch) -> None:
        if self._was_small != self._is_small:
            self._was_small = self._is_small
            for each in self._topology.switches.values():
                for port in each.ports.values():
                    self._ask_for_routes(port)
        traits = (switch.avoided, switch.max_meters, switch.name in self._detours.ungrouped)
        if self._topology.switches.get(switch.name) is not switch:
            self._traits.pop(switch, None)
            self._reroute(self._stations.by_mac)
        elif (before := self._traits.get(switch)) != traits:
            self._traits[switch] = traits
            self._reroute(self._stations.by_mac)
            if before and before[1:] != traits[1:]:
                # At once, for a meter or group that is deleted takes its rules along.
                for mac, routes in list(self._routes.items()):
                    if switch in routes:
                        self._follow(mac, {switch: routes.pop(switch)}, ())

    def flows_changed(self, name: str) -> None:
        if switch := self._topology.switches.get(name):
            self.switch_changed(switch)

    def station_changed(self, mac: Mac) -> None:
        self._route(mac)

    def asks(self, port: Port) -> bool:
        """Whether a port's frames for a MAC with no route go to the controller, unflooded."""
        lacking = self._flows.rejects(port.switch.name, Table.FORWARD, pipeline.ROUTE)
        return lacking or not self._is_small

    def _ask_for_routes(self, port: Port) -> None:
        rules = [pipeline.no_route_rule(port.number)] if port.is_edge and not self._is_small else []
        self._flows.want(("no route", port), [(port.switch.name, rule) for rule in rules])

    def _reroute(self, macs: Iterable[Mac]) -> None:
        self._trees.clear()
        self._stale.update(dict.fromkeys(macs))
        if not self._catching_up:
            self._catching_up = self._detours.routes_are_stale = True
            self._loop.supervise("forwarding", self._catch_up)

    async def _catch_up(self) -> None:
        await self._loop.sleep(0.01)  # let chains be repaired first
        while self._stale:
            self._route(next(iter(self._stale)))
            await self._loop.sleep(0)
        self._catching_up = self._detours.routes_are_stale = False
        self._detours.let_go()
        for place in self._lingering:
            if not self._topology.port(*place):
                self._shares.remove(*place)
        self._lingering.clear()

    def _route(self, mac: Mac) -> set[str]:
        way: dict[Switch, Port] = {}
        if station := self._stations.by_mac.get(mac):
            switches = self._topology.switches
            senders = station.senders.union(self._users.get(mac, ()))
            names = switches if self._is_small else senders
            way = self._ways(station.port, [switches[n] for n in names if n in switches])
        touched = self._follow(mac, way, self._routes.get(mac, {}).keys() - way.keys())
        self._stale.pop(mac, None)
        return touched

    def _extend(self, mac: Mac, sender: str) -> None:
        """Add the path from one more switch to a MAC, and leave the other paths as they are."""
        station, switch = self._stations.by_mac.get(mac), self._topology.switches.get(sender)
        if mac in self._stale:
            self._route(mac)
        elif station and switch:
            self._follow(mac, self._ways(station.port, [switch], self._routes.get(mac, ())), ())

    def _follow(self, mac: Mac, way: dict[Switch, Port], dropped: Iterable[Switch]) -> set[str]:
        routes = self._routes.setdefault(mac, {})
        base = pipeline.route_rule(*mac)
        key = base.key
        changes: dict[tuple[str, Hashable], Rule | None] = {}
        for switch in dropped:
            del routes[switch]
            changes[switch.name, key] = None
        for switch, port in way.items():
            if routes.get(switch) is not port:
                routes[switch] = port
                grouped = port.peer and switch.name not in self._detours.ungrouped
                output = FAILOVER | port.number if grouped else port.number
                changes[switch.name, key] = Rule(
                    *base[:3], output, meter=meter_id(switch, port.number)
                )
        if not routes:
            del self._routes[mac]
        return self._flows.amend(("route", mac), changes)

    def _ways(
        self, goal: Port, senders: Iterable[Switch], routed: Container[Switch] = ()
    ) -> dict[Switch, Port]:
        """For each switch between the senders and a port, or one that is `routed`, the port to
        send by."""
        way, tree = {goal.switch: goal}, self._tree(goal.switch)
        for switch in senders:
            while switch not in way and switch not in routed:
                if not (port := tree.get(switch)) or not port.peer:
                    break
                way[switch], switch = port, port.peer.switch
        return way

    def _tree(self, root: Switch) -> dict[Switch, Port]:
        """For each switch, its port towards `root`. Avoided switches are a last resort."""
        if not self._trees:
            in_tree = {end for link in self._flooding.tree() for end in link}
            self._neighbours = {
                switch: [
                    port.peer
                    for _, port in sorted(switch.ports.items())
                    if port.peer and (not port.bridged or port in in_tree)
                ]
                for switch in self._topology.switches.values()
            }
        if root not in self._trees:
            tree = self._trees[root] = {}
            queue, last_resort = [root], list[Switch]()
            while queue:
                for switch in queue:
                    for peer in self._neighbours.get(switch, ()):
                        if peer.switch is not root and peer.switch not in tree:
                            tree[peer.switch] = peer
                            (last_resort if peer.switch.avoided else queue).append(peer.switch)
                queue, last_resort = last_resort, []
        return self._trees[root]
