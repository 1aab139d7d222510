"""What a chain means for ordinary traffic: less bandwidth, and some ways that must exist."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from ncp_ryu.control.base.version import Version
from ncp_ryu.control.compile.guards import compile_error_passes
from ncp_ryu.control.network.stations import Mac
from ncp_ryu.control.reconcile.flows import Flows
from ncp_ryu.control.reconcile.forwarding import Forwarding
from ncp_ryu.control.reconcile.shares import Shares


class OrdinaryTraffic:
    def __init__(
        self, flows: Flows, forwarding: Forwarding, shares: Shares, default_forwarding: bool
    ) -> None:
        self._flows = flows
        self._forwarding = forwarding
        self._shares = shares
        self._default_forwarding = default_forwarding

    def make_way(
        self, chain: str, versions: Sequence[Version], reserved: Iterable[tuple[str, int]]
    ) -> set[str]:
        """Follow a chain's versions, and changes in its reservations. Gives the switches touched.

        Its endpoints' ARP and ICMP errors, and the replies of a one-way chain, go the ordinary way.
        """
        ways = {
            (Mac(goal.mac, version.request.vlan or 0), sender.switch)
            for version in versions
            for goal, sender in (version.ends, version.ends[::-1])
        }
        touched = self._shares.reserved(reserved) | self._forwarding.keep_ways(chain, ways)
        if not self._default_forwarding:
            passes = [rule for version in versions for rule in compile_error_passes(version)]
            touched |= self._flows.want(("errors", chain), passes)
        return touched
