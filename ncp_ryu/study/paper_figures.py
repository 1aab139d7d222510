"""The paper's Figures 4 to 7, as images and CSV."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ncp_ryu.study import paper, reports
from ncp_ryu.study.extras import require

_FIGURES = {
    "4": ("weight", ("objective", "gap", "accepted"), "objective against mean function weight"),
    "5": ("chains", ("objective", "gap", "accepted"), "objective against number of chains"),
    "6": ("chains", ("ms",), "running time"),
    "7": ("chains", ("accepted",), "acceptance"),
}
"""Number: the sweep, a measure for each panel, and the title."""
_NAMES = {"exact": "optimum (exact)", "repack": "mini, repacked"}
_LABELS = {
    "weight": "mean function weight",
    "chains": "number of chains",
    "objective": "objective (% of the empty network's)",
    "gap": "short of the optimum (points)",
    "accepted": "trials with all chains placed (%)",
    "ms": "processor time for all chains (ms)",
}


def write(trials: Sequence[paper.Trial], folder: Path) -> list[Path]:
    """Write the results of each trial, and each figure's numbers and image."""
    files = [folder / "paper-trials.csv"]
    reports.write_csv(
        files[0],
        [
            {"weight": case.weight, "chains": case.chains, "trial": case.trial, "algorithm": name}
            | result._asdict()
            for case, results in trials
            for name, result in results.items()
        ],
    )
    for number, (sweep, measures, title) in _FIGURES.items():
        rows = paper.points(trials, sweep)
        kept = ("weight", "chains", "algorithm", "trials", *measures)
        kept += ("compared",) if "objective" in measures else ()
        table, image = (folder / f"paper-figure{number}.{kind}" for kind in ("csv", "png"))
        reports.write_csv(
            table, [{k: v for k, v in row.items() if k.startswith(kept)} for row in rows]
        )
        _draw(image, f"Figure {number}: {title}", rows, sweep, measures)
        files += [table, image]
    return files


def _draw(
    path: Path, title: str, rows: list[dict[str, Any]], sweep: str, measures: Sequence[str]
) -> None:
    size = (11, 4) if measures[1:] else (6.4, 4)
    image = require("matplotlib.figure").Figure(figsize=size, layout="constrained")
    image.suptitle(f"{title} ({rows[0]['trials']} trials, 95% intervals)")
    for axes, measure in zip(image.subplots(1, len(measures), squeeze=False)[0], measures):
        _panel(axes, rows, sweep, measure)
    legend = image.axes[0].get_legend_handles_labels()
    image.legend(*legend, loc="outside lower center", ncols=3, frameon=False)
    with reports.writing(path):
        image.savefig(path, dpi=110, metadata={"Software": None})


def _panel(axes: Any, rows: list[dict[str, Any]], sweep: str, measure: str) -> None:
    for number, name in enumerate(paper.ALGORITHMS):
        own = [row for row in rows if row["algorithm"] == name]
        # Each line is moved a little to the side, so that equal ones do not hide each other.
        shift = (number - (len(paper.ALGORITHMS) - 1) / 2) * 0.05 * (own[1][sweep] - own[0][sweep])
        colour, marker = reports.style(name)
        axes.errorbar(
            [row[sweep] + shift for row in own],
            [row[measure] for row in own],
            [
                [abs(row[f"{measure}_{end}"] - row[measure]) for row in own]
                for end in ("low", "high")
            ],
            label=_NAMES.get(name, name),
            color=colour,
            marker=marker,
            markersize=4,
            linewidth=1.2,
            capsize=2,
        )
    ticks = {row[sweep]: str(row[sweep]) for row in rows}
    label = _LABELS[sweep]
    if measure in ("objective", "gap"):
        ticks = {row[sweep]: f"{row[sweep]}\n({row['compared']})" for row in rows}
        label += " (trials that all placed)"
    axes.set_xticks(list(ticks), list(ticks.values()))
    axes.set(xlabel=label, ylabel=_LABELS[measure], axisbelow=True)
    if measure == "ms":
        axes.set_yscale("log")
    elif measure != "gap":
        axes.set_ylim(0, 103)
    axes.grid(color="#e4e4e4")
    axes.spines[["top", "right"]].set_visible(False)
