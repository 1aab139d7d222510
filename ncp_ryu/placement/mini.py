"""MINI, the Minimal Neighbourhood algorithm of Chen et al. See docs/placement.md."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Mapping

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
    hosts, by_free = draft.network.hosts, draft.network.hosts_by_free
    start = bisect_left(by_free, (draft.demand.functions[0].cpu, ""))
    while start < len(by_free):
        end = bisect_left(by_free, (by_free[start][0] + 1, ""), start)
        if host := draft.nearest(hosts[name] for _, name in by_free[start:end]):
            return host
        start = end
    raise draft.refusal()


def _tightest_nearby(draft: Draft) -> Host:
    """In the first ring that has a host that fits: least capacity left, then by name."""
    for hosts in draft.candidates():
        return min(hosts, key=lambda host: (draft.free(host), host.name))
    raise draft.refusal()
