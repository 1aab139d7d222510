"""Cuts a lab's daemons off from each other, with nftables in the lab's own network namespace.

They all talk over loopback, so addresses do not tell them apart. Each runs under a group id of its
own instead, and a connection gets one bit of its conntrack mark for the daemon at either end.
"""

from __future__ import annotations

from collections.abc import Sequence

from ncp_ryu.lab.process import Daemon, run

_TABLE = "inet lab"
_FIRST_GROUP = 60_100


class Partitions:
    """Make it before the daemons start; at most 32. Their Unix sockets are never cut."""

    def __init__(self, daemons: Sequence[Daemon]) -> None:
        self._bits = {daemon: 1 << number for number, daemon in enumerate(daemons)}
        self._cuts: dict[Daemon, Sequence[Daemon]] = {}
        lines = [f"add table {_TABLE}"]
        for chain, hook in (("label", "output"), ("cut", "input")):
            lines.append(f"add chain {_TABLE} {chain} {{ type filter hook {hook} priority 0; }}")
        for group, (daemon, bit) in enumerate(self._bits.items(), _FIRST_GROUP):
            daemon.group = group
            lines.append(f"add rule {_TABLE} label meta skgid {group} ct mark set ct mark | {bit}")
        run("nft", "\n".join(lines))

    def cut(self, daemon: Daemon, others: Sequence[Daemon] = ()) -> None:
        """Drop every packet between a daemon and `others`, or everything if none is named."""
        self._cuts[daemon] = others
        self._apply()

    def mend(self, daemon: Daemon) -> None:
        self._cuts.pop(daemon, None)
        self._apply()

    def is_cut(self, daemon: Daemon) -> bool:
        return daemon in self._cuts

    def _apply(self) -> None:
        lines = [f"flush chain {_TABLE} cut"]
        for daemon, others in self._cuts.items():
            for other in others or [daemon]:
                ends = self._bits[daemon] | self._bits[other]
                lines.append(f"add rule {_TABLE} cut ct mark & {ends} == {ends} drop")
        run("nft", "\n".join(lines))
