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

from collections.abc import Iterator
from dataclasses import dataclass

from ncp_ryu.control.base.events import Events
from ncp_ryu.control.chains.diagnosis import Diagnosis, Fault
from ncp_ryu.control.store.records import Version


@dataclass(eq=False)
class Chain:
    version: Version
    state: str = ""
    reason: str | None = None
    busy: str | None = None
    """What is being done to it, while that keeps it from being active."""

    @property
    def name(self) -> str:
        return self.version.request.name


class Registry:
    def __init__(self, events: Events, diagnosis: Diagnosis) -> None:
        self.chains: dict[str, Chain] = {}
        self.down: dict[Chain, None] = {}
        self._events = events
        self._diagnosis = diagnosis
        self._dependents: dict[str, dict[Chain, None]] = {}

    def add(self, version: Version, busy: str | None = None) -> Chain:
        chain = self.chains[version.request.name] = Chain(version, busy=busy)
        self._index(chain)
        if busy:
            chain.state, chain.reason = "pending", busy  # no event: it may yet be refused
        return chain

    def occupy(self, chain: Chain, busy: str | None) -> None:
        """Say what is being done to a chain, or with None that it is done."""
        chain.busy = busy

    def doom(self, chain: Chain) -> None:
        chain.busy = "being deleted"
        chain.state, chain.reason = "pending", chain.busy

    def remove(self, chain: Chain) -> None:
        self._unindex(chain)
        self.down.pop(chain, None)
        del self.chains[chain.name]

    def replace(self, chain: Chain, version: Version) -> None:
        if version is not chain.version:
            self._unindex(chain)
            chain.version = version
            self._index(chain)

    def holds(self, chain: Chain) -> bool:
        return self.chains.get(chain.name) is chain

    def depending_on(self, key: str) -> list[Chain]:
        """By "switch s1", "port s1:2", "host e1" or "endpoint 10.0.0.1"."""
        return list(self._dependents.get(key, ()))

    def review(self, chain: Chain) -> list[Fault]:
        """Bring a chain's state up to date, and say what is wrong with it."""
        faults = []
        reason: str | None
        if chain.busy:
            state, reason = "pending", chain.busy
        elif chain.version.route is None:
            state, reason = "down", chain.version.reason
        else:
            faults = self._diagnosis.faults(chain.version)
            state, reason = ("pending", faults[0].text) if faults else ("active", None)
        self.show(chain, state, reason)
        return faults

    def show(self, chain: Chain, state: str, reason: str | None) -> None:
        changed = state != chain.state or (state == "down" and reason != chain.reason)
        chain.state, chain.reason = state, reason
        if state == "down":
            self.down[chain] = None
        else:
            self.down.pop(chain, None)
        if changed:
            self._events.emit(
                f"chain.{state}", name=chain.name, **({"reason": reason} if reason else {})
            )

    def _index(self, chain: Chain) -> None:
        for key in _needs(chain.version):
            self._dependents.setdefault(key, {})[chain] = None

    def _unindex(self, chain: Chain) -> None:
        for key in set(_needs(chain.version)):
            del self._dependents[key][chain]
            if not self._dependents[key]:
                del self._dependents[key]


def _needs(version: Version) -> Iterator[str]:
    yield f"endpoint {version.request.source}"
    yield f"endpoint {version.request.destination}"
    if route := version.route:
        yield from (f"host {host}" for host in route.hosts)
        yield from (f"switch {switch}" for switch in route.switches)
        # A link that changes is announced at both of its ends, so one is enough.
        yield from (f"port {hop.switch}:{hop.out_port}" for leg in route.legs for hop in leg)
        yield f"port {version.ends[0].switch}:{version.ends[0].port}"
