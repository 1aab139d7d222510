"""Ordinary traffic: shortest paths to each known MAC, metered to what chains leave of each link.

The rules for one MAC follow one tree, so they cannot loop. In a small network every switch gets
them as soon as the endpoint is known. In a large one they reach out only to the switches that have
sent to it, or have the other end of one of its chains.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable
from ipaddress import ip_address

from ncp_ryu.control.base.loop import Loop
from ncp_ryu.control.base.rules import Meter, Rule, Table, fields, port_meter_ids
from ncp_ryu.control.compile import pipeline
from ncp_ryu.control.network.endpoints import Endpoint, Endpoints
from ncp_ryu.control.network.topology import Port, Switch, Topology
from ncp_ryu.control.reconcile.flows import Flows

SMALL_NETWORK = 64


class Forwarding:
    def __init__(
        self, loop: Loop, topology: Topology, endpoints: Endpoints, flows: Flows, default: bool
    ) -> None:
        self._loop = loop
        self._topology = topology
        self._endpoints = endpoints
        self._flows = flows
        self._default = default
        self._trees: dict[Switch, dict[Switch, Port]] = {}
        self._neighbours: dict[Switch, list[Port]] = {}
        self._routes: dict[int, dict[Switch, Port]] = {}
        self._peers: dict[Port, Port] = {}
        self._traits: dict[Switch, tuple[bool, int]] = {}
        self._stale: dict[int, None] = {}
        self._catching_up = False
        self._lingering: dict[tuple[str, int], None] = {}
        self._ways_of: dict[str, set[tuple[int, str]]] = {}
        self._users: dict[int, Counter[str]] = {}

    def reach(self, endpoint: Endpoint, sender: Switch) -> set[str] | None:
        """See that a switch can forward to an endpoint. Gives the switches on the way, if any."""
        if sender.name not in endpoint.senders and not self._is_small:
            endpoint.senders.add(sender.name)
            self._endpoints.save(endpoint)
        self._extend(endpoint.mac, sender.name)
        way = self._ways(endpoint.port, [sender])
        return {switch.name for switch in way} if sender in way else None

    def keep_ways(self, chain: str, ways: set[tuple[int, str]]) -> set[str]:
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

    def share(self, changes: Iterable[tuple[str, int]]) -> set[str]:
        """Follow changes, by these amounts, of links' reservations. Gives the switches touched."""
        ledger, touched = self._topology.ledger, set()
        for link_id, change in changes:
            link, now = ledger.links.get(link_id), ledger.reserved(link_id)
            if link and _left(link.bandwidth, now) == _left(link.bandwidth, now - change):
                continue
            if link_id.endswith(">") and (port := self._topology.port_of(link_id)):
                self._meter(port)
                touched.add(port.switch.name)
        return touched

    @property
    def _is_small(self) -> bool:
        return len(self._topology.switches) <= SMALL_NETWORK

    def _meter(self, port: Port) -> None:
        name, meters = port.switch.name, []
        if port.up and (meter := _meter_id(port)):
            left = _left(self._topology.bandwidth(port), self._topology.ledger.reserved(port.out))
            meters.append((name, Meter.limiting(meter, left)))
        self._flows.want(("meter", name, port.number), meters)

    def port_changed(self, port: Port) -> None:
        name = port.switch.name
        rules = pipeline.trunk_rules(port.number, self._default) if port.up and port.trunk else ()
        self._flows.want(("trunk", str(port)), [(name, rule) for rule in rules])
        if port.trunk and not port.up:
            # Routes may still use its meter, and deleting a meter deletes its rules.
            self._lingering[name, port.number] = None
            self._reroute(())
        else:
            self._meter(port)
        if self._peers.get(port) is not port.peer:
            if port.peer:
                self._peers[port] = port.peer
                self._reroute(self._endpoints.by_mac)
            else:
                # Losing a link changes no way that did not use it.
                del self._peers[port]
                self._reroute(
                    mac for mac, way in self._routes.items() if way.get(port.switch) is port
                )

    def switch_changed(self, switch: Switch) -> None:
        traits = (switch.avoided, switch.max_meters)
        if self._topology.switches.get(switch.name) is not switch:
            self._traits.pop(switch, None)
            self._reroute(self._endpoints.by_mac)
        elif (before := self._traits.get(switch)) != traits:
            self._traits[switch] = traits
            self._reroute(self._endpoints.by_mac)
            if before and before[1] != switch.max_meters:
                # At once, for a meter that is deleted takes its rules along.
                for mac, routes in list(self._routes.items()):
                    if switch in routes:
                        self._follow(mac, {switch: routes.pop(switch)}, ())

    def endpoint_changed(self, endpoint: Endpoint) -> None:
        rules: Iterable[Rule] = ()
        if known := self._endpoints.by_ip.get(endpoint.ip):
            ip = ip_address(known.ip)
            rules = pipeline.sender_rules(known.port.number, known.mac, int(ip), ip.version)
        switch = (known or endpoint).port.switch.name
        self._flows.want(("sender", endpoint.ip), [(switch, rule) for rule in rules])
        self._route(endpoint.mac)

    def _reroute(self, macs: Iterable[int]) -> None:
        self._trees.clear()
        self._stale.update(dict.fromkeys(macs))
        if not self._catching_up:
            self._catching_up = True
            self._loop.supervise("forwarding", self._catch_up)

    async def _catch_up(self) -> None:
        await self._loop.sleep(0.01)  # let chains be repaired first
        while self._stale:
            self._route(next(iter(self._stale)))
            await self._loop.sleep(0)
        self._catching_up = False
        for place in self._lingering:
            if not self._topology.port(*place):
                self._flows.want(("meter", *place), [])
        self._lingering.clear()

    def _route(self, mac: int) -> set[str]:
        way: dict[Switch, Port] = {}
        if endpoints := self._endpoints.by_mac.get(mac):
            switches = self._topology.switches
            senders = set(self._users.get(mac, ())).union(*(e.senders for e in endpoints))
            names = switches if self._is_small else senders
            way = self._ways(endpoints[0].port, [switches[n] for n in names if n in switches])
        touched = self._follow(mac, way, self._routes.get(mac, {}).keys() - way.keys())
        self._stale.pop(mac, None)
        return touched

    def _extend(self, mac: int, sender: str) -> None:
        """Add one sender's way. The others stay as they are, if the network has."""
        endpoints, switch = self._endpoints.by_mac.get(mac), self._topology.switches.get(sender)
        if mac in self._stale:
            self._route(mac)
        elif endpoints and switch:
            self._follow(mac, self._ways(endpoints[0].port, [switch]), ())

    def _follow(self, mac: int, way: dict[Switch, Port], dropped: Iterable[Switch]) -> set[str]:
        routes = self._routes.setdefault(mac, {})
        base = Rule(Table.FORWARD, pipeline.ROUTE, fields(eth_dst=mac))
        key = base.key
        changes: dict[tuple[str, Hashable], Rule | None] = {}
        for switch in dropped:
            del routes[switch]
            changes[switch.name, key] = None
        for switch, port in way.items():
            if routes.get(switch) is not port:
                routes[switch] = port
                changes[switch.name, key] = Rule(*base[:3], port.number, meter=_meter_id(port))
        if not routes:
            del self._routes[mac]
        return self._flows.amend(("route", mac), changes)

    def _ways(self, goal: Port, senders: Iterable[Switch]) -> dict[Switch, Port]:
        """For each switch between the senders and a port, the port to send by."""
        way = {goal.switch: goal}
        for sender in senders:
            switch = sender
            while switch not in way and (port := self._tree(goal.switch).get(switch)) and port.peer:
                way[switch] = port
                switch = port.peer.switch
        return way

    def _tree(self, root: Switch) -> dict[Switch, Port]:
        """For each switch, its port towards `root`. Avoided switches are a last resort."""
        if not self._trees:
            self._neighbours = {
                switch: [port.peer for _, port in sorted(switch.ports.items()) if port.peer]
                for switch in self._topology.switches.values()
            }
        if root not in self._trees:
            tree = self._trees[root] = {}
            queue, detours = [root], list[Switch]()
            while queue:
                for switch in queue:
                    for peer in self._neighbours.get(switch, ()):
                        if peer.switch is not root and peer.switch not in tree:
                            tree[peer.switch] = peer
                            (detours if peer.switch.avoided else queue).append(peer.switch)
                queue, detours = detours, []
        return self._trees[root]


def _left(bandwidth: int, reserved: int) -> int:
    """What ordinary traffic may have of a link.

    It goes in steps of 1%, so that small chains seldom change it. One step stays free for bursts
    and LLDP, and ARP and ACKs always keep one.
    """
    steps = -(-100 * reserved // bandwidth)
    return max(99 - steps, 1) * bandwidth // 100 if reserved else bandwidth


def _meter_id(port: Port) -> int | None:
    ids = port_meter_ids(port.switch.max_meters)
    return ids[port.number] if port.number < len(ids) else None
