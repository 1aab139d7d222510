"""Sends a probe through a chain's real rules and functions, and reports where it was seen.

During a trace, a *tap* in each switch's first table copies the probe to us as it arrives,
and lets it go on. Functions count probes in and out. That it left the last switch shows in the
counter of the rule there, read from the switch.
"""

from __future__ import annotations

import secrets
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from ncp_ryu.control.base import frames
from ncp_ryu.control.base.loop import Future, Loop, Turns, settle
from ncp_ryu.control.base.rules import (
    CONTROLLER,
    TABLE,
    TAP_TAG,
    Counted,
    Placed,
    Rule,
    Table,
    fields,
)
from ncp_ryu.control.base.version import Route, Version
from ncp_ryu.control.chains.matches import Matches
from ncp_ryu.control.chains.registry import Chain
from ncp_ryu.control.compile import pipeline
from ncp_ryu.control.compile.steering import compile_rules, label_at
from ncp_ryu.control.network.topology import Topology
from ncp_ryu.control.reconcile.flows import Flows
from ncp_ryu.control.reconcile.instances import Instances
from ncp_ryu.control.trace.probe import Probe
from ncp_ryu.errors import Refusal
from ncp_ryu.model import labels
from ncp_ryu.model.match import Match

Json = dict[str, Any]

ATTEMPTS, PATIENCE = 3, 0.3
"""Probes sent, and seconds to wait for each. One alone may fall to a full meter."""
COUNTER_LAG = 1.5
_TOKEN_SIZE = 16


class _Sighting(NamedTuple):
    switch: str
    in_port: int
    to_mac: int
    by_detour: bool = False


class Tracer:
    def __init__(
        self,
        loop: Loop,
        topology: Topology,
        flows: Flows,
        instances: Instances,
        matches: Matches,
        cache_lag: float,
    ) -> None:
        self._cache_lag = cache_lag
        self._loop = loop
        self._topology = topology
        self._flows = flows
        self._instances = instances
        self._matches = matches
        self._turns = Turns(loop)
        self._watching: dict[bytes, tuple[dict[_Sighting, None], _Sighting, Future[None]]] = {}

    def sighted(self, switch: str, in_port: int, frame: bytes) -> None:
        for token, (seen, last, arrived) in self._watching.items():
            if token in frame and len(seen) < 1000:
                header = frames.ethernet(frame)
                marked = header.source & labels.MARKS_MASK == labels.MARKS
                seen[_Sighting(switch, in_port, header.destination, marked)] = None
                if last in seen:
                    arrived.resolve(None)

    async def trace(self, chain: Chain, wanted: Match) -> Json:
        """`wanted` narrows the choice of the probe."""
        async with self._turns.take(chain.name):
            for _ in range(ATTEMPTS):
                version = chain.version
                if version.route is None:
                    return _result(version, None, [], f"the chain is down: {version.reason}")
                probe = self._choose(version, wanted)
                try:
                    result = await self._trace(version, version.route, probe)
                finally:
                    await self._flows.drain(self._flows.want(("taps", chain.name), []))
                if chain.version is version:
                    return result
        raise Refusal("busy", f"chain {chain.name!r} keeps changing; try again")

    def _choose(self, version: Version, wanted: Match) -> Probe:
        request, match = version.request, version.request.matches[0]
        if not match.overlaps(wanted):
            raise Refusal("invalid", f"no such packet matches chain {request.name!r}")
        for _ in range(20):
            probe = Probe.within(match.common(wanted))
            if not (rival := self._matches.outranked_by(request, probe.match)):
                return probe
        message = (
            f"chain {rival!r} has a higher priority and takes the probe; ask for another packet"
        )
        raise Refusal("overlap", message, {"chain": rival})

    async def _trace(self, version: Version, route: Route, probe: Probe) -> Json:
        name, (source, destination) = version.request.name, version.ends
        expected = list(_expected(version, route))
        last = expected[-1][-1]
        self._flows.want(("taps", name), _taps(route, probe, expected[0][0], last))
        await self._flows.drain(route.switches)
        channel = self._topology.channel(source.switch)
        if complaint := self._flows.complaint([("taps", name)], route.switches):
            raise Refusal("switch_error", f"cannot watch for the probe: {complaint[1]}")
        exit_rule = next(
            rule
            for switch, rule in compile_rules(version).paths
            if switch == last.switch
            and isinstance(rule, Rule)
            and rule.match == fields(in_port=last.in_port, eth_dst=last.to_mac)
        )
        counts, exit_before = await self._probes(route), await self._read(last.switch, exit_rule)
        await self._loop.sleep(self._cache_lag)

        seen: dict[_Sighting, None] = {}
        token, arrived = secrets.token_bytes(_TOKEN_SIZE), Future[None](self._loop)
        self._watching[token] = (seen, last, arrived)
        try:
            for _ in range(ATTEMPTS):
                frame = probe.frame(destination.mac, source.mac, token)
                channel.send_frame(
                    frames.tagged(frame, version.request.vlan or 0), [TABLE], source.port
                )
                if await self._loop.wait(
                    arrived, PATIENCE + self._topology.route_delay(route) / 1e9
                ):
                    break
            connected = [s.channel for n in route.switches if (s := self._topology.switches.get(n))]
            await settle([each.barrier() for each in connected if each])  # late copies come first
        finally:
            del self._watching[token]

        crossings = [
            after and before and (after[0] > before[0], after[1] > before[1])
            for before, after in zip(counts, await self._probes(route))
        ]
        for at in route.appliances:  # it has no counters, but its switch sees both sides
            crossings[at] = expected[at][-1] in seen, expected[at + 1][0] in seen
        hops, fault, dropper = _follow(version, route, expected, list(seen), crossings)
        fault = fault or await self._exit_fault(version, last.switch, exit_rule, exit_before)
        return _result(version, probe, hops, fault, dropper)

    async def _probes(self, route: Route) -> list[tuple[int, int] | None]:
        """How many probes have entered and left each function; None where the agent is silent."""
        instances = zip(route.hosts, route.instances)
        readings = [self._loop.spawn(self._instances.stats(*each)) for each in instances]
        return [
            (stats.get("probes_in", 0), stats.get("probes_out", 0)) if stats else None
            for stats in [await reading for reading in readings]
        ]

    async def _read(self, switch: str, rule: Rule) -> Counted | None:
        with suppress(Refusal):
            return await self._topology.channel(switch).read_rule(rule)
        return None

    async def _exit_fault(
        self, version: Version, switch: str, rule: Rule, before: Counted | None
    ) -> str | None:
        deadline = self._loop.now + COUNTER_LAG
        while True:
            found = await self._read(switch, rule)
            if found is None or found.rule != rule:
                return f"the probe stopped in {switch}: the chain's rule is missing or changed"
            if not self._topology.port(switch, version.ends[1].port):
                return f"the probe stopped in {switch}: the port to the destination is down"
            if found.packets > (before.packets if before else 0):
                return None
            if self._loop.now > deadline:
                return f"the probe stopped in {switch}: another rule took it before the chain's own"
            await self._loop.sleep(0.02)


def _expected(version: Version, route: Route) -> Iterator[list[_Sighting]]:
    """For each leg, how the probe should arrive at its switches."""
    for leg in range(len(route.legs)):
        yield [
            _Sighting(
                hop.switch,
                hop.in_port,
                label_at(version, route, leg, False, at) if leg or at else version.ends[1].mac,
            )
            for at, hop in enumerate(route.legs[leg])
        ]


def _taps(route: Route, probe: Probe, first: _Sighting, last: _Sighting) -> Iterator[Placed]:
    def tap(priority: int, goto: Table, **match: Any) -> Rule:
        return Rule(
            Table.ADMIT, priority, fields(**probe.marks, **match), CONTROLLER, goto, tag=TAP_TAG
        )

    yield first.switch, tap(pipeline.FIRST_TAP, Table.CLASSIFY, in_port=first.in_port)
    for switch in route.switches:
        yield switch, tap(pipeline.TAP, Table.STEER, eth_dst=(labels.LABELS, labels.PREFIX_MASK))
    # Not every protocol has a checksum to spoil. With this address the destination drops it anyway.
    nowhere = fields(ipv4_dst=0x7F000001) if probe.source.version == 4 else fields(ipv6_dst=1)
    final = tap(pipeline.LAST_TAP, Table.STEER, in_port=last.in_port, eth_dst=last.to_mac)
    yield last.switch, final._replace(rewrite=nowhere)


def _follow(
    version: Version,
    route: Route,
    expected: list[list[_Sighting]],
    seen: list[_Sighting],
    crossings: list[tuple[bool, bool] | None],
) -> tuple[list[Json], str | None, int | None]:
    """The hops that were seen; the first thing that went wrong; and which function dropped it."""
    hops: list[Json] = []
    missed: tuple[str, str, int] | None = None
    here = "the source"

    def visit(place: str, hop: Json | None) -> None:
        nonlocal here, missed
        if hop:
            hops.append(hop)
            here = place
        elif missed is None:
            missed = (here, place, len(hops))

    for leg, sightings in enumerate(expected):
        for at, each in enumerate(sightings):
            hop: Json = {"switch": each.switch, "in_port": each.in_port}
            # A packet that finds its port down comes in again by that port, marked.
            last = route.legs[leg][at - 1]
            if at and _Sighting(last.switch, last.out_port, each.to_mac, True) in seen:
                hop["detour"] = True
            visit(each.switch, hop if each in seen else None)
        if leg < len(route.hosts):
            kind, host = version.request.functions[leg].type, route.hosts[leg]
            place = f"function {leg + 1} ({kind}) on {host}"
            entered, left = crossings[leg] or (False, False)
            if missed is None and crossings[leg] is None:
                return hops, f"the agent cannot say whether the probe crossed {place}", None
            visit(place, {"function": kind, "position": leg + 1, "host": host} if entered else None)
            if missed is None and not left:
                return hops, f"{place} dropped the probe", leg + 1
    strays = [each for each in seen if not (each.by_detour or any(each in leg for leg in expected))]
    hops += [{"switch": each.switch, "in_port": each.in_port} for each in strays]
    if missed is None:
        return hops, None, None
    last_seen, skipped, before = missed
    if len(hops) > before:
        return hops, f"after {last_seen} the probe went another way, and missed {skipped}", None
    return hops, f"the probe was last seen at {last_seen}, and did not reach {skipped}", None


def _result(
    version: Version,
    probe: Probe | None,
    hops: list[Json],
    fault: str | None,
    dropper: int | None = None,
) -> Json:
    return {
        "name": version.request.name,
        "ok": fault is None,
        "hops": hops,
        "reason": fault,
        "dropped_by": dropper,
        "probe": probe and probe.as_json(),
    }
