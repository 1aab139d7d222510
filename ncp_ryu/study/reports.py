"""Results as files: CSV, and plots of means with their confidence intervals."""

from __future__ import annotations

import csv
import math
import statistics
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ncp_ryu.errors import InputError
from ncp_ryu.study.extras import require

Row = Mapping[str, Any]

# Okabe and Ito's colours, which colour-blind readers can tell apart, each with a marker.
_STYLES = {
    "mini": ("#0072B2", "o"),
    "joint": ("#D55E00", "s"),
    "ga": ("#009E73", "^"),
    "exact": ("#000000", "x"),
    "tight": ("#7B3294", "d"),
    "repack": ("#8C6D31", "+"),
}
_SPARE_STYLES = [("#CC79A7", "D"), ("#E69F00", "v"), ("#56B4E9", "P"), ("#777777", "*")]
_T = (12.706, 4.303, 3.182, 2.776, 2.571)
"""Student's t for 95%, from one degree of freedom up to where the series below is as good."""


def mean_and_interval(values: Iterable[float]) -> tuple[float, float]:
    """The mean, and half the width of its 95% confidence interval. Either is NaN if unknown."""
    sample = list(values)
    if len(sample) < 2:
        return (sample[0] if sample else math.nan), math.nan
    n, z = len(sample) - 1, 1.959964
    t = _T[n - 1] if n <= len(_T) else z + 2.3723 / n + 2.8225 / n**2 + 2.5558 / n**3 + 1.59 / n**4
    return statistics.fmean(sample), t * statistics.stdev(sample) / math.sqrt(len(sample))


@contextmanager
def writing(path: Path | str) -> Iterator[None]:
    """Make the folder of a file about to be written, and explain a failure to write it."""
    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


def write_csv(path: Path | str, rows: Sequence[Row]) -> None:
    """One column for each key of any row. None and NaN are left empty."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    with writing(path), open(path, "w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, columns))
        writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)


def _cell(value: object) -> object:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.10g}"
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value  # or a spreadsheet would run it as a formula
    return value


@contextmanager
def figure(path: Path | str, x_label: str, y_label: str, title: str = "") -> Iterator[Any]:
    """Matplotlib axes to draw on. The image is saved on leaving; no display is needed."""
    settings = {"text.parse_math": False}  # a $ in a user's text is a dollar
    image = require("matplotlib.figure").Figure(figsize=(6.4, 4), layout="constrained")
    axes = image.subplots()
    with require("matplotlib").rc_context(settings):
        for text in (axes.title, axes.xaxis.label, axes.yaxis.label):
            text.set_parse_math(False)
        axes.set(xlabel=x_label, ylabel=y_label, title=title, axisbelow=True)
        axes.grid(color="#e4e4e4")
        axes.spines[["top", "right"]].set_visible(False)
        yield axes
        if any(axes.get_legend_handles_labels()):
            axes.legend(frameon=False)
    with writing(path):
        image.savefig(path, dpi=130, metadata={"Software": None})


def style(algorithm: str, spare: int = 0) -> tuple[str, str]:
    """The colour and marker that an algorithm has in every figure. `spare` numbers plug-ins."""
    return _STYLES.get(algorithm) or _SPARE_STYLES[spare % len(_SPARE_STYLES)]


def plot_means(axes: Any, rows: Iterable[Row], x: str, y: str) -> None:
    """A line for each `algorithm` of the rows: at each `x` the mean of `y`, with its interval."""
    samples: dict[str, dict[float, list[float]]] = {}
    for row in rows:
        if row[y] is not None:
            samples.setdefault(row["algorithm"], {}).setdefault(row[x], []).append(row[y])
    spare = 0
    for algorithm, by_x in samples.items():
        colour, marker = style(algorithm, spare)
        spare += algorithm not in _STYLES
        xs = sorted(by_x)
        means, intervals = zip(*(mean_and_interval(by_x[at]) for at in xs))
        axes.errorbar(
            xs, means, intervals, label=algorithm, color=colour, marker=marker, ms=5, capsize=3
        )
