"""All instances on one interface: the controller's requests, adoption and the watchdog."""

from __future__ import annotations

import logging
import os
import socket
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from ncp_ryu.agent import container, wire, wiring
from ncp_ryu.agent.catalogue import Entry
from ncp_ryu.agent.cgroups import Group
from ncp_ryu.agent.functions import BUILT_IN, MONITOR
from ncp_ryu.agent.instance import FOLDERS, NAMESPACES, Instance
from ncp_ryu.agent.spec import Spec
from ncp_ryu.agent.system import batch, inside, interface_mtu, supervise
from ncp_ryu.errors import InputError, NcpError, brief
from ncp_ryu.model.specs import fingerprint

log = logging.getLogger(__name__)

_WATCH_INTERVAL = 0.2


class Host:
    """The instances on one interface.

    Calls for different instances may run at once; calls for the same one may not. `scale` is the
    number of processor cores that one cpu stands for, or None if programs are not capped.
    """

    def __init__(self, interface: str, catalogue: dict[str, Entry], scale: float | None) -> None:
        self.on_change: Callable[[dict[str, Any]], None] = lambda _: None
        self._interface = interface
        self.mtu = self._read_mtu()
        self._catalogue = catalogue
        # Mininet hosts share /run, and two labs may name theirs alike; their namespaces differ.
        self.prefix = f"ncp-{interface}-{os.stat('/proc/self/ns/net').st_ino}-"
        self._scale = scale
        if scale is not None:
            try:
                _try_limits(self.prefix, scale, None)
            except NcpError as error:
                raise NcpError(f"--cores: {error}") from None
        self.types = _usable_types(catalogue, self.prefix)
        self._instances: dict[int, Instance] = {}
        self._closed = threading.Event()
        self._adopt()
        supervise("watchdog", self._watch)

    def describe(self) -> list[dict[str, Any]]:
        return [
            {
                "id": number,
                "state": instance.state,
                "fingerprint": fingerprint(instance.spec._asdict()),
            }
            for number, instance in list(self._instances.items())
        ]

    def start(self, spec: Spec) -> None:
        if spec.type not in self.types:
            known = ", ".join(self.types)
            raise InputError(f"this host cannot run {brief(spec.type)}; it has {known}")
        old = self._instances.get(spec.id)
        if old and (old.spec.type, old.spec.params) == (spec.type, spec.params):
            with old.lock:
                changed = old.check()
                if old.state == "running":
                    if changed:
                        self._announce(old)
                    if spec.cpu is None:
                        spec = spec._replace(cpu=old.spec.cpu)
                    if old.spec.cpu != spec.cpu:
                        old.hold(self._cores(spec))
                    if old.spec != spec:
                        old.rewire(spec)
                    return
        began = time.monotonic()
        commands = BUILT_IN.get(spec.type, MONITOR).commands(spec.params)
        self.stop(spec.id)
        instance = Instance(self.prefix + str(spec.id))
        try:
            entry = self._catalogue.get(spec.type)
            instance.create(spec, commands, entry, self._interface, self._cores(spec))
        except BaseException:
            instance.remove()
            raise
        self._instances[spec.id] = instance
        log.info("started %s in %.0f ms", _title(spec), 1000 * (time.monotonic() - began))

    def stop(self, number: int) -> None:
        if instance := self._instances.get(number):
            with instance.lock:
                instance.remove()
            del self._instances[number]
            log.info("stopped %s", _title(instance.spec))

    def stats(self, number: int) -> dict[str, int] | None:
        if instance := self._instances.get(number):
            with instance.lock:
                return instance.stats()
        return None

    def log(self, number: int) -> str | None:
        instance = self._instances.get(number)
        return instance.log() if instance else None

    def close(self) -> None:
        """Remove every instance."""
        self._closed.set()
        with ThreadPoolExecutor(16) as pool:
            stops = [pool.submit(self.stop, number) for number in list(self._instances)]
        for stop in stops:
            stop.result()

    def _adopt(self) -> None:
        names = set()
        for folder in (NAMESPACES, FOLDERS):
            with suppress(FileNotFoundError):
                names.update(os.listdir(folder))
        for name in sorted(names):
            if name.startswith(self.prefix) and name[len(self.prefix) :].isdecimal():
                instance = Instance(name)
                if instance.adopt():
                    self._instances[instance.spec.id] = instance
                    log.info("adopted %s", _title(instance.spec))
                    try:
                        instance.hold(self._cores(instance.spec))
                    except (OSError, NcpError) as error:
                        log.warning("cannot limit %s: %s", _title(instance.spec), error)
                else:
                    instance.remove()
                    log.info("cleared what was left of %s", name)

    def _cores(self, spec: Spec) -> float | None:
        return None if self._scale is None or spec.cpu is None else spec.cpu * self._scale

    def _read_mtu(self) -> int:
        with socket.socket(socket.AF_UNIX) as sock:
            return interface_mtu(sock, self._interface)

    def _watch(self) -> None:
        while not self._closed.wait(_WATCH_INTERVAL):
            mtu = self._read_mtu()
            for instance in list(self._instances.values()):
                if instance.lock.acquire(blocking=False):
                    try:
                        if instance.check():
                            self._announce(instance)
                        instance.follow_mtu(mtu)
                    except (OSError, ValueError, NcpError) as error:
                        log.warning("cannot check %s: %s", _title(instance.spec), error)
                    finally:
                        instance.lock.release()
            self.mtu = mtu or self.mtu

    def _announce(self, instance: Instance) -> None:
        state, message = instance.state, instance.message
        log.warning("%s: %s%s", _title(instance.spec), state, message and f": {message}")
        self.on_change({"id": instance.spec.id, "state": state, "message": message})


def _title(spec: Spec) -> str:
    return f"instance {spec.id} ({spec.type} of {brief(spec.chain)})"


def _try_limits(prefix: str, cores: float | None, memory: int | None) -> Group:
    """Make a control group, and remove it again."""
    group = Group.beneath_own(f"{prefix}trial")
    try:
        group.hold(cores, memory)
    finally:
        group.remove()
    return group


def _usable_types(catalogue: dict[str, Entry], prefix: str) -> list[str]:
    """Try each built-in function in a throwaway namespace, and look for each program."""
    types = []
    with inside(None):
        batch("ip", ["link add parent type veth peer name peer", *wiring.links(0, "parent")]).run()
        for name, function in BUILT_IN.items():
            try:
                for command in function.commands(function.sample):
                    command.run()
                types.append(name)
            except NcpError as error:
                if function is MONITOR:  # what it needs, every function needs
                    raise
                log.warning("not offering %s: %s", name, error)
    for name, entry in catalogue.items():
        try:
            if entry.image or entry.memory:
                group = _try_limits(prefix, None, entry.memory)
            if entry.image:
                container.require(entry, group)
            elif not entry.is_installed():
                raise NcpError(f"{entry.command[0]} is missing or not executable")
            if entry.mode == wire.Wire.name:
                wire.try_out()
            types.append(name)
        except NcpError as error:
            log.warning("not offering %s: %s", name, error)
    return types
