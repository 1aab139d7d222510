"""Flags that the commands of the study share."""

from __future__ import annotations

import math
from typing import Any

import click

from ncp_ryu.placement.algorithms import Options
from ncp_ryu.study.workloads import KINDS, MAX_REQUESTS


class _Positive(click.FloatRange):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if math.isnan(number):
            self.fail(f"{value} is not a number.", param, ctx)
        return number


class Several(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    """Values with commas between them. `flat` joins those of a flag given more than once."""

    name = "list"

    def __init__(self, each: Any) -> None:
        self._each = each

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return [self._each.convert(word.strip(), param, ctx) for word in value.split(",")]

    @staticmethod
    def flat(_: click.Context, __: click.Parameter, lists: Any) -> list[Any]:
        return list(dict.fromkeys(value for values in lists for value in values))


def algorithm_name(text: str) -> str:
    """A name in any letter case, or a path as it is."""
    return text if text.endswith(".py") else text.strip().lower()


LOAD = _Positive(0, 1000, min_open=True)
SEED = click.IntRange(0, 2**31 - 1)

seed_option = click.option(
    "--seed", type=SEED, default=0, show_default=True, metavar="N", help="Same seed, same result."
)
kind_option = click.option(
    "--kind",
    type=click.Choice(list(KINDS), case_sensitive=False),
    default="uniform",
    show_default=True,
    help="Random chains, or a mix of VoIP, video, gaming and augmented reality.",
)
requests_option = click.option(
    "--requests",
    type=click.IntRange(1, MAX_REQUESTS),
    default=1000,
    show_default=True,
    metavar="N",
    help="Requests in a trace.",
)
WARM_UP = _Positive(0, 1e9)
make_room_option = click.option(
    "--make-room", is_flag=True, help="Before refusing a request, try to move other chains."
)
time_limit_option = click.option(
    "--time-limit",
    type=_Positive(0, 1e6, min_open=True),
    default=Options().time_limit,
    show_default=True,
    metavar="SECONDS",
    help="For each decision of exact and ga.",
)
