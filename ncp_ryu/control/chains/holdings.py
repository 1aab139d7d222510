"""All that a chain holds besides its rules: reservations, numbers, matches and instances.

While a chain changes it holds these for several versions: the one in force, the one being built,
and any whose instances are still stopping. Each resource is held once, at the most that one needs.
"""

from __future__ import annotations

from functools import reduce

from ncp_ryu.control.base.loop import Future
from ncp_ryu.control.base.version import Version
from ncp_ryu.control.chains.allocator import Allocator
from ncp_ryu.control.chains.matches import Matches
from ncp_ryu.control.compile.steering import Spec, compile_instances
from ncp_ryu.control.reconcile.instances import Instances
from ncp_ryu.control.reconcile.ordinary import OrdinaryTraffic
from ncp_ryu.errors import Refusal
from ncp_ryu.model.ledger import NOTHING, Ledger, Usage


class Holdings:
    def __init__(
        self,
        ledger: Ledger,
        instances: Instances,
        ordinary: OrdinaryTraffic,
        matches: Matches,
        allocator: Allocator,
    ) -> None:
        self._ledger = ledger
        self._instances = instances
        self._ordinary = ordinary
        self._matches = matches
        self._allocator = allocator
        self._held: dict[str, dict[Version, bool]] = {}
        """By chain, its versions, and whether the instances of each should run."""
        self._wired: dict[str, tuple[Version, ...]] = {}

    def reserve(self, version: Version) -> None:
        """Hold what a version needs, or refuse. What its chain holds already counts as free."""
        if version.route:
            self._ledger.check(version.request.name, version.route.usage)
        self.restore(version)

    def restore(self, version: Version) -> None:
        name = version.request.name
        self._held.setdefault(name, {})[version] = True
        self._book(name)

    def wire(self, name: str, *versions: Version, watching: Version | None) -> list[Future[None]]:
        """Run the instances of all held versions, and wire each of `versions` into its lane.

        Gives the agents' answers about the instances of `watching`.
        """
        self._wired[name] = versions
        return self._run(name, watching)

    def stop(self, version: Version) -> list[Future[None]]:
        """Stop the instances that only this version has. Gives the answers to wait for."""
        self._held[version.request.name][version] = False
        return self._run(version.request.name, version)

    def release(self, version: Version) -> set[str]:
        """Free what only a stopped version held. Gives the switches whose meters that changes."""
        name = version.request.name
        del self._held[name][version]
        touched = self._book(name)
        if not self._held[name]:
            del self._held[name], self._wired[name]
        return touched

    def check_running(self, version: Version) -> None:
        assert version.route
        for at, host, number in version.route.on_agents:
            instance = self._instances.get(host, number)
            if instance is None or instance.state in ("starting", "failed"):
                cause = (instance and instance.message) or "its agent disconnected"
                raise Refusal(
                    "function_error",
                    f"function {at + 1} ({version.request.functions[at].type}) did not start on "
                    f"{host}: {cause}",
                    {"host": host},
                )

    def _run(self, name: str, watching: Version | None) -> list[Future[None]]:
        specs: dict[tuple[str, int], Spec] = {}
        wired = self._wired[name]
        for version, running in self._held[name].items():
            if running and version not in wired:
                specs.update(compile_instances(version))
        answers = self._instances.want(name, {**specs, **compile_instances(*wired)})
        numbers = watching.route.instances if watching and watching.route else ()
        return [answers[number] for number in numbers if number in answers]

    def _book(self, name: str) -> set[str]:
        versions, before = tuple(self._held[name]), self._ledger.held(name)
        usage = reduce(Usage.widest, [v.route.usage for v in versions if v.route] or [NOTHING])
        self._ledger.restore(name, usage)
        changes = (
            (link, usage.bandwidth.get(link, 0) - before.bandwidth.get(link, 0))
            for link in {**before.bandwidth, **usage.bandwidth}
        )
        touched = self._ordinary.make_way(name, versions, changes)
        self._matches.hold(name, *versions)
        self._allocator.hold(name, *versions)
        return touched
