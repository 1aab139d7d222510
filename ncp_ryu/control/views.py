"""Chains and the network as the northbound interface shows them."""

from __future__ import annotations

from collections.abc import Iterable
from math import ceil
from typing import Any

from ncp_ryu.control.base.events import Events
from ncp_ryu.control.chains.diagnosis import Diagnosis
from ncp_ryu.control.chains.mover import Moved
from ncp_ryu.control.chains.quarantine import Quarantine
from ncp_ryu.control.chains.registry import Chain
from ncp_ryu.control.chains.service import Unreadable
from ncp_ryu.control.network.endpoints import Endpoints
from ncp_ryu.control.network.topology import Topology
from ncp_ryu.model.config import Config
from ncp_ryu.model.labels import mac_text
from ncp_ryu.model.request import Request
from ncp_ryu.model.units import ONE, plain

Json = dict[str, Any]


def chain_view(chain: Chain | Unreadable, diagnosis: Diagnosis) -> Json:
    if isinstance(chain, Unreadable):
        unknown = dict.fromkeys(("source", "destination", "bandwidth"))
        return {
            **{key: value for key, value in chain._asdict().items() if value},
            "algorithm": "",
            "request": {"name": chain.name, **unknown, "functions": []},
            "functions": [],
            "legs": [],
            "delay": None,
            "mtu": None,
            "enforced": False,
            "protected": False,
            "on_detour": False,
        }
    request, route, optimal = chain.version.request, chain.version.route, chain.version.optimal
    hosts = route.hosts if route else [None] * len(request.functions)
    legs: list[Json] = []
    for hops, bandwidth in zip(route.legs if route else (), request.leg_bandwidths):
        path = [hop.switch for hop in hops] or legs[-1]["path"][-1:]
        legs.append({"path": path, "bandwidth": bandwidth})
    return {
        "name": chain.name,
        "state": chain.state,
        **({"reason": chain.reason} if chain.reason else {}),
        "algorithm": chain.version.algorithm,
        **({"optimal": optimal} if route and optimal is not None else {}),
        "request": request.as_json(),
        "functions": _functions(request, hosts),
        "legs": legs,
        "delay": plain(diagnosis.delay(route)) if route else None,
        "mtu": diagnosis.mtu(route) if route else None,
        "enforced": bool(route and diagnosis.is_enforced(route)),
        "protected": diagnosis.detours.protects(chain.version),
        "on_detour": diagnosis.detours.carries(chain.version),
    }


def moves_view(moves: Iterable[Moved]) -> list[Json]:
    return [
        {
            "name": request.name,
            "functions": _functions(request, placement.hosts),
            "legs": [
                {"path": path, "bandwidth": bandwidth}
                for path, bandwidth in zip(paths, request.leg_bandwidths)
            ],
        }
        for request, placement, paths in moves
    ]


def _functions(request: Request, hosts: Iterable[str | None]) -> list[Json]:
    return [
        {"type": function.type, "cpu": function.cpu, "host": host}
        for function, host in zip(request.functions, hosts)
    ]


def network_view(
    topology: Topology, endpoints: Endpoints, quarantine: Quarantine, events: Events, config: Config
) -> Json:
    ledger, named = topology.ledger, {ip: name for name, ip in config.names.items()}
    switches = sorted((s for s in topology.switches.values() if s.channel), key=lambda s: s.dpid)
    ports = [port for switch in switches for _, port in sorted(switch.ports.items())]
    return {
        "switches": [
            {
                "name": switch.name,
                "dpid": switch.dpid,
                "meters": bool(switch.max_meters),
                **({"label": config.labels[switch.name]} if switch.name in config.labels else {}),
            }
            for switch in switches
        ],
        "links": [
            {
                "source": link.source,
                "source_port": port.number,
                "target": link.target,
                "target_port": port.peer.number,
                "bandwidth": plain(link.bandwidth),
                "reserved": plain(link.bandwidth - link.free),
                "delay": plain(link.delay),
            }
            for port in ports
            if port.peer and (link := ledger.links.get(port.out))
        ],
        "hosts": [
            {
                "name": host.name,
                "switch": host.site.switch,
                "port": port.number,
                "capacity": plain(host.capacity),
                "used": plain(host.capacity - host.free),
                "bandwidth": plain(topology.bandwidth(port)),
                "mtu": port.mtu,
                **({"ports": box.ports} if (box := port.host.appliance) else {}),
                "types": sorted(host.types or ()),
            }
            for port in ports
            if port.host and (host := ledger.hosts.get(port.host.name))
        ],
        "endpoints": [
            {
                **address.as_json(),
                **({"name": named[address.ip]} if address.ip in named else {}),
                "mac": mac_text(known.mac),
                "switch": port.switch.name,
                "port": port.number,
            }
            for port in ports
            for address in sorted(port.endpoints)
            if (known := endpoints.by_address[address]).confirmed and not address.is_link_local
        ],
        "avoided": [
            {
                **part._asdict(),
                "reason": stay.reason,
                "seconds": ceil(stay.until - quarantine.loop.now),
            }
            for part, stay in sorted(quarantine.parts().items())
        ],
        "names": config.names,
        "drained": sorted(quarantine.drained),
        "warnings": sorted(events.warnings.values()),
        "objective": plain(ledger.objective, ONE * ONE),
    }
