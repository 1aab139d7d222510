"""What the controller says about one instance."""

from __future__ import annotations

from typing import Any, NamedTuple

from ncp_ryu.errors import InputError, brief
from ncp_ryu.model import units
from ncp_ryu.model.labels import MAX_WAYPOINT


class Spec(NamedTuple):
    id: int
    chain: str
    type: str
    params: dict[str, Any]
    lanes: list[list[int]]
    """For each of the two lanes, the previous waypoint and the next."""
    cpu: float | None = None

    @classmethod
    def parse(cls, data: dict[str, Any]) -> Spec:
        chain, kind, params = data.get("chain", ""), data.get("type"), data.get("params") or {}
        if not (isinstance(chain, str) and isinstance(kind, str) and isinstance(params, dict)):
            raise InputError("an instance's chain and type must be text, and its params an object")
        lanes = [[waypoint(end) for end in _pair(lane)] for lane in _pair(data.get("lanes"))]
        try:
            cpu = None if data.get("cpu") is None else units.plain(units.amount(data["cpu"]))
        except ValueError as error:
            raise InputError(f"an instance's cpu {error}") from None
        return cls(waypoint(data.get("id")), chain, kind, params, lanes, cpu)


def waypoint(value: object) -> int:
    return whole(value, MAX_WAYPOINT, "a waypoint number")


def whole(value: object, most: int, what: str) -> int:
    if isinstance(value, bool) or not isinstance(value, int) or not 0 <= value <= most:
        raise InputError(f"{what} must be a whole number from 0 to {most}, not {brief(value)}")
    return value


def _pair(value: object) -> list[object]:
    if not isinstance(value, list) or len(value) != 2:
        raise InputError(f"lanes must be two pairs of waypoint numbers; found {brief(value)}")
    return value
