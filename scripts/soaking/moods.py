"""Hosts on which the catalogue function `moody` will not start, or starts late."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from ncp_ryu.lab.lab import FOLDER
from ncp_ryu.topologies.networks import Layout


def agent_arguments(layout: Layout) -> dict[str, list[str]]:
    """For `Lab`: every host offers the function."""
    catalogue = Path(__file__).with_name("catalogue.yaml")
    return {host.name: ["--catalogue", str(catalogue)] for host in layout.hosts}


def sick(*hosts: str) -> AbstractContextManager[None]:
    """A new instance exits before it is ready. Those that run go on."""
    return _mood("sick", hosts)


def slow(*hosts: str) -> AbstractContextManager[None]:
    """A new instance is not ready until the block ends."""
    return _mood("slow", hosts)


def starts() -> list[str]:
    """The namespace of each start in this lab so far, but for those on a sick host."""
    log = FOLDER / "moody.log"
    return log.read_text().split() if log.exists() else []


@contextmanager
def _mood(mood: str, hosts: Sequence[str]) -> Iterator[None]:
    marks = [FOLDER / f"{host}.{mood}" for host in hosts]
    for mark in marks:
        mark.touch()
    try:
        yield
    finally:
        for mark in marks:
            mark.unlink()
