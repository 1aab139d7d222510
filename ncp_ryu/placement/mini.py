"""MINI, the Minimal Neighbourhood algorithm of Chen et al. See docs/placement.md."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Mapping
from itertools import islice

from ncp_ryu.model.network import Host, Network
from ncp_ryu.model.placement import Demand, Placement
from ncp_ryu.placement.draft import Draft


def place(network: Network, demand: Demand) -> Placement:
    return place_around(network, demand, {})


def place_around(network: Network, demand: Demand, kept: Mapping[int, Host]) -> Placement:
    """MINI, where the functions at the positions in `kept` have their hosts already."""
    draft = Draft(network, demand)
    for position, host in kept.items():
        draft.set_aside(host, demand.functions[position].cpu)
    for position, function in enumerate(demand.functions):
        if position in kept:
            draft.set_aside(kept[position], -function.cpu)
            draft.put(kept[position])
        elif position == 0:
            draft.put(_tightest_anywhere(draft))
        elif draft.has_room(draft.hosts[-1]):
            draft.put(draft.hosts[-1])
        else:
            draft.put(_tightest_nearby(draft))
    return draft.finish()


def _tightest_anywhere(draft: Draft) -> Host:
    """Of the hosts that fit and can be reached: least capacity left, then nearest, then by name."""
    network = draft.network
    first = bisect_left(network.hosts_by_free, (draft.demand.functions[0].cpu, ""))
    for free, name in islice(network.hosts_by_free, first, None):
        host = network.hosts[name]
        if not draft.fits(host):
            continue
        if draft.demand.source is None:
            return host
        # The nearest of the equally tight hosts is the first that a search from the source meets.
        end = bisect_left(network.hosts_by_free, (free + 1, ""))
        start = bisect_left(network.hosts_by_free, (free, name))
        equals = {network.hosts[name].site.switch for _, name in network.hosts_by_free[start:end]}
        for ring in draft.rings():
            found = [
                host
                for switch in equals.intersection(ring)
                for host in network.hosts_at[switch]
                if host.free == free and draft.fits(host)
            ]
            if found:
                return min(found, key=lambda host: host.name)
        break
    # None of the tightest can be reached. The search is complete now, so choose among the rest.
    reached = [(h.free, d, h.name) for d, hosts in enumerate(draft.candidates()) for h in hosts]
    if not reached:
        raise draft.refusal()
    return network.hosts[min(reached)[2]]


def _tightest_nearby(draft: Draft) -> Host:
    """In the first ring that has a host that fits: least capacity left, then by name."""
    for hosts in draft.candidates():
        return min(hosts, key=lambda host: (draft.free(host), host.name))
    raise draft.refusal()
