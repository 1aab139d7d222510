"""Link speeds as the Topology Zoo gives them: in numbers, or in the words of a map's legend."""

from __future__ import annotations

import re
from contextlib import suppress
from decimal import Decimal

from ncp_ryu.errors import brief
from ncp_ryu.model import units
from ncp_ryu.study.networks.records import Record

_TEXTS = ("LinkLabel", "LinkType", "LinkNote", "label")
_SCALE = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_OC1 = 51_840_000
_CARRIERS = {
    "ds0": 64_000,
    "t1": 1_544_000,
    "ds1": 1_544_000,
    "e1": 2_048_000,
    "e3": 34_368_000,
    "t3": 44_736_000,
    "ds3": 44_736_000,
    "fastethernet": 10**8,
    "fe": 10**8,
    "gigabitethernet": 10**9,
    "gige": 10**9,
    "gbe": 10**9,
    "ge": 10**9,
}
_NUMBER = r"[0-9]{1,6}(?:[.,][0-9]{1,6})?"
_SPEED = re.compile(
    rf"""(?<![a-z0-9.,]) (?: (?P<times>[0-9]{{1,3}}) \s*[x*\u00d7]\s* )? (?:
        (?P<sonet>oc|sts|stm) [-\s]? (?P<level>[0-9]{{1,4}}) c?
      | (?P<others>(?:{_NUMBER} \s*(?:-|\u2013|/|to|or)\s*)*) (?P<number>{_NUMBER}) [-\s]*
        (?P<prefix>[kmgt]) (?:ilo|ega|iga?)? (?P<unit>b(?:its?|yte)?(?:ps|/s(?:ec)?|s)?)?
        (?:\s?e(?:thernet)?)?
      | (?P<carrier>(?:ds|t|e)-?[013] | fast\s?ethernet | gigabit\s?ethernet | gige | gbe | [fg]e)
    ) (?: \s*[x*\u00d7]\s* (?P<again>[0-9]{{1,3}}) )? (?![a-z0-9])""",
    re.IGNORECASE | re.VERBOSE | re.ASCII,
)
_VAGUE = re.compile(
    r"\b[0-9]|[<>~+?\u2264\u2265]|\b(up to|under|over|less|more|below|above|multiple|n\s?x)",
    re.IGNORECASE,
)


def of_zoo_link(link: Record) -> tuple[int | None, str]:
    """A link's speed in bit/s, if it tells one, and a note on how that was found."""
    texts = [(key, text) for key in _TEXTS if (text := link.get(key, str))]
    told = [(key, text, *found) for key, text in texts if (found := in_text(text))]
    speed, origin = _in_numbers(link)
    if speed:
        note = f"Bandwidth is read from {origin}"
        for key, text, other, sure in told[:1]:
            if not sure or abs(other - speed) > speed / 10:
                note += f" as {units.plain(speed)} Mb/s, though {key} says {brief(text)}"
        return speed, note
    for key, text, speed, sure in told[:1]:
        doubt = "" if sure else "is ambiguous, and "
        return speed, f"{key} {brief(text)} {doubt}is read as {units.plain(speed)} Mb/s"
    if origin:
        return None, f"{origin} gives no speed that can be used"
    return None, f"No speed is found in {' or '.join(key for key, _ in texts)}" if texts else ""


def in_text(text: str) -> tuple[int, bool] | None:
    """The lowest speed that `text` names, in bit/s, and whether it can mean nothing else."""
    text = text[:200]
    speeds, sure = [], not _VAGUE.search(_SPEED.sub(" ", text))
    for found in _SPEED.finditer(text):
        if found["sonet"]:
            each = [int(found["level"]) * _OC1 * (3 if found["sonet"].lower() == "stm" else 1)]
        elif found["carrier"]:
            each = [_CARRIERS.get(re.sub(r"[-\s]", "", found["carrier"].lower()), 0)]
        else:
            numbers = [*re.findall(_NUMBER, found["others"]), found["number"]]
            each = [round(_decimal(n) * _SCALE[found["prefix"].lower()]) for n in numbers]
            # Legends write GB/s for bits, and a comma for either thousands or decimals.
            sure &= "," not in found[0] and found["unit"] not in ("B", "B/s", "Bps", "Byte")
        times = int(found["times"] or 1) * int(found["again"] or 1)
        speeds += [times * one for one in each if 0 < times * one <= units.LARGEST * units.ONE]
    if not speeds:
        return None
    return min(speeds), sure and max(speeds) <= 1.1 * min(speeds)  # "STM-16 (2.5 Gb/s)" is one


def _in_numbers(link: Record) -> tuple[int | None, str]:
    raw, number, unit = (link.get(f"LinkSpeed{end}", str) for end in ("Raw", "", "Units"))
    with suppress(ValueError):
        if speed := units.bandwidth(f"{raw} bps"):
            return speed, "LinkSpeedRaw"
    if number and (found := in_text(f"{number} {unit or ''}")) and found[1]:
        return found[0], "LinkSpeed and LinkSpeedUnits"
    return None, "LinkSpeedRaw" if raw else "LinkSpeed" if number else ""


def _decimal(number: str) -> Decimal:
    return Decimal(re.sub(r",(?=[0-9]{3}$)", "", number).replace(",", "."))
