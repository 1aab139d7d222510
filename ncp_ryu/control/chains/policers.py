"""Gives a chain its meters: one where traffic enters, and again wherever its bandwidth changes."""

from __future__ import annotations

from collections.abc import Collection

from ncp_ryu.control.base.rules import chain_meter_ids
from ncp_ryu.control.base.version import Hop, Policer, Version
from ncp_ryu.control.network.topology import Topology
from ncp_ryu.control.reconcile.flows import Flows
from ncp_ryu.model.request import Request


class Policers:
    def __init__(self, topology: Topology, flows: Flows) -> None:
        self._topology = topology
        self._flows = flows
        self._next: dict[str, int] = {}

    def choose(
        self, request: Request, legs: tuple[tuple[Hop, ...], ...], old: Version | None
    ) -> tuple[tuple[Policer, ...], bool]:
        """The policers, and whether none is lacking. A meter of `old` that will do is kept."""
        spare = {}
        if old and old.route:
            rates = old.request.leg_bandwidths
            spare = {
                (p.leg, p.backward, p.switch, rates[p.leg]): p.meter for p in old.route.policers
            }
        policed, bandwidths = True, request.leg_bandwidths
        policers: list[Policer] = []
        for backward in (False, True)[: len(request.matches)]:
            limit = None
            for leg in sorted(range(len(legs)), reverse=backward):
                if legs[leg] and bandwidths[leg] != limit:
                    switch = legs[leg][-1 if backward else 0].switch
                    ids, meter = (
                        self._ids(switch),
                        spare.get((leg, backward, switch, bandwidths[leg]), 0),
                    )
                    if meter not in ids:
                        meter = self._free(
                            switch, [p.meter for p in policers if p.switch == switch]
                        )
                    if meter:
                        policers.append(Policer(leg, backward, switch, meter))
                        limit = bandwidths[leg]
                    else:
                        policed = False
        return tuple(policers), policed

    def could_add(self, version: Version) -> bool:
        """Whether a chain that lacks a meter could have it now."""
        route = version.route
        if route is None or route.policed:
            return False
        policers, _ = self.choose(version.request, route.legs, version)
        return not set(policers) <= set(route.policers)

    def _ids(self, switch: str) -> range:
        known = self._topology.switches.get(switch)
        return chain_meter_ids(known.max_meters if known else 0)

    def _free(self, switch: str, chosen: Collection[int]) -> int:
        """The next free meter id, or 0 if there is none. Freed ids are reused last."""
        ids, start = self._ids(switch), self._next.get(switch, 0)
        for step in range(start, start + len(ids)):
            meter = ids[step % len(ids)]
            if meter not in self._flows[switch].wanted and meter not in chosen:
                self._next[switch] = step % len(ids) + 1
                return meter
        return 0
