"""`random` and `first-fit`: the baselines to compare other algorithms with."""

from __future__ import annotations

import random
from collections.abc import Callable

from ncp_ryu.model.network import Host, Network
from ncp_ryu.model.placement import Demand, Placement
from ncp_ryu.placement.draft import Draft


def at_random(network: Network, demand: Demand) -> Placement:
    return _place(network, demand, random.choice)


def first_fit(network: Network, demand: Demand) -> Placement:
    return _place(network, demand, lambda hosts: hosts[0])


def _place(network: Network, demand: Demand, choose: Callable[[list[Host]], Host]) -> Placement:
    """`choose` gets the hosts that fit the next function and can be reached, by name."""
    draft = Draft(network, demand)
    for _ in demand.functions:
        hosts = [host for ring in draft.candidates() for host in ring]
        if not hosts:
            raise draft.refusal()
        draft.put(choose(sorted(hosts, key=lambda host: host.name)))
    return draft.finish()
