"""The command `standby` at the prompt of a lab with several controllers."""

from __future__ import annotations

import time
from collections.abc import Callable

from ncp_ryu.errors import InputError, NcpError, brief, nearest
from ncp_ryu.lab.process import Daemon
from ncp_ryu.lab.standby import Standby

_ELECTION = 10.0


class Console:
    """Show the controllers and the members of etcd, or cause a fault and watch who leads next.
    Usage: standby [kill|stop|start|freeze|thaw|cut|mend NAME]
    NAME is one of those shown, or `leader`."""

    def __init__(self, standby: Standby) -> None:
        self._standby = standby
        self._daemons = {each.name: each for each in (*standby.controllers, *standby.etcd.members)}
        self._verbs: dict[str, Callable[[Daemon], object]] = {
            "kill": Daemon.kill,
            "stop": Daemon.stop,
            "start": Daemon.start,
            "freeze": Daemon.freeze,
            "thaw": Daemon.thaw,
            "cut": standby.partitions.cut,
            "mend": standby.partitions.mend,
        }

    def __call__(self, line: str) -> None:
        try:
            if words := line.split():
                self._act(words)
            for name, daemon in self._daemons.items():
                print(f"{name:<6} {self._state(daemon)}", flush=True)
        except NcpError as error:
            print(f"*** {error}", flush=True)

    def _act(self, words: list[str]) -> None:
        if len(words) != 2 or words[0] not in self._verbs:
            raise InputError(f"usage: standby [{'|'.join(self._verbs)} NAME]")
        verb, name = words
        if name != "leader" and name not in self._daemons:
            raise InputError(
                f"there is no {brief(name)}{nearest(name, [*self._daemons, 'leader'])}"
            )
        daemon = self._standby.leader(_ELECTION) if name == "leader" else self._daemons[name]
        led = daemon in self._standby.controllers and self._standby.role(daemon) == "leader"
        began = time.monotonic()
        self._verbs[verb](daemon)
        if led and verb in ("kill", "stop", "freeze", "cut"):
            try:
                successor = self._standby.leader(_ELECTION, but=daemon)
            except NcpError as error:
                print(f"*** {error}")
            else:
                seconds = time.monotonic() - began
                print(f"{successor.name} took over from {daemon.name} after {seconds:.1f} s")

    def _state(self, daemon: Daemon) -> str:
        if not daemon.pid:
            state = "not running"
        elif daemon.frozen:
            state = "frozen"
        elif daemon in self._standby.controllers:
            state = self._standby.role(daemon) or "starting"
        else:
            state = "running"
        return state + ", cut off" * self._standby.partitions.is_cut(daemon)
