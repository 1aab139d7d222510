"""Keeps a group on each port of a link, and a detour round each link that has one.

Both outlive their link for as long as a chain or a route uses it. Only then are there packets on
the detour, so from then on it stays as it is unless it breaks too. A detour shares the meters of
ordinary traffic, and so gets only what chains have left of the links that it borrows.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ncp_ryu.control.base.loop import Loop, Timer
from ncp_ryu.control.base.rules import GROUP_PORTS, Group, Table
from ncp_ryu.control.base.version import Detour, Place, Version, reverse
from ncp_ryu.control.compile import pipeline
from ncp_ryu.control.compile.detours import compile_detour
from ncp_ryu.control.compile.foreign import is_overruled_on
from ncp_ryu.control.network.parts import Port, Switch
from ncp_ryu.control.network.topology import Topology
from ncp_ryu.control.network.ways_round import WaysRound
from ncp_ryu.control.reconcile.flows import Flows
from ncp_ryu.control.reconcile.shares import meter_id
from ncp_ryu.model.units import amount

PORTS_PER_SECOND, MOST_PAUSES = 4000, 10
"""Links come in bursts, so a large network waits for a pause before it looks for detours."""
AT_A_TIME = 50
LINGER = 0.25
"""Seconds between looks at whether chains still hold a lost link."""


class _End(NamedTuple):
    """All that detours depend on, of one end of a link."""

    far: Place
    bandwidth: int
    bridged: bool
    meter: int | None
    has_groups: bool


class Detours:
    """One direction of a link, and its detour, go by the port where they start."""

    def __init__(self, loop: Loop, topology: Topology, flows: Flows) -> None:
        self.ungrouped: set[str] = set()
        """The switches on which a new route cannot count on a group for each link."""
        self.routes_are_stale = False
        """While ordinary routes may still use a lost link's group. Call `let_go` afterwards."""
        self._loop = loop
        self._topology = topology
        self._flows = flows
        self._ways = WaysRound()
        self._ends: dict[Place, _End] = {}
        self._lost: dict[Place, Place] = {}
        """The far end of each link that is gone, but that chains hold."""
        self._detours: dict[Place, Detour] = {}
        self._borrowed: dict[Place, list[str]] = {}
        """For each detour, the ledger's ids of its links."""
        self._borrowers: dict[Place, dict[Place, None]] = {}
        self._unsound: set[str] = set()
        """The switches that have rejected a detour's rule."""
        self._stale: dict[Place, None] = {}
        self._grown = self._working = False
        self._timer = Timer()

    def recall(self, versions: Iterable[Version]) -> None:
        """Want all detours again before any switch is back, those round lost links too."""
        for route, backward in ((v.route, way) for v in versions for way in v.directions):
            for start, end in route.links(backward) if route else ():
                if route and start not in self._ends and start[0] not in route.ungrouped:
                    self._lost[start], self._stale[start] = end, None
                    self._want_group(start, True)
        self.let_go()
        self._replan(len(self._ends) + len(self._lost))

    # What a chain can count on

    def protects(self, version: Version) -> bool:
        """Whether each link that it crosses has a detour, with room for at least this chain."""
        route, links = version.route, self._topology.ledger.links
        if route is None:
            return False
        for leg, bandwidth in enumerate(map(amount, version.request.leg_bandwidths)):
            for backward in version.directions:
                for switch, _, port in route.hops(leg, backward)[:-1]:
                    start = switch, port
                    if start not in self._ends or not self._serves(start, version):
                        return False
                    for link_id in self._borrowed[start]:
                        if link_id not in links or links[link_id].free < bandwidth:
                            return False
        return True

    def taken(self, version: Version, a: Place, b: Place) -> list[Detour]:
        """The detours by which a chain's packets pass its lost link from `a` to `b`, if they do.

        A switch notices only a port that is down, and not a link that has fallen silent.
        """
        starts = (a, b)[: len(version.directions)]
        is_cut = self._lost.get(a) == b and not all(self._topology.port(*end) for end in (a, b))
        if is_cut and all(self._serves(start, version) for start in starts):
            return [self._detours[start] for start in starts]
        return []

    def carries(self, version: Version) -> bool:
        """Whether a chain is on a detour now."""
        links = version.route.links() if version.route and self._lost else ()
        return any(self.taken(version, *link) for link in links)

    def _serves(self, start: Place, version: Version) -> bool:
        detour, rivals = self._detours.get(start), self._flows.rivals
        if not detour or not version.route or start[0] in version.route.ungrouped:
            return False
        if self._unsound and any(hop.switch in self._unsound for hop in detour):
            return False
        return not (rivals and is_overruled_on(detour, version, rivals))

    # Reactions

    def switch_changed(self, switch: Switch) -> None:
        self.flows_changed(switch.name)

    def flows_changed(self, name: str) -> None:
        ungrouped = unsound = False
        if switch := self._topology.switches.get(name):
            rejected = self._flows[name].rejected
            ungrouped = not switch.has_groups or any(
                number not in GROUP_PORTS or (rejected and Group(number).key in rejected)
                for number, port in switch.ports.items()
                if port.peer
            )
            unsound = self._flows.rejects(name, Table.STEER, pipeline.DETOUR)
        (self.ungrouped.add if ungrouped else self.ungrouped.discard)(name)
        (self._unsound.add if unsound else self._unsound.discard)(name)

    def port_changed(self, port: Port) -> None:
        place = port.place
        before, end = self._ends.get(place), self._end(place)
        if before == end:
            return
        if before:
            del self._ends[place]
            self._lost[place] = before.far
            self._ways.remove(place, before.far)
        if end:
            self._ends[place], self._grown = end, True
            self._lost.pop(place, None)
            self._want_group(place, end.has_groups)
            if not end.bridged:  # an ordinary switch may have learned a label the wrong way round
                self._ways.add(place, end.far, end.bandwidth)
        # At once, for a meter that is deleted takes its rules along.
        is_same_link = before and end and (before.far, before.bridged) == (end.far, end.bridged)
        for start in list(self._borrowers.get(place, ())):
            self._lay(start, self._detours[start] if is_same_link else ())
            self._stale[start] = None
        self.flows_changed(place[0])
        if not self._working:
            self._working = True
            self._loop.supervise("detours", self._catch_up)

    def _end(self, place: Place) -> _End | None:
        port = self._topology.port(*place)
        if not (port and port.peer and port.peer.peer is port):
            return None
        has_groups = port.switch.has_groups and port.number in GROUP_PORTS
        meter = meter_id(port.switch, port.number)
        return _End(
            port.peer.place, self._topology.bandwidth(port), port.bridged, meter, has_groups
        )

    def let_go(self) -> None:
        """Remove the groups and detours of lost links that nothing uses any more.

        Deleting a group also deletes the rules that send to it, so this waits for new routes.
        """
        if self.routes_are_stale:
            return
        for start in [s for s in self._lost if not self._topology.ledger.reserved(_id(s))]:
            del self._lost[start]
            self._lay(start, ())
            self._want_group(start, False)
        self._timer.cancel()
        if self._lost:
            self._timer = self._loop.later(LINGER, self.let_go)

    # Finding and laying detours

    async def _catch_up(self) -> None:
        while self._grown or self._stale:
            for _ in range(MOST_PAUSES):
                known = len(self._ends)
                await self._loop.sleep(known / PORTS_PER_SECOND)
                if len(self._ends) <= known:
                    break
            self._replan(AT_A_TIME)
            while self._stale and not self._grown:
                await self._loop.sleep(0)
                self._replan(AT_A_TIME)
        self._working = False

    def _replan(self, most: int) -> None:
        if self._grown:  # any link may have a better way now
            self._grown, self._stale = False, dict.fromkeys([*self._ends, *self._lost])
        while self._stale and most:
            start, most = self._stale.popitem()[0], most - 1
            if end := self._ends.get(start):
                # Only the switch next to an ordinary one sees a cable to that go down.
                able = not end.bridged and self._have_groups(start, end.far)
                way = self._ways.find(start, end.far) if able else ()
                self._lay(start, way)
                if end.far in self._stale and end.far in self._ends:
                    del self._stale[end.far]
                    self._lay(end.far, reverse(way))
            elif start in self._lost and start not in self._detours:
                far = self._lost[start]
                self._lay(
                    start, self._ways.find(start, far) if self._have_groups(start, far) else ()
                )

    def _have_groups(self, *places: Place) -> bool:
        """Whether these switches accept our groups. Those that do can also end a detour."""
        switches = self._topology.switches
        return all(name in switches and switches[name].has_groups for name, _ in places)

    def _lay(self, start: Place, detour: Detour) -> None:
        for borrowed in _exits(self._detours.pop(start, ())):
            del self._borrowers[borrowed][start]
        self._borrowed.pop(start, None)
        rules = []
        if detour:
            exits = list(_exits(detour))
            self._detours[start], self._borrowed[start] = detour, list(map(_id, exits))
            for borrowed in exits:
                self._borrowers.setdefault(borrowed, {})[start] = None
            rules = list(compile_detour(detour, [self._ends[each].meter for each in exits]))
        for name in self._flows.want(("detour", start), rules) & self._unsound:
            self.flows_changed(name)

    def _want_group(self, place: Place, wanted: bool) -> None:
        self._flows.want(("group", place), [(place[0], Group(place[1]))] if wanted else [])


def _exits(detour: Detour) -> Iterator[Place]:
    return ((hop.switch, hop.out_port) for hop in detour[:-1])


def _id(start: Place) -> str:
    return f"{start[0]}:{start[1]}>"
