"""Exact amounts.

Inside the program every amount is a whole number of millionths of the unit that users see: cpu,
Mb/s (so bit/s) and ms (so ns). Sums and differences are then exact however long the run.
"""

from __future__ import annotations

import re
from decimal import Decimal, InvalidOperation
from functools import lru_cache

from ncp_ryu.errors import brief

ONE = 1_000_000
LARGEST = 10**12

_RATE = re.compile(r"\s*(.*?)\s*([kmgt]?)(bps|b/s|bits?/s|bit)\s*", re.IGNORECASE)
_MEGA: dict[str, Decimal | int] = {
    "": Decimal("1e-6"),
    "k": Decimal("1e-3"),
    "m": 1,
    "g": 10**3,
    "t": 10**6,
}
_MS: dict[str, Decimal | int] = {
    "h": 3_600_000,
    "min": 60_000,
    "s": 1000,
    "ms": 1,
    **dict.fromkeys(("us", "\u00b5s", "\u03bcs"), Decimal("1e-3")),
    "ns": Decimal("1e-6"),
}
_TIME = re.compile(rf"(.{{1,40}}?)\s*({'|'.join(_MS)})", re.IGNORECASE)


class Typed(float):
    """A number from a file, with the way it was typed there, for `1.10` may be a name."""

    text: str


def typed(text: str) -> float:
    if repr(number := float(text)) == text:
        return number
    unusual = Typed(number)
    unusual.text = text
    return unusual


def as_typed(value: object) -> str:
    return value.text if isinstance(value, Typed) else str(value)


def whole(value: object) -> object:
    """8080.0 as 8080, since spreadsheets and pandas write whole numbers so. All else stays."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def amount(value: object, scale: Decimal | int = 1) -> int:
    """A number that is not negative, in millionths. Raises ValueError with the cause."""
    if isinstance(value, bool) or not isinstance(value, (int, float, str)):
        raise ValueError(f"must be a number, not {brief(value)}")
    return _millionths(value, scale)


@lru_cache(maxsize=1024, typed=True)
def _millionths(value: float | str, scale: Decimal | int) -> int:
    try:
        number = Decimal(repr(value) if isinstance(value, float) else value)
    except InvalidOperation:
        raise ValueError(f"must be a number, not {brief(value)}") from None
    if not number.is_finite() or not 0 <= number <= Decimal(LARGEST) / scale:
        raise ValueError(f"must be between 0 and {LARGEST:.0e}, not {brief(value)}")
    return round(number * scale * ONE)


def bandwidth(value: object) -> int:
    """A number of Mb/s, or a text with a unit such as `64kbps` or `1.5 Gb/s`, in bit/s."""
    if not isinstance(value, str):
        return amount(value)
    found = _RATE.fullmatch(value[:100])
    try:
        if not found:
            return amount(value)
        if found[3] not in ("B/s", "Bps"):  # those are bytes
            return amount(found[1], _MEGA[found[2].lower()])
    except ValueError:
        pass
    raise ValueError(f"must be a number of Mb/s or a bit rate such as '64kbps', not {brief(value)}")


def milliseconds(value: object) -> float:
    """A number of ms, or a time as Mininet takes it: `2ms`, `500us`."""
    if isinstance(value, str) and (found := _TIME.fullmatch(value.strip()[:50])):
        return plain(amount(found[1], _MS[found[2].lower()]))
    return plain(amount(value))


def plain(millionths: int, one: int = ONE) -> int | float:
    """An amount as users write it: 3, not 3.0."""
    units, rest = divmod(millionths, one)
    return millionths / one if rest else units
