"""The rules that say what a switch takes from each port: from trunks, stations and endpoints."""

from __future__ import annotations

from collections.abc import Iterable
from ipaddress import ip_address

from ncp_ryu.control.base.rules import Rule
from ncp_ryu.control.base.version import Address
from ncp_ryu.control.compile import pipeline
from ncp_ryu.control.network.endpoints import Endpoints
from ncp_ryu.control.network.parts import Muted, Port
from ncp_ryu.control.network.stations import Mac, Stations
from ncp_ryu.control.reconcile.flows import Flows


class Admission:
    def __init__(
        self, stations: Stations, endpoints: Endpoints, flows: Flows, default_forwarding: bool
    ) -> None:
        self._stations = stations
        self._endpoints = endpoints
        self._flows = flows
        self._default_forwarding = default_forwarding

    def port_changed(self, port: Port) -> None:
        rules: list[Rule] = []
        if port.up and port.appliance:
            rules += pipeline.appliance_rules(port.number)
        elif port.up and port.trunk:
            rules += pipeline.trunk_rules(port.number, self._default_forwarding, port.bridged)
        elif port.up and (port.muted or port.blocked):
            rules.append(pipeline.mute_rule(port.number, port.muted == Muted.ALL))
        self._want(port, port, rules)

    def station_changed(self, mac: Mac) -> None:
        station = self._stations.by_mac.get(mac)
        if station is None:
            self._flows.want(("source", mac), [])
        else:
            self._want(
                ("source", mac), station.port, [pipeline.station_rule(station.port.number, *mac)]
            )

    def endpoint_changed(self, address: Address) -> None:
        known, ip = self._endpoints.by_address.get(address), ip_address(address.ip)
        if known is None:
            self._flows.want(("sender", address), [])
        else:
            rules = pipeline.sender_rules(
                known.port.number, known.mac, int(ip), ip.version, address.vlan
            )
            self._want(("sender", address), known.port, rules)

    def _want(self, owner: object, port: Port, rules: Iterable[Rule]) -> None:
        self._flows.want(owner, [(port.switch.name, rule) for rule in rules])
