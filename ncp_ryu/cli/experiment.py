"""`ncp experiment`: a simulator's trace, replayed in Mininet through the real controller."""

from __future__ import annotations

import sys
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryFile

import click

from ncp_ryu.cli import output
from ncp_ryu.cli.network_options import load_network, network_options
from ncp_ryu.cli.study_options import Several, algorithm_name, make_room_option
from ncp_ryu.errors import GET_STUDY
from ncp_ryu.experiment import faults, plots, results
from ncp_ryu.experiment.plan import Algorithm, Plan
from ncp_ryu.experiment.replay import Replay
from ncp_ryu.experiment.results import Json
from ncp_ryu.lab import isolation, machine
from ncp_ryu.model import units
from ncp_ryu.study.reports import writing
from ncp_ryu.study.requests import read

_COLUMNS = {  # figure: its heading, and the factor to its unit
    "acceptance": ("%", 100),
    "setup_ms": ("SET-UP ms", 1),
    "offered_mbps": ("OFFERED Mb/s", 1),
    "throughput_mbps": ("DELIVERED Mb/s", 1),
    "rtt_ms": ("RTT ms", 1),
    "loss": ("LOSS %", 100),
    "behind_s": ("BEHIND s", 1),
}


def _positive(millionths: int) -> float:
    if not millionths:
        raise ValueError("must be more than 0")
    return units.plain(millionths)


@click.command("experiment")
@click.argument("network")
@click.argument("requests")
@click.option(
    "--algorithm",
    "--algorithms",
    "names",
    type=Several(click.types.FuncParamType(algorithm_name)),
    multiple=True,
    callback=Several.flat,
    metavar="A,B",
    help="A run for each name or .py file.  [default: one, with each request's own or mini]",
)
@make_room_option
@click.option("--faults", "fault_file", metavar="FILE", help="What breaks, and when.")
@click.option(
    "--speed",
    type=lambda text: _positive(units.amount(text)),
    default="1",
    show_default=True,
    metavar="X",
    help="Play the trace this many times as fast.",
)
@click.option(
    "--traffic",
    type=lambda text: _positive(units.bandwidth(text)),
    default="10",
    show_default=True,
    metavar="MBPS",
    help="The most to offer to all chains together.",
)
@click.option(
    "--hold",
    type=lambda text: units.plain(units.amount(text)),
    default="2",
    show_default=True,
    metavar="SECONDS",
    help="How long to go on measuring chains that stay after the last event.",
)
@click.option(
    "-o",
    "--output",
    "folder",
    type=click.Path(file_okay=False, path_type=Path),
    default="experiment",
    show_default=True,
    help="The folder for CSV and plots.",
)
@click.option("--userspace", is_flag=True, help="Leave the kernel's Open vSwitch module unused.")
@network_options
@output.json_option
def command(
    network: str,
    requests: str,
    names: list[str],
    make_room: bool,
    fault_file: str | None,
    speed: float,
    traffic: float,
    hold: float,
    folder: Path,
    userspace: bool,
    as_json: bool,
    **defaults: object,
) -> None:
    """Replay REQUESTS on NETWORK in Mininet, with traffic on each chain, and measure it.

    The files are those of `ncp simulate`. Ctrl-C keeps what has been measured.

    \b
    Example:
      ncp workload ring --requests 40 --load 1.2 -o trace.jsonl
      sudo ncp experiment ring trace.jsonl --algorithm mini,joint --speed 100
    """
    graph = load_network(network, **defaults)
    arrivals = read(requests, [node.id for node in graph.nodes])
    if make_room:
        arrivals = [each._replace(make_room=each.make_room is not False) for each in arrivals]
    plan = Plan(graph, arrivals, faults.read(fault_file, graph) if fault_file else [], traffic)
    chosen = [Algorithm.find(name, arrivals) for name in names] or [Algorithm.find(None, arrivals)]
    length = (plan.events[-1].time - plan.events[0].time) / units.ONE / speed
    if length + hold > 7 * 86400:
        raise click.UsageError("a run would last over a week; raise --speed, or lower --hold")
    notes = list(plan.notes())
    if names and any(each.algorithm for each in arrivals):
        notes.append("--algorithm overrides the algorithms that requests name.")
    if not (can_plot := bool(find_spec("matplotlib"))):
        notes.append(f"There are no plots without the extra `study`: {GET_STUDY}")
    for note in notes:
        click.echo(f"Note: {output.printable(note)}", err=True)
    machine.require()
    with writing(folder / "summary.csv"):
        TemporaryFile(dir=folder).close()  # fail now, and not when the work is done
    isolation.isolate()

    reports: list[Json] = []
    try:
        for algorithm in chosen:
            label = output.printable(algorithm.label)
            click.echo(f"Starting a lab for {label}; the trace takes {length:,.0f} s.", err=True)
            bar = click.progressbar(length=len(plan.events), label="Replaying", file=sys.stderr)
            with plan.lab(algorithm, userspace) as lab, bar:
                replay = Replay(lab, plan, algorithm)
                try:
                    replay.play(speed, hold, bar.update)
                finally:
                    if replay.run.outcomes:
                        reports.append(results.report(replay.run, plan))
                        results.write(folder, reports)
    finally:
        if reports:
            _show(reports, notes, as_json)
            if can_plot:
                plots.draw(folder, reports)
            click.echo(f"Results are in {output.printable(str(folder))}", err=True)


def _show(reports: list[Json], notes: list[str], as_json: bool) -> None:
    for report in reports:
        # Unlike a full network, these say that something is broken.
        broken = ("invalid", "busy", "switch_error", "function_error", "unknown_endpoint")
        if chain := next((x for x in report["chains"] if x["reason"] in broken), None):
            warning = f"{report['algorithm']}: request {chain['name']}: {chain['message']}"
            click.echo(f"Warning: {output.printable(warning)}", err=True)
    conditions = results.conditions(reports[0])
    if as_json:
        output.echo_json({"notes": conditions + notes, "runs": reports})
        return
    rows = [
        (
            each["algorithm"] + ("" if each["complete"] else " (unfinished)"),
            f"{each['accepted']} of {each['requests']}",
            *(
                each[key] and float(f"{factor * each[key]:.3g}")
                for key, (_, factor) in _COLUMNS.items()
            ),
        )
        for each in reports
    ]
    headings = ["ALGORITHM", "ACCEPTED", *(heading for heading, _ in _COLUMNS.values())]
    click.echo("\n".join([output.table(headings, rows), "", *conditions]))
