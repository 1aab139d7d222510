"""Which chain takes which packets and has which NAT addresses. No two may have the same."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import NamedTuple

from ncp_ryu.control.base.version import Address, End, Version, addresses, nat_addresses
from ncp_ryu.control.network.asking import Neighbour
from ncp_ryu.control.network.endpoints import Endpoints
from ncp_ryu.errors import Refusal
from ncp_ryu.model.match import Match
from ncp_ryu.model.request import Request


class _Entry(NamedTuple):
    chain: str
    sender: Address
    """The endpoint that the packets come in from."""
    match: Match
    backward: bool


class Matches:
    def __init__(self, endpoints: Endpoints) -> None:
        self._endpoints = endpoints
        self._held: dict[str, tuple[Version, ...]] = {}
        self._nats: dict[Address, Version] = {}
        self._pinned: dict[str, set[Address]] = {}
        # By priority, then by pair of addresses. Matches with a prefix go under None.
        self._matches: dict[int, dict[Hashable, list[_Entry]]] = {}

    def nat_number(self, address: Address) -> int | None:
        """The number of the chain whose NAT has an address."""
        return self._nats[address].number if address in self._nats else None

    def check(self, request: Request) -> None:
        """Refuse a request that wants what another chain, or an endpoint, has."""
        for address in nat_addresses(request):
            other = self._nats[address].request.name if address in self._nats else request.name
            if other != request.name:
                message = f"the NAT address {address} belongs to chain {other!r}; choose another"
                raise Refusal("overlap", message, {"chain": other})
            if address in self._endpoints.by_address or self._endpoints.is_pinned(address):
                message = f"the NAT address {address} belongs to an endpoint; choose an unused one"
                raise Refusal("overlap", message)
        forward, *replies = request.matches
        if any(map(forward.overlaps, replies)) and self._same_port(*addresses(request)):
            message = "its match overlaps its own replies, which enter by the same port; narrow it"
            raise Refusal("overlap", message, {"chain": request.name})
        for mine in _entries(request):
            for theirs in self._rivals(mine, request.priority):
                raise _overlap(mine, theirs, request.priority)

    def check_moved(self, request: Request) -> None:
        """Refuse a chain whose endpoint has moved to a port where it overlaps another chain."""
        for mine in _entries(request):
            for theirs in self._rivals(mine, request.priority):
                there = self._endpoints.by_address.get(theirs.sender)
                for version in self._held[theirs.chain]:
                    if there and version.route and version.ends[theirs.backward] == there.end:
                        raise _overlap(mine, theirs, request.priority)

    def outranked_by(self, request: Request, match: Match) -> str | None:
        """A chain of higher priority that takes some of these packets from a request's source."""
        mine = _Entry(request.name, addresses(request)[0], match, False)
        above = (priority for priority in self._matches if priority > request.priority)
        return next((rival.chain for p in above for rival in self._rivals(mine, p)), None)

    def hold(self, chain: str, *versions: Version) -> None:
        """Replace what a chain takes. While it changes, that is for two versions."""
        for version in self._held.pop(chain, ()):
            priority = version.request.priority
            for address in nat_addresses(version.request):
                self._nats.pop(address, None)
            for entry in _entries(version.request):
                by_pair, pair = self._matches[priority], _pair(entry.match)
                by_pair[pair].remove(entry)
                if not by_pair[pair]:
                    del by_pair[pair]
        pinned: dict[Address, tuple[End, Neighbour]] = {}
        for version in versions:
            request = version.request
            self._held[chain] = versions
            self._nats.update(dict.fromkeys(nat_addresses(request), version))
            (a, b), (here, there) = addresses(request), version.ends
            pinned.update({a: (here, (b.ip, there.mac)), b: (there, (a.ip, here.mac))})
            for entry in _entries(request):
                by_pair = self._matches.setdefault(request.priority, {})
                by_pair.setdefault(_pair(entry.match), []).append(entry)
        for address in self._pinned.pop(chain, set()) - pinned.keys():
            self._endpoints.unpin(address, chain)
        for address, (end, other) in pinned.items():
            self._pinned.setdefault(chain, set()).add(address)
            self._endpoints.pin(address, chain, end, other)

    def _rivals(self, mine: _Entry, priority: int) -> Iterator[_Entry]:
        by_pair, pair = self._matches.get(priority, {}), _pair(mine.match)
        for group in (by_pair.get(pair, ()), by_pair.get(None, ())) if pair else by_pair.values():
            for theirs in group:
                if (
                    theirs.chain != mine.chain
                    and theirs.match.overlaps(mine.match)
                    and self._same_port(theirs.sender, mine.sender)
                ):
                    yield theirs

    def _same_port(self, a: Address, b: Address) -> bool:
        known = self._endpoints.by_address
        return a == b or (
            a.vlan == b.vlan and a in known and b in known and known[a].port is known[b].port
        )


def _overlap(mine: _Entry, theirs: _Entry, priority: int) -> Refusal:
    return Refusal(
        "overlap",
        f"{'its replies overlap' if mine.backward else 'its match overlaps'} "
        f"{'the replies of ' if theirs.backward else ''}chain {theirs.chain!r} at "
        f"priority {priority}; narrow the match or use another priority",
        {"chain": theirs.chain},
    )


def _entries(request: Request) -> Iterator[_Entry]:
    for sender, match, backward in zip(addresses(request), request.matches, (False, True)):
        yield _Entry(request.name, sender, match, backward)


def _pair(match: Match) -> Hashable:
    source, destination = match[:2]
    if source.prefixlen == destination.prefixlen == source.max_prefixlen:
        return int(source.network_address), int(destination.network_address)
    return None
