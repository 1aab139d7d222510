"""Keeps the agents' function instances equal to what is wanted, by sending only the difference."""

from __future__ import annotations

import secrets
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol

from ncp_ryu.control.base.changes import Changed, Changes
from ncp_ryu.control.base.loop import Future, Loop, settle
from ncp_ryu.control.compile.steering import Spec
from ncp_ryu.control.network.parts import ComputeHost
from ncp_ryu.control.network.topology import Topology
from ncp_ryu.errors import Refusal
from ncp_ryu.model.specs import fingerprint

START_TIMEOUT, STOP_TIMEOUT = 23.0, 5.0


class Peer(Protocol):
    """The connection to an agent."""

    def call(self, method: str, params: object) -> Future[Any]: ...

    def abandon(self, why: str) -> None:
        """Refuse every call that is still waiting for its answer."""

    def close(self, why: str) -> None: ...


@dataclass
class Instance:
    """An instance that an agent has, or has been asked for."""

    fingerprint: str
    state: str
    """starting, running, restarting or failed"""
    message: str = ""
    pending: Future[None] | None = None
    cpu: float | None = None
    """What its agent was last told. It is no part of the fingerprint."""


@dataclass
class _Agent:
    peer: Peer
    instances: dict[int, Instance]
    joined_at: float
    attached: bool = False


class Instances:
    def __init__(self, loop: Loop, topology: Topology, changes: Changes) -> None:
        self._changes = changes
        self._loop = loop
        self._topology = topology
        self._agents: dict[str, _Agent] = {}
        self._wanted: dict[str, dict[int, Spec]] = {}
        self._owned: dict[str, Mapping[tuple[str, int], Spec]] = {}
        self._sweeping = False

    def get(self, host: str, number: int) -> Instance | None:
        return self._agents[host].instances.get(number) if host in self._agents else None

    def want(self, chain: str, specs: Mapping[tuple[str, int], Spec]) -> dict[int, Future[None]]:
        """Replace all instances that a chain wants. Gives the answers to wait for, by instance."""
        old = self._owned.pop(chain, {})
        if specs:
            self._owned[chain] = specs
        for host, number in old.keys() - specs.keys():
            del self._wanted[host][number]
            if not self._wanted[host]:
                del self._wanted[host]
        for (host, number), spec in specs.items():
            if (host, number) not in old and host in self._agents:
                self._agents[host].instances.pop(number, None)  # a crash may have left a namesake
            self._wanted.setdefault(host, {})[number] = spec
        answers = [(host, n, self._settle(host, n)) for host, n in {**old, **specs}]
        ready = self._topology.ledger.hosts
        return {number: answer for host, number, answer in answers if answer and host in ready}

    async def ask(self, host: str, method: str, params: object, timeout: float = 3.0) -> Any:
        if host not in self._agents:
            raise Refusal("function_error", f"the agent of {host} is not connected")
        answer = self._agents[host].peer.call(method, params)
        if not await self._loop.wait(answer, timeout):
            raise Refusal("function_error", f"the agent of {host} did not answer in {timeout:g} s")
        return answer.result()

    async def stats(self, host: str, number: int) -> dict[str, int]:
        """An instance's counters; empty if its agent gives none."""
        with suppress(Refusal, TypeError, LookupError, ValueError, AttributeError):
            [counts] = await self.ask(host, "instance.stats", {"ids": [number]})
            return {name: int(count) for name, count in counts.items()}
        return {}

    def join(
        self,
        peer: Peer,
        name: str,
        capacity: int,
        bandwidth: int | None,
        types: frozenset[str],
        instances: dict[int, Instance],
    ) -> bytes:
        """An agent has connected, and says what it runs. Gives the key for its LLDP."""
        if name in self._topology.hosts and self._topology.hosts[name].appliance:
            raise Refusal(
                "exists", f"the config has an appliance named {name}; choose another --name"
            )
        if name in self._agents:
            # An agent that no longer answers LLDP is dead, whatever its connection says.
            is_new = self._loop.now < self._agents[name].joined_at + 3
            if is_new or self._topology.hosts[name].confirmed:
                raise Refusal(
                    "exists", f"another agent is running as {name}; choose another --name"
                )
            self._agents[name].peer.close("a new agent took its name")
        for number, spec in self._wanted.get(name, {}).items():
            found = instances.get(number)
            if found:
                found.cpu = spec["cpu"]
            if found and found.state != "failed" and found.fingerprint != fingerprint(spec):
                instances[number] = Instance("", "starting")  # it runs, but is wired otherwise
        key = secrets.token_bytes(16)
        self._agents[name] = _Agent(peer, instances, self._loop.now)
        self._topology.agent_joined(name, capacity, bandwidth, types, key)
        self._loop.soon(lambda: self._reconcile(name))  # after our answer to its hello
        return key

    def leave(self, name: str, *, for_good: bool) -> None:
        del self._agents[name]
        host = self._topology.hosts[name]
        if for_good:
            self._topology.remove_host(host)
        else:
            self._topology.agent_lost(host)

    def report(self, host: str, number: int, state: str, message: str) -> None:
        if instance := self.get(host, number):
            instance.state, instance.message = state, message
            self._announce(host, number)

    def sweep(self) -> None:
        """From now on, stop instances that no chain wants. See `Flows.sweeping`."""
        self._sweeping = True
        for name in self._agents:
            self._reconcile(name)

    def _reconcile(self, host: str) -> None:
        if agent := self._agents.get(host):
            wanted = self._wanted.get(host, {})
            for number in {**wanted, **agent.instances}:
                if self._sweeping or number not in agent.instances:
                    self._settle(host, number)

    def _settle(self, host: str, number: int) -> Future[None] | None:
        agent = self._agents.get(host)
        if agent is None:
            return None
        spec, instance = self._wanted.get(host, {}).get(number), agent.instances.get(number)
        if spec is None:
            if agent.instances.pop(number, None):
                return self._loop.spawn(self._stop(host, number))
            return None
        if instance is None:
            instance = agent.instances[number] = Instance("", "starting")
        wanted, resized = fingerprint(spec), instance.cpu not in (None, spec["cpu"])
        instance.cpu = spec["cpu"]
        if (instance.fingerprint != wanted or resized) and instance.state != "failed":
            instance.fingerprint = wanted
            instance.pending = self._loop.spawn(self._start(host, spec, instance))
        return None if instance.pending is None or instance.pending.done else instance.pending

    async def _start(self, host: str, spec: Spec, instance: Instance) -> None:
        # A stray that a crash left under a neighbour's number would catch that one's packets.
        neighbours = {number for lane in spec["lanes"] for number in lane}
        stops = [self._settle(host, n) for n in neighbours - self._wanted.get(host, {}).keys()]
        try:
            await self.ask(host, "instance.start", spec, START_TIMEOUT)
        except Refusal as refusal:
            instance.state, instance.message = "failed", refusal.message
        await settle(filter(None, stops))
        if instance.state == "starting":
            instance.state = "running"
        self._announce(host, spec["id"])

    async def _stop(self, host: str, number: int) -> None:
        with suppress(Refusal):  # an agent that comes back is reconciled then
            await self.ask(host, "instance.stop", {"id": number}, STOP_TIMEOUT)

    def _announce(self, host: str, number: int) -> None:
        if spec := self._wanted.get(host, {}).get(number):
            self._changes.mark(Changed.CHAIN, spec["chain"])

    def host_changed(self, host: ComputeHost) -> None:
        if agent := self._agents.get(host.name):
            if agent.attached and host.port is None:
                agent.peer.abandon(f"{host.name} left the network")
            agent.attached = host.confirmed
