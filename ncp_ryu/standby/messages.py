"""What a controller and its candidate process tell each other."""

from __future__ import annotations

from typing import NamedTuple

from ncp_ryu.control.store.backend import Records
from ncp_ryu.errors import Refusal
from ncp_ryu.standby.address import EtcdAddress


class Candidacy(NamedTuple):
    address: EtcdAddress
    format: int
    title: str
    """How standbys name this controller while it leads."""
    mark: str
    """Tells it from any other of the same title."""
    pid: int
    unless_used: str | None
    """A reason not to lead a site that has never been used."""


class Won(NamedTuple):
    generation: int
    records: Records


class Written(NamedTuple):
    refusal: Refusal | None


def fits(count: int, size: int) -> bool:
    """Whether a batch is well within etcd's usual limits of 128 operations and 1.5 MiB."""
    return count <= 120 and size <= 256 << 10
