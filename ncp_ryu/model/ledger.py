"""The one place where capacity and bandwidth are reserved.

`Ledger.price` turns a placement into the resources that it takes, after checking every part of it,
and `Ledger.reserve` takes them only if all are there. No algorithm can overbook.

Reservations outlive the links and hosts that they are on. When a link fails and returns, it comes
back with what is still reserved on it.
"""

from __future__ import annotations

from bisect import bisect_left, insort
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

from ncp_ryu.errors import Refusal, brief
from ncp_ryu.model.network import Host, Link, Network, Site
from ncp_ryu.model.placement import Demand, Placement
from ncp_ryu.model.units import plain


class Usage(NamedTuple):
    """Cpu by host name, and bandwidth by link id."""

    cpu: dict[str, int]
    bandwidth: dict[str, int]

    def widest(self, other: Usage) -> Usage:
        """Enough for either: what a chain holds while it changes from one to the other."""
        return Usage(
            *({k: max(a.get(k, 0), b.get(k, 0)) for k in {**a, **b}} for a, b in zip(self, other))
        )


NOTHING = Usage({}, {})


class Ledger(Network):
    def __init__(self) -> None:
        super().__init__()
        self._held: dict[str, Usage] = {}
        self._total = Usage({}, {})

    def add_switch(self, name: str) -> None:
        if name not in self.outgoing:
            self.outgoing[name] = []
            self._links_changed()

    def remove_switch(self, name: str) -> None:
        """Remove a switch whose links and hosts are gone already."""
        self.outgoing.pop(name, None)
        self.hosts_at.pop(name, None)

    def add_link(
        self, ids: tuple[str, str], source: str, target: str, bandwidth: int, delay: int = 0
    ) -> None:
        """Add both directions between two switches. The first id is from source to target."""
        for link in self._add_pair(ids, source, target, bandwidth, delay):
            insort(self.outgoing.setdefault(link.source, []), link)
        self._links_changed()

    def add_access(self, ids: tuple[str, str], device: str, switch: str, bandwidth: int) -> Site:
        """Add the link of a host or an endpoint. The first id is towards the switch."""
        self._add_pair(ids, device, switch, bandwidth, 0)
        return Site(switch, ids[0])

    def remove_link(self, link_id: str) -> None:
        """Remove both directions of a link of either kind, if it is there."""
        if found := self.links.get(link_id):
            for link in (found, found.reverse):
                del self.links[link.id]
                if link in self.outgoing.get(link.source, ()):
                    self.outgoing[link.source].remove(link)
                    self._links_changed()

    def add_host(
        self, name: str, site: Site, capacity: int, types: frozenset[str] | None = None
    ) -> None:
        self.remove_host(name)
        host = Host(name, site, capacity, types, capacity - self._total.cpu.get(name, 0))
        self.add_switch(site.switch)
        self.hosts[name] = host
        self.hosts_at.setdefault(site.switch, []).append(host)
        insort(self.hosts_by_free, (host.free, name))

    def remove_host(self, name: str) -> None:
        if host := self.hosts.pop(name, None):
            self.hosts_at[host.site.switch].remove(host)
            self.hosts_by_free.remove((host.free, name))

    def copy(self, chains: Iterable[str] = ()) -> Ledger:
        """The network as it is now, to try things on.

        What is reserved stays so, but only what these `chains` hold keeps its name.
        """
        copy = Ledger()
        copy._held = {name: self._held[name] for name in chains}
        links = copy.links
        for x in self.links.values():
            links[x.id] = Link(x.id, x.source, x.target, x.bandwidth, x.delay, x.free)
        for link in self.links.values():
            links[link.id].reverse = links[link.reverse.id]
        copy.outgoing = {name: [links[x.id] for x in out] for name, out in self.outgoing.items()}
        copy.hosts = {
            h.name: Host(h.name, h.site, h.capacity, h.types, h.free) for h in self.hosts.values()
        }
        copy.hosts_at = {
            name: [copy.hosts[h.name] for h in at] for name, at in self.hosts_at.items()
        }
        copy.hosts_by_free = list(self.hosts_by_free)
        copy._total = Usage(*map(dict, self._total))
        return copy

    def held(self, chain: str) -> Usage:
        return self._held.get(chain, NOTHING)

    def holders(self, part: Host | Link) -> dict[str, int]:
        """What each chain holds of a host or a link."""
        kind, key = (0, part.name) if isinstance(part, Host) else (1, part.id)
        return {name: held[kind][key] for name, held in self._held.items() if key in held[kind]}

    def reserved(self, link_id: str) -> int:
        return self._total.bandwidth.get(link_id, 0)

    def price(self, demand: Demand, placement: Placement, wired: Container[int] = ()) -> Usage:
        """What a placement takes. Refuses one that is not a whole, connected chain.

        The legs in `wired` go by the switch even between two functions on one host.
        """
        if (len(placement.hosts), len(placement.legs)) != (
            len(demand.functions),
            len(demand.bandwidths),
        ):
            raise Refusal("no_route", "it needs one host a function, and one leg more")
        usage = Usage({}, {})
        for name, function in zip(placement.hosts, demand.functions):
            if name not in self.hosts or not self.hosts[name].runs(function.type):
                raise Refusal("no_capacity", f"no host {brief(name)} runs {function.type}")
            usage.cpu[name] = usage.cpu.get(name, 0) + function.cpu
        sites = placement.sites(self, demand)
        for leg, (start, end) in enumerate(zip(sites, sites[1:])):
            if start and end and (leg in wired or not placement.is_local(leg)):
                for link in self._walk(leg, start, placement.legs[leg], end):
                    for used in (link, link.reverse) if demand.symmetric else (link,):
                        taken = usage.bandwidth.get(used.id, 0)
                        usage.bandwidth[used.id] = taken + demand.bandwidths[leg]
            elif placement.legs[leg]:
                raise Refusal("no_route", f"leg {leg + 1} leads nowhere, so it can have no links")
        if demand.max_delay is not None and (delay := placement.delay(self)) > demand.max_delay:
            raise too_slow(delay, demand.max_delay)
        return usage

    def check(self, chain: str, usage: Usage) -> None:
        """Refuse unless there is room for `usage`. What the chain holds now counts as free."""
        held = self.held(chain)
        for name, cpu in usage.cpu.items():
            free = self.hosts[name].free + held.cpu.get(name, 0)
            if cpu > free:
                raise Refusal("no_capacity", f"{name} has {plain(free)} cpu free, not {plain(cpu)}")
        for link_id, bandwidth in usage.bandwidth.items():
            link = self.links[link_id]
            free = link.free + held.bandwidth.get(link_id, 0)
            if bandwidth > free:
                raise Refusal(
                    "no_bandwidth",
                    f"the link from {link.source} to {link.target} has {plain(free)} Mb/s free, "
                    f"not {plain(bandwidth)}",
                )

    def reserve(self, chain: str, usage: Usage) -> None:
        """Make `usage` the chain's reservation, or refuse and change nothing."""
        self.check(chain, usage)
        self.restore(chain, usage)

    def release(self, chain: str) -> None:
        self.restore(chain, NOTHING)

    def restore(self, chain: str, usage: Usage) -> None:
        """Record a reservation that passed `check` earlier, perhaps before a restart."""
        self._book(self._held.pop(chain, NOTHING), -1)
        if usage.cpu:
            self._held[chain] = usage
            self._book(usage, +1)

    @contextmanager
    def without(
        self, chain: str, room: Mapping[str, int] | None = None, switches: Iterable[str] = ()
    ) -> Iterator[None]:
        """Show the network as it would be if the chain held nothing, some hosts had no more than
        their `room` free, and the links of some switches were full."""
        held = self.held(chain)
        self.release(chain)
        hosts = [
            (self.hosts[name], cpu) for name, cpu in (room or {}).items() if name in self.hosts
        ]
        links = [
            x for s in switches for out in self.outgoing.get(s, ()) for x in (out, out.reverse)
        ]
        hidden = Usage(
            {host.name: host.free - cpu for host, cpu in hosts if host.free > cpu},
            {link.id: link.free for link in links if link.free > 0},
        )
        self._book(hidden, +1)
        try:
            yield
        finally:
            self._book(hidden, -1)
            self.restore(chain, held)

    def _add_pair(
        self, ids: tuple[str, str], source: str, target: str, bandwidth: int, delay: int
    ) -> tuple[Link, Link]:
        for link_id in ids:
            self.remove_link(link_id)
        there = Link(ids[0], source, target, bandwidth, delay, bandwidth - self.reserved(ids[0]))
        back = Link(ids[1], target, source, bandwidth, delay, bandwidth - self.reserved(ids[1]))
        there.reverse, back.reverse = back, there
        self.links.update({there.id: there, back.id: back})
        return there, back

    def _walk(self, leg: int, start: Site, link_ids: tuple[str, ...], end: Site) -> list[Link]:
        """All links of a leg, with those of the devices at its ends."""
        links = []
        visited = [start.switch]
        for link_id in link_ids:
            link = self.links.get(link_id)
            if link not in self.outgoing.get(visited[-1], ()) or not link or link.target in visited:
                raise Refusal("no_route", f"leg {leg + 1} is not a path beyond {visited[-1]}")
            links.append(link)
            visited.append(link.target)
        if visited[-1] != end.switch:
            raise Refusal("no_route", f"leg {leg + 1} ends at {visited[-1]}, not at {end.switch}")
        for site in (start, end):
            if site.uplink and site.uplink not in self.links:
                raise Refusal("no_route", f"leg {leg + 1} has lost a link at {site.switch}")
        if start.uplink:
            links.append(self.links[start.uplink])
        if end.uplink:
            links.append(self.links[end.uplink].reverse)
        return links

    def _book(self, usage: Usage, sign: int) -> None:
        for totals, amounts in zip(self._total, usage):
            for key, amount in amounts.items():
                totals[key] = totals.get(key, 0) + sign * amount
                if not totals[key]:
                    del totals[key]
        for name, cpu in usage.cpu.items():
            if host := self.hosts.get(name):
                del self.hosts_by_free[bisect_left(self.hosts_by_free, (host.free, name))]
                host.free -= sign * cpu
                insort(self.hosts_by_free, (host.free, name))
        for link_id, bandwidth in usage.bandwidth.items():
            if link := self.links.get(link_id):
                link.free -= sign * bandwidth


def too_slow(delay: int, max_delay: int) -> Refusal:
    return Refusal(
        "too_slow",
        f"the paths found take {plain(delay)} ms, but max_delay is {plain(max_delay)} ms",
    )
