"""The five plots of an experiment, each with a line for every algorithm."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any

from ncp_ryu.experiment.results import Json, conditions
from ncp_ryu.placement.algorithms import BUILT_IN
from ncp_ryu.study.reports import figure, style


def _acceptance(axes: Any, report: Json, **line: Any) -> None:
    chains = sorted(report["chains"], key=lambda chain: chain["time_s"])
    counts = accumulate(chain["accepted"] for chain in chains)
    shares = [100 * count / number for number, count in enumerate(counts, 1)]
    axes.plot(range(1, len(shares) + 1), shares, markevery=[-1], **line)
    axes.set_ylim(0, 104)
    axes.locator_params(axis="x", integer=True)


def _distribution(key: str, axes: Any, report: Json, **line: Any) -> None:
    values = sorted(x[key] for x in report["chains"] if x["accepted"] and x[key] is not None)
    shares = [100 * rank / len(values) for rank in range(1, len(values) + 1)]
    if values:
        axes.step([values[0], *values], [0, *shares], where="post", markevery=[-1], **line)
    axes.update_datalim([(0, 0)])
    axes.set_ylim(0, 104)


def _over_time(key: str, factor: int, axes: Any, report: Json, **line: Any) -> None:
    steps = report["timeline"][:-1] or report["timeline"]  # the last step is not a whole one
    times = [step["time_s"] for step in steps]
    values = [math.nan if step[key] is None else factor * step[key] for step in steps]
    axes.plot(times, values, markevery=[-1], **line)
    axes.update_datalim([(0, 0)] + [(0, 1)] * (key == "loss"))
    colour = line["color"]
    if key == "throughput_mbps":
        offered = [step["offered_mbps"] for step in steps]
        axes.plot(times, offered, "--", color=colour, lw=0.9, label=f"offered to {line['label']}")
        axes.update_datalim([(0, 1.5 * max(offered))])  # room for the legend
    for fault in report["faults"]:
        axes.axvline(fault["time_s"], color=colour, ls=":", lw=0.8)


_SHARE = "accepted chains at or below (%)"
PLOTS: dict[str, tuple[str, str, Any]] = {
    "acceptance": ("requests so far", "accepted (%)", _acceptance),
    "setup": ("set-up time (ms)", _SHARE, partial(_distribution, "setup_ms")),
    "throughput": ("time (s)", "delivered (Mb/s)", partial(_over_time, "throughput_mbps", 1)),
    "rtt": ("a chain's median round-trip time (ms)", _SHARE, partial(_distribution, "rtt_ms")),
    "loss": ("time (s)", "traffic lost (%)", partial(_over_time, "loss", 100)),
}


def draw(folder: Path, reports: Sequence[Json]) -> None:
    for name, (x_label, y_label, plot) in PLOTS.items():
        if x_label == "time (s)" and reports[0]["faults"]:
            x_label += "; dotted lines mark faults and their ends"
        with figure(folder / f"{name}.png", x_label, y_label) as axes:
            axes.set_title("\n".join(conditions(reports[0])), loc="left", size=8, color="#555555")
            spare = 0
            for report in reports:
                label = report["algorithm"]
                colour, marker = style(label, spare)
                spare += label not in BUILT_IN
                label += "" if report["complete"] else " (unfinished)"
                plot(axes, report, label=label, color=colour, marker=marker, ms=5)
