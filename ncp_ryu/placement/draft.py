"""A placement in the making: functions are put on hosts in order, and legs follow."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from ncp_ryu.errors import Refusal
from ncp_ryu.model.ledger import too_slow
from ncp_ryu.model.network import Host, Link, Network, Site
from ncp_ryu.model.placement import Demand, Placement
from ncp_ryu.model.units import plain
from ncp_ryu.placement.search import Search


class Draft:
    """Keeps count of what the chain itself has taken so far. It never changes the network.

    A link is *usable* if it has the next leg's bandwidth left after the chain's earlier legs. Each
    leg takes the fewest usable links, and of equal paths the first by the names of its switches.
    """

    def __init__(self, network: Network, demand: Demand) -> None:
        self.network = network
        self.demand = demand
        self.hosts: list[Host] = []
        self._legs: list[tuple[str, ...]] = []
        self._cpu: dict[Host, int] = {}
        self._bandwidth: dict[Link, int] = {}
        self._start_leg(demand.source)

    def free(self, host: Host) -> int:
        """A host's capacity left, after this chain's functions."""
        return host.free - self._cpu.get(host, 0)

    def set_aside(self, host: Host, cpu: int) -> None:
        """Keep capacity for a later function. A negative amount gives it back."""
        self._cpu[host] = self._cpu.get(host, 0) + cpu

    def has_room(self, host: Host) -> bool:
        """Whether a host has the next function's type and cpu."""
        function = self.demand.functions[len(self.hosts)]
        return self.free(host) >= function.cpu and host.runs(function.type)

    def fits(self, host: Host) -> bool:
        """Whether a host has room for the next function, and its own link for the next leg."""
        return self.has_room(host) and (
            self._here is None or host in self.hosts[-1:] or self._can_enter(host.site)
        )

    def candidates(self) -> Iterator[list[Host]]:
        """Ring by ring, the hosts that the next function can go to. Empty rings are left out."""
        hosts_at = self.network.hosts_at
        for ring in self._search.rings() if self._here else [list(hosts_at)]:
            hosts = [
                host for switch in ring for host in hosts_at.get(switch, ()) if self.fits(host)
            ]
            if hosts:
                yield hosts

    def nearest(self, hosts: Iterable[Host]) -> Host | None:
        """Of the `hosts` that fit and can be reached, the nearest, and of equals the first."""
        fitting = filter(self.fits, hosts)
        if self._here is None:
            return next(fitting, None)
        first_at: dict[str, Host] = {}
        for host in fitting:
            first_at.setdefault(host.site.switch, host)
        switch = self._search.nearest(list(first_at))
        return None if switch is None else first_at[switch]

    def put(self, host: Host) -> None:
        """Place the next function, and route the leg to it."""
        if not self.has_room(host):
            raise self.refusal([host])
        if host in self.hosts[-1:]:
            self._legs.append(())
        elif not self._route(host.site):
            raise self.refusal([host])
        self.set_aside(host, self.demand.functions[len(self.hosts)].cpu)
        self.hosts.append(host)
        self._start_leg(host.site)

    def finish(self) -> Placement:
        """Route the last leg, and give the whole placement."""
        end = self.demand.destination
        if end is None:
            self._legs.append(())
        elif not self._route(end):
            raise self._unreachable([end], f"the destination on {end.switch}")
        placement = Placement(tuple(host.name for host in self.hosts), tuple(self._legs))
        limit = self.demand.max_delay
        if limit is not None and (delay := placement.delay(self.network)) > limit:
            raise too_slow(delay, limit)
        return placement

    def refusal(self, hosts: Iterable[Host] | None = None) -> Refusal:
        """Why the next function can go to none of `hosts` (by default, all)."""
        if len(self.hosts) == len(self.demand.functions):
            return Refusal("no_capacity", "the algorithm turned down its own placement")
        function = self.demand.functions[len(self.hosts)]
        which = f"function {len(self.hosts) + 1} ({function.type})"
        hosts = list(self.network.hosts.values() if hosts is None else hosts)
        able = [host for host in hosts if host.runs(function.type)]
        if not able:
            lack = "no compute host runs that type" if hosts else "no compute host is ready"
            return Refusal("no_capacity", f"{which} has nowhere to go: {lack}")
        if roomy := [host for host in able if self.free(host) >= function.cpu]:
            if self.nearest(roomy):
                return Refusal(
                    "no_capacity", f"the algorithm takes no host that has room for {which}"
                )
            return self._unreachable([host.site for host in roomy], f"a host with room for {which}")
        best = min(able, key=lambda host: (-self.free(host), host.name))
        return Refusal(
            "no_capacity",
            f"{which} needs {plain(function.cpu)} cpu; the most that any host has free is "
            f"{plain(self.free(best))}, on {best.name}",
        )

    def _start_leg(self, site: Site | None) -> None:
        self._here = site
        self._need = self.demand.bandwidths[len(self.hosts)]
        self._search = self._search_from(site.switch if site else None)
        if site and site.uplink and not self._search.usable(self.network.links[site.uplink]):
            self._search = self._search_from(None)

    def _search_from(self, start: str | None) -> Search:
        return Search(self.network, start, self._need, self._bandwidth, self.demand.symmetric)

    def _can_enter(self, site: Site) -> bool:
        return site.uplink is None or self._search.usable(self.network.links[site.uplink].reverse)

    def _with_access(self, path: list[Link], end: Site) -> list[Link]:
        assert self._here is not None
        links = self.network.links
        first = [links[self._here.uplink]] if self._here.uplink else []
        return first + path + ([links[end.uplink].reverse] if end.uplink else [])

    def _route(self, end: Site) -> bool:
        if self._here is None:
            self._legs.append(())
            return True
        if not self._can_enter(end) or (path := self._search.path(end.switch)) is None:
            return False
        self._legs.append(tuple(link.id for link in path))
        for link in self._with_access(path, end):
            for used in (link, link.reverse) if self.demand.symmetric else (link,):
                self._bandwidth[used] = self._bandwidth.get(used, 0) + self._need
        return True

    def _unreachable(self, ends: list[Site], goal: str) -> Refusal:
        """Tell a network that is cut from one that is full, and name a link in the way."""
        assert self._here is not None
        leg = f"leg {len(self.hosts) + 1}"
        islands, links = self.network.islands(), self.network.links
        ends_at = {e.switch: e for e in ends if islands[e.switch] == islands[self._here.switch]}
        if not ends_at:
            return Refusal("no_route", f"{leg} has no path from {self._here.switch} to {goal}")
        if self._here.uplink and not self._search.usable(links[self._here.uplink]):
            full = links[self._here.uplink]
        elif (switch := self._search.nearest(sorted(ends_at))) is not None:
            full = links[ends_at[switch].uplink or ""].reverse
        else:
            full = self._search.barrier()
        return Refusal(
            "no_bandwidth",
            f"{leg} needs {plain(self._need)} Mb/s to reach {goal}; no path has that, and "
            f"the link from {full.source} to {full.target} has "
            f"{plain(max(0, self._search.left(full)))} Mb/s free",
        )
