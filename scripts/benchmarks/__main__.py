"""The command behind scripts/benchmark."""

from __future__ import annotations

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import click

from ncp_ryu.cli.output import echo_json, table
from ncp_ryu.errors import NcpError
from scripts.benchmarks import BENCHMARKS, measure
from scripts.benchmarks.rows import HEADERS


@click.command(epilog="\b\n" + "\n".join(f"{name}: {job}" for name, job in BENCHMARKS.items()))
@click.argument("names", nargs=-1, type=click.Choice(list(BENCHMARKS)), metavar="[NAME]...")
@click.option("--trials", type=click.IntRange(1), default=9, show_default=True)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def main(names: tuple[str, ...], trials: int, as_json: bool) -> None:
    """Run the named benchmarks, or all. Exits with 1 if a target is missed."""
    results = {}
    for name in names or BENCHMARKS:
        click.echo(f"{name}: {BENCHMARKS[name]}", err=True)
        # A process each, so that none inherits another's namespaces, threads or memory.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            try:
                results[name] = process.submit(measure, name, trials).result()
            except NcpError as error:
                raise click.ClickException(f"{name}: {error}") from None
        if not as_json:
            click.echo(table(HEADERS, [row.cells() for row in results[name]]))
    if as_json:
        echo_json(
            {
                name: [{**row._asdict(), "met": row.met} for row in rows]
                for name, rows in results.items()
            }
        )
    sys.exit(any(row.met is False for rows in results.values() for row in rows))


if __name__ == "__main__":
    main(prog_name="scripts/benchmark")
