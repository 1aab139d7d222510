"""Plans the moves that empty a host. See docs/moving.md."""

from __future__ import annotations

from collections.abc import Mapping

from ncp_ryu.model.ledger import Ledger
from ncp_ryu.placement.moves import Move, Plan, Resident
from ncp_ryu.placement.room import make_room


def drain(
    ledger: Ledger, residents: Mapping[str, Resident], host: str
) -> tuple[list[Move], list[str]]:
    """The moves, and the chains for which no place is found. The ledger is left as it was.

    The host must be among the `barred` of all residents, and none may have it pinned. Functions on
    other hosts stay if they can, and other chains make room if they must.
    """
    holders, stuck = ledger.holders(ledger.hosts[host]), []
    with Plan(ledger, residents) as plan:
        for name in sorted(holders.keys() & residents.keys(), key=lambda n: (-holders[n], n)):
            if host in ledger.held(name).cpu and not _move_off(plan, name, host):
                stuck.append(name)
    return plan.moves, stuck


def _move_off(plan: Plan, name: str, host: str) -> bool:
    resident = plan.resident(name)
    assert resident
    elsewhere = {at for at, each in enumerate(resident.placement.hosts) if each != host}
    for staying in dict.fromkeys((frozenset(elsewhere), resident.pinned)):
        kept = plan.hosts(resident, staying)
        if placement := make_room(plan, name, resident.demand, kept, resident.barred):
            plan.move(name, placement)
            return True
    return False
