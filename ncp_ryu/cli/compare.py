"""`ncp compare`: algorithms over loads and seeds, as a table, CSV and plots."""

from __future__ import annotations

import math
from itertools import groupby
from pathlib import Path
from typing import Any

import click

from ncp_ryu.cli import output
from ncp_ryu.cli.network_options import load_network, network_options
from ncp_ryu.cli.study_options import (
    LOAD,
    Several,
    algorithm_name,
    kind_option,
    make_room_option,
    requests_option,
    seed_option,
    time_limit_option,
)
from ncp_ryu.placement.algorithms import Options
from ncp_ryu.study import reports
from ncp_ryu.study.compare import Trial, plugin_source, sweep
from ncp_ryu.study.extras import require

_MEASURES = {  # figure: its heading, its axis, and the factor to the unit of both
    "acceptance": ("ACCEPTED %", "requests accepted (%)", 100),
    "accepted_demand": ("CPU %", "offered cpu accepted (%)", 100),
    "links_per_chain": ("LINKS A CHAIN", "links a chain", 1),
    "seconds_per_request": ("ms A REQUEST", "decision time (ms a request)", 1000),
}


@click.command("compare")
@click.argument("network")
@click.option(
    "--algorithms",
    "--algorithm",
    type=Several(click.types.FuncParamType(algorithm_name)),
    multiple=True,
    callback=Several.flat,
    default=["mini,joint"],
    show_default=True,
    metavar="A,B",
    help="Names, or .py files of plug-ins.",
)
@click.option(
    "--loads",
    "--load",
    type=Several(LOAD),
    multiple=True,
    callback=Several.flat,
    default=["0.5,0.7,0.9,1.1"],
    show_default=True,
    metavar="X,Y",
    help="The cpu on offer, as shares of all capacity.",
)
@click.option(
    "--seeds",
    type=click.IntRange(1, 1000),
    default=5,
    show_default=True,
    metavar="N",
    help="How many traces at each load, with seeds from --seed up.",
)
@seed_option
@kind_option
@requests_option
@make_room_option
@time_limit_option
@click.option(
    "-o",
    "--output",
    "folder",
    type=click.Path(file_okay=False, path_type=Path),
    default="comparison",
    show_default=True,
    help="The folder for CSV and plots.",
)
@click.option(
    "--jobs", type=click.IntRange(1, 1024), metavar="N", help="Processes.  [default: one a core]"
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
@network_options
@output.json_option
def command(
    network: str,
    algorithms: list[str],
    loads: list[float],
    seeds: int,
    seed: int,
    kind: str,
    requests: int,
    make_room: bool,
    time_limit: float,
    folder: Path,
    jobs: int | None,
    scheduler: str | None,
    as_json: bool,
    **defaults: float | None,
) -> None:
    """Run each algorithm on the same traces for NETWORK, at each load and seed.

    \b
    Example:
      ncp compare topohub:sndlib/germany50 --capacity 24 --bandwidth 200 --loads 0.4,0.7,1
    """
    if jobs and scheduler:
        raise click.UsageError("--jobs is for local processes, so it cannot go with --scheduler")
    progress_bar = require("tqdm").tqdm
    require("matplotlib")
    graph = load_network(network, **defaults)
    sources = {name: plugin_source(name) for name in algorithms}
    with reports.writing(folder / "runs.csv"):
        (folder / "runs.csv").touch()  # fail now, and not when the work is done
    trials = [
        Trial(
            graph, name, kind, requests, load, Options(each, time_limit, make_room), sources[name]
        )
        for load in sorted(loads)
        for name in algorithms
        for each in range(seed, seed + seeds)
    ]
    with progress_bar(total=len(trials), unit="run") as bar:
        runs = sweep(trials, scheduler=scheduler, jobs=jobs, progress=bar.update)
    for name, fault in {run["algorithm"]: run["fault"] for run in runs if "fault" in run}.items():
        click.echo(f"Warning: {output.printable(f'{name}: {fault}')}", err=True)
    summary = _summary(runs)
    _save(folder, runs, summary, f"{Path(network).name}, {kind}: mean and 95% interval")
    if as_json:
        output.echo_json({"summary": summary, "runs": runs})
    else:
        click.echo(_table(summary))
    click.echo(f"CSV and plots are in {folder}", err=True)


def _summary(runs: list[dict[str, Any]]) -> list[dict[str, Any]]:
    summary = []
    for (load, algorithm), group in groupby(runs, lambda run: (run["load"], run["algorithm"])):
        alike = list(group)
        row = {"algorithm": algorithm, "load": load, "seeds": len(alike)}
        for name in _MEASURES:
            both = reports.mean_and_interval(run[name] for run in alike if run[name] is not None)
            row[name], row[f"{name}_interval"] = (None if math.isnan(x) else x for x in both)
        summary.append(row)
    return summary


def _table(summary: list[dict[str, Any]]) -> str:
    def cell(row: dict[str, Any], name: str) -> str:
        both = (row[name], row[f"{name}_interval"])
        return " +- ".join(f"{x * _MEASURES[name][2]:.2f}" for x in both if x is not None) or "-"

    return output.table(
        ["LOAD", "ALGORITHM", *(heading for heading, _, _ in _MEASURES.values())],
        [(row["load"], row["algorithm"], *(cell(row, m) for m in _MEASURES)) for row in summary],
    )


def _save(
    folder: Path, runs: list[dict[str, Any]], summary: list[dict[str, Any]], title: str
) -> None:
    reasons = sorted({reason for run in runs for reason in run["reasons"]})
    flat = [
        {
            **{key: value for key, value in run.items() if key != "reasons"},
            **{f"refused_{reason}": run["reasons"].get(reason, 0) for reason in reasons},
        }
        for run in runs
    ]
    reports.write_csv(folder / "runs.csv", flat)
    reports.write_csv(folder / "summary.csv", summary)
    for name, (_, axis, factor) in _MEASURES.items():
        points = [{**run, name: run[name] * factor} for run in runs if run[name] is not None]
        with reports.figure(folder / f"{name}.png", "offered load", axis, title) as axes:
            reports.plot_means(axes, points, "load", name)
            means = [row[name] for row in summary if row[name]]
            if name == "seconds_per_request" and means and max(means) > 50 * min(means):
                axes.set_yscale("log")
