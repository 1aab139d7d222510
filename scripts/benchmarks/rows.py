"""What a benchmark reports."""

from __future__ import annotations

from typing import NamedTuple


class Row(NamedTuple):
    """`measured`, `baseline` and `target` are in `unit`. The target is a ceiling, or a floor."""

    what: str
    measured: float
    unit: str
    target: float | None = None
    baseline: float | None = None
    floor: bool = False
    note: str = ""

    @property
    def met(self) -> bool | None:
        if self.target is None:
            return None
        return self.measured >= self.target if self.floor else self.measured <= self.target

    def cells(self) -> list[str]:
        def amount(value: float | None, sign: str = "") -> str:
            return "-" if value is None else f"{sign}{value:,g} {self.unit}"

        target = amount(self.target, ">= " if self.floor else "<= ")
        met = {True: "yes", False: "NO", None: "-"}[self.met]
        return [self.what, amount(self.measured), amount(self.baseline), target, met, self.note]


HEADERS = ["WHAT", "MEASURED", "BASELINE", "TARGET", "MET", "NOTE"]
