"""The chains that exist, their states, and which of them depend on what.

    from            to       when
    (a request)     pending  it is admitted, or is read from the store
    pending         active   its rollout is committed, and the diagnosis finds nothing wrong
    active          pending  the diagnosis finds something, or it is being deleted
    pending         down     repair finds no place for it; it then holds only its guards
    down            pending  repair has found it a place, or it is being deleted
    down            active   an update has placed it
    pending         deleted  its rules and functions are gone

Only `Registry` writes to a chain, and `Registry.review` alone makes one active.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from ncp_ryu.control.base.changes import Changed, Changes
from ncp_ryu.control.base.events import Events
from ncp_ryu.control.base.loop import Future
from ncp_ryu.control.base.version import Version, addresses
from ncp_ryu.control.chains.diagnosis import Diagnosis, Fault
from ncp_ryu.control.store.records import ChainRecord
from ncp_ryu.control.store.store import Store


@dataclass(eq=False)
class Chain:
    version: Version
    state: str = "pending"
    reason: str | None = None
    busy: str | None = None
    """The work under way that keeps the chain from being active, if any."""
    watched: bool = True
    """False while that work is about to replace `version`, whose faults then do not matter."""

    @property
    def name(self) -> str:
        return self.version.request.name


class Registry:
    def __init__(
        self, events: Events, changes: Changes, store: Store, diagnosis: Diagnosis
    ) -> None:
        self.chains: dict[str, Chain] = {}
        self.unreadable = store.unreadable
        """The stored chains that could not be read, each with the cause."""
        self.events = events
        self._changes = changes
        self._store = store
        self._diagnosis = diagnosis
        self._dependents: dict[str, dict[Chain, None]] = defaultdict(dict)

    def recall(self) -> list[Chain]:
        return [self.add(record.revive()) for record in self._store.take(ChainRecord).values()]

    def add(self, version: Version, busy: str | None = None) -> Chain:
        chain = self.chains[version.request.name] = Chain(version)
        self._index(chain)
        if busy:
            self.occupy(chain, busy, at_once=True)
        return chain

    def occupy(self, chain: Chain, busy: str | None, *, at_once: bool = False) -> None:
        """Say what is being done to a chain, or with None that it is done.

        `at_once` makes it pending without an event.
        """
        chain.busy, chain.watched = busy, not busy
        if at_once:
            chain.state, chain.reason = "pending", busy

    def write(self, name: str, version: Version | None) -> Future[None]:
        """Have the disk hold a chain's next version, or none. Refused if it cannot."""
        return self._store.write(ChainRecord, name, ChainRecord.of(version) if version else None)

    def note(self, version: Version) -> None:
        """The same without waiting. A disk that is full is tried again."""
        self._store.note(ChainRecord, version.request.name, ChainRecord.of(version), delay=0)

    def commit(self, chain: Chain, version: Version, *, stored: bool) -> None:
        if not stored:
            self.note(version)
        if version is not chain.version:
            self._unindex(chain)
            chain.version, chain.watched = version, True
            self._index(chain)
            self._changes.mark(Changed.CHAIN, chain.name)

    def freed(self) -> None:
        self._changes.mark(Changed.ROOM, None)

    def remove(self, chain: Chain) -> None:
        self._unindex(chain)
        del self.chains[chain.name]

    def holds(self, chain: Chain) -> bool:
        return self.chains.get(chain.name) is chain

    def depending_on(self, key: str) -> list[Chain]:
        """By "switch s1", "port s1:2", "host e1" or "endpoint 10.0.0.1"."""
        return list(self._dependents.get(key, ()))

    def review(self, chain: Chain) -> list[Fault]:
        """Bring a chain's state up to date, and say what is wrong with it."""
        route = chain.version.route
        faults = self._diagnosis.faults(chain.version) if route and chain.watched else []
        reason = chain.busy or (faults[0].text if faults else None)
        state = "pending" if reason else "active"
        if not route and not chain.busy:
            state, reason = "down", chain.version.reason
        self.show(chain, state, reason)
        return faults

    def show(self, chain: Chain, state: str, reason: str | None) -> None:
        changed = state != chain.state or (state == "down" and reason != chain.reason)
        chain.state, chain.reason = state, reason
        if changed:
            self.events.emit(
                f"chain.{state}", name=chain.name, **({"reason": reason} if reason else {})
            )

    def _index(self, chain: Chain) -> None:
        for key in _needs(chain.version):
            self._dependents[key][chain] = None

    def _unindex(self, chain: Chain) -> None:
        for key in set(_needs(chain.version)):
            del self._dependents[key][chain]
            if not self._dependents[key]:
                del self._dependents[key]


def _needs(version: Version) -> Iterator[str]:
    yield from (f"endpoint {address}" for address in addresses(version.request))
    if route := version.route:
        yield from (f"host {host}" for host in route.hosts)
        yield from (f"switch {switch}" for switch in route.switches)
        # A link that changes is announced at both of its ends, so one is enough.
        yield from (f"port {hop.switch}:{hop.out_port}" for leg in route.legs for hop in leg)
        yield f"port {version.ends[0].switch}:{version.ends[0].port}"
