"""`ncp compare`: algorithms over loads and seeds, as a table, CSV and plots."""

from __future__ import annotations

import math
from itertools import groupby
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from ncp_ryu.cli import output
from ncp_ryu.cli.network_options import load_network, network_options
from ncp_ryu.cli.study_options import (
    LOAD,
    WARM_UP,
    Several,
    algorithm_name,
    kind_option,
    make_room_option,
    requests_option,
    seed_option,
    time_limit_option,
)
from ncp_ryu.model.units import amount
from ncp_ryu.placement.algorithms import Options
from ncp_ryu.study import reports
from ncp_ryu.study.compare import Trial, plugin_file, sweep
from ncp_ryu.study.extras import require
from ncp_ryu.study.luggage import Luggage
from ncp_ryu.study.networks.notes import some
from ncp_ryu.study.requests import Arrival, read
from ncp_ryu.study.workloads import MAX_REQUESTS, MEAN_STAY, STAYS_TO_FILL, too_short

_MEASURES = {  # figure: its heading in the table if any, its axis, and the factor to their unit
    "acceptance": ("ACCEPTED %", "requests accepted (%)", 100),
    "accepted_demand": ("CPU %", "offered cpu accepted (%)", 100),
    "links_per_chain": ("LINKS A CHAIN", "links a chain", 1),
    "revenue_to_cost": ("REVENUE/COST", "revenue to cost", 1),
    "mean_delay": ("DELAY ms", "mean delay of a chain (ms)", 1),
    "mean_cpu_used": ("", "cpu used, mean over time", 1),
    "mean_bandwidth_used": ("", "bandwidth used, mean over time (Mb/s)", 1),
    "mean_objective": ("", "objective, mean over time", 1),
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
    "--trace",
    "--traces",
    "traces",
    multiple=True,
    metavar="FILE",
    help="Your own requests, in place of generated ones. May be repeated.",
)
@click.option(
    "--warm-up",
    type=WARM_UP,
    metavar="SECONDS",
    help="Leave each trace's first seconds out of the figures.  [default: 300, or 0 with --trace]",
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
    traces: tuple[str, ...],
    warm_up: float | None,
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
    **defaults: object,
) -> None:
    """Run each algorithm on the same traces for NETWORK, at each load and seed.

    \b
    Example:
      ncp compare topohub:sndlib/germany50 --capacity 24 --bandwidth 200 --loads 0.4,0.7,1
    """
    if jobs and scheduler:
        raise click.UsageError("--jobs is for local processes, so it cannot go with --scheduler")
    source = click.get_current_context().get_parameter_source
    for flag in ("loads", "kind", "requests") if traces else ():
        if source(flag) != ParameterSource.DEFAULT:
            raise click.UsageError(
                f"--{flag} is for generated traces, so it cannot go with --trace"
            )
    progress_bar = require("tqdm").tqdm
    require("matplotlib")
    graph = load_network(network, **defaults)
    luggage = {name: _pack(name, bool(scheduler)) for name in algorithms}
    first = amount((0 if traces else STAYS_TO_FILL * MEAN_STAY) if warm_up is None else warm_up)
    own = [(path, read(path, [node.id for node in graph.nodes])) for path in dict.fromkeys(traces)]
    for path, arrivals in own:
        if warning := too_short(arrivals, first):
            click.echo(f"Warning: {output.printable(path)}: {warning}", err=True)
    with reports.writing(folder / "runs.csv"):
        (folder / "runs.csv").touch()  # fail now, and not when the work is done
    cases: list[tuple[float, tuple[str, list[Arrival]] | None]]
    cases = [(0, trace) for trace in own] or [(load, None) for load in sorted(loads)]
    trials = [
        Trial(
            graph,
            name,
            kind,
            requests,
            load,
            Options(each, time_limit, make_room),
            first,
            trace,
            luggage[name],
        )
        for load, trace in cases
        for name in algorithms
        for each in range(seed, seed + seeds)
    ]
    with progress_bar(total=len(trials), unit="run") as bar:
        runs = sweep(trials, scheduler=scheduler, jobs=jobs, progress=bar.update)
    by = "trace" if traces else "load"
    if any(run.get("warm_up_requests", 0) + requests >= MAX_REQUESTS for run in runs) and not own:
        warning = f"{MAX_REQUESTS:,} requests do not fill this network, so acceptance is too high"
        click.echo(f"Warning: {warning}", err=True)
    reports.write_csv(folder / "decisions.csv", _take_decisions(runs, by))
    summary = _summary(runs, by)
    title = f"{Path(network).name}{'' if traces else f', {kind}'}: mean and 95% interval"
    _save(folder, runs, summary, by, title)
    if as_json:
        output.echo_json({"summary": summary, "runs": runs})
    else:
        click.echo(_table(summary, by))
    click.echo(f"CSV and plots are in {folder}", err=True)


def _pack(algorithm: str, for_cluster: bool) -> Luggage | None:
    if not (file := plugin_file(algorithm)) or not for_cluster:
        return None
    luggage = Luggage.pack(file)
    if luggage.left_out:
        names = output.printable(some(luggage.left_out))
        click.echo(f"Warning: too much lies beside {file} to send all. Not sent: {names}", err=True)
    return luggage


def _take_decisions(runs: list[dict[str, Any]], by: str) -> list[dict[str, Any]]:
    """A row for each request of each run. The runs keep only their figures."""
    return [
        {"algorithm": run["algorithm"], by: run[by], "seed": run["seed"]}
        | {"request": name, "accepted": accepted, "seconds": seconds}
        for run in runs
        for name, accepted, seconds in run.pop("decisions")
    ]


def _summary(runs: list[dict[str, Any]], by: str) -> list[dict[str, Any]]:
    summary = []
    for (case, algorithm), group in groupby(runs, lambda run: (run[by], run["algorithm"])):
        alike = list(group)
        row = {"algorithm": algorithm, by: case, "seeds": len(alike)}
        for name in _MEASURES:
            both = reports.mean_and_interval(run[name] for run in alike if run[name] is not None)
            row[name], row[f"{name}_interval"] = (None if math.isnan(x) else x for x in both)
        summary.append(row)
    return summary


def _table(summary: list[dict[str, Any]], by: str) -> str:
    def cell(row: dict[str, Any], name: str) -> str:
        both = (row[name], row[f"{name}_interval"])
        return " +- ".join(f"{x * _MEASURES[name][2]:.2f}" for x in both if x is not None) or "-"

    shown = [name for name in _MEASURES if _MEASURES[name][0]]
    return output.table(
        [by.upper(), "ALGORITHM", *(_MEASURES[name][0] for name in shown)],
        [(row[by], row["algorithm"], *(cell(row, name) for name in shown)) for row in summary],
    )


def _save(
    folder: Path, runs: list[dict[str, Any]], summary: list[dict[str, Any]], by: str, title: str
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
    cases = list(dict.fromkeys(run[by] for run in runs))
    xs = dict(zip(cases, cases if by == "load" else range(len(cases))))
    for name, (_, axis, factor) in _MEASURES.items():
        points = [
            {**run, name: run[name] * factor, "x": xs[run[by]]}
            for run in runs
            if run[name] is not None
        ]
        with reports.figure(
            folder / f"{name}.png", "offered load" if by == "load" else "", axis, title
        ) as axes:
            reports.plot_means(axes, points, "x", name)
            if by == "trace":
                axes.set_xticks(range(len(cases)), [Path(x).name for x in cases], parse_math=False)
            means = [row[name] for row in summary if row[name]]
            if name == "seconds_per_request" and means and max(means) > 50 * min(means):
                axes.set_yscale("log")
