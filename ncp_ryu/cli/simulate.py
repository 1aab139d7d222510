"""`ncp simulate`: placement alone, on a network file and a file of requests."""

from __future__ import annotations

import json
from typing import Any

import click

from ncp_ryu.cli import output
from ncp_ryu.cli.network_options import load_network, network_options
from ncp_ryu.cli.study_options import (
    WARM_UP,
    algorithm_name,
    make_room_option,
    seed_option,
    time_limit_option,
)
from ncp_ryu.errors import NcpError
from ncp_ryu.model.units import amount
from ncp_ryu.placement.algorithms import Options
from ncp_ryu.study.requests import Arrival, read
from ncp_ryu.study.results import Result
from ncp_ryu.study.simulator import simulate
from ncp_ryu.study.workloads import too_short


@click.command("simulate")
@click.argument("network")
@click.argument("requests")
@click.option(
    "--algorithm",
    type=algorithm_name,
    metavar="NAME",
    help="A built-in algorithm, a plug-in or its .py file.  [default: each request's, or mini]",
)
@click.option("--batch", is_flag=True, help="Place all requests together, or none.")
@make_room_option
@click.option(
    "--warm-up",
    type=WARM_UP,
    default=0,
    metavar="SECONDS",
    help="Leave the trace's first seconds out of the figures.",
)
@seed_option
@time_limit_option
@network_options
@output.json_option
def command(
    network: str,
    requests: str,
    algorithm: str | None,
    batch: bool,
    make_room: bool,
    warm_up: float,
    seed: int,
    time_limit: float,
    as_json: bool,
    **defaults: object,
) -> None:
    """Place REQUESTS on NETWORK as they come and go, with no switches and no root.

    REQUESTS is JSON Lines, a JSON or YAML list, or CSV; - is standard input.

    \b
    Example:
      ncp workload mesh | ncp simulate mesh - --algorithm joint
    """
    if batch and make_room:
        raise click.UsageError("a batch is placed all at once, so --make-room has nothing to move")
    ledger = load_network(network, **defaults).ledger()
    arrivals = read(requests, ledger.outgoing)
    _note_overrides(arrivals, algorithm, batch)
    result = simulate(
        ledger,
        arrivals,
        algorithm,
        Options(seed, time_limit, make_room),
        batch=batch,
        warm_up=amount(warm_up),
    )
    if warning := too_short(arrivals, amount(warm_up)) if warm_up else None:
        click.echo(f"Warning: {warning}", err=True)
    if as_json:
        _print_json(result)
    else:
        click.echo(_text(result))
    if fault := result.fault():
        raise NcpError(fault)


def _note_overrides(arrivals: list[Arrival], algorithm: str | None, batch: bool) -> None:
    others = [each for each in arrivals if each.algorithm not in (None, algorithm)]
    if algorithm and others:
        note = (
            f"--algorithm {algorithm} overrides the algorithm of {len(others):,} of the requests, "
            f"such as {others[0].algorithm} for {others[0].name}"
        )
        click.echo(f"Note: {output.printable(note)}", err=True)
    if batch and any(each.time or each.duration is not None for each in arrivals):
        click.echo("Note: in a batch, arrival and duration play no part", err=True)


def _print_json(result: Result) -> None:
    """A chain a line, as each is made: a long trace's report is far larger than its results."""
    print(json.dumps(result.figures(), indent=2).removesuffix("\n}") + ",")
    print(f'  "seconds_each": {json.dumps(result.seconds_each())},\n  "chains": [', end="")
    for number, chain in enumerate(result.chains()):
        print("," if number else "", json.dumps(chain), sep="\n    ", end="")
    print("\n  ]\n}")


def _text(result: Result) -> str:
    figures: dict[str, Any] = result.figures()

    def share(part: str, whole: str, unit: str = "") -> str:
        percent = f" ({figures[part] / figures[whole]:.1%})" if figures[whole] else ""
        return f"{figures[part]:,} of {figures[whole]:,}{unit}{percent}"

    def mean(name: str, unit: str = "") -> str:
        return "-" if figures[name] is None else f"{figures[name]:,.2f}{unit}"

    each = 1000 * (figures["seconds_per_request"] or 0)
    lines = {
        "algorithm": output.printable(result.algorithm),
        "accepted": share("accepted", "requests"),
        "accepted cpu": share("accepted_cpu", "offered_cpu"),
        "accepted traffic": share("accepted_bandwidth", "offered_bandwidth", " Mb/s"),
        "links a chain": f"{figures['links_per_chain']:.2f}" if figures["accepted"] else "-",
        "objective": f"{figures['objective']:,}",
        "hosts in use": share("hosts_in_use", "hosts"),
        "bandwidth used": f"{figures['bandwidth_used']:,} Mb/s, summed over links",
        "mean cpu used": mean("mean_cpu_used"),
        "mean bandwidth": mean("mean_bandwidth_used", " Mb/s"),
        "mean objective": mean("mean_objective"),
        "mean delay": mean("mean_delay", " ms"),
        "revenue to cost": mean("revenue_to_cost"),
        "decision time": f"{figures['seconds']:.3f} s, {each:.3f} ms a request",
    }
    if "moves" in figures:
        lines["moves"] = f"{figures['moves']:,}"
    if "optimal" in figures:
        lines["optimal"] = "proved" if figures["optimal"] else "not proved within the time limit"
    text = "\n".join(f"{name:18}{value}" for name, value in lines.items())
    if not figures["reasons"]:
        return text
    first = {outcome.reason: outcome for outcome in reversed(result.outcomes)}
    rows = [
        (reason, count, first[reason].request.name, first[reason].message)
        for reason, count in figures["reasons"].items()
    ]
    return text + "\n\n" + output.table(["REFUSED", "COUNT", "FIRST", "WHY"], rows)
