"""The command behind scripts/soak."""

from __future__ import annotations

import secrets
import sys
import time

import click

from ncp_ryu.errors import NcpError
from scripts.soaking.run import new_lab, soak


@click.command()
@click.option("--faults", type=click.IntRange(1), default=200, show_default=True)
@click.option("--seed", type=int, help="Seeds the choice of faults. Default: a new one.")
@click.option("--standby", is_flag=True, help="Run three controllers on etcd, and fail those too.")
@click.option("--logs", is_flag=True, help="Print the controller's and agents' logs at the end.")
def main(faults: int, seed: int | None, standby: bool, logs: bool) -> None:
    """Cause random faults under traffic in Mininet. Exits with 1 if a promise was broken."""
    seed = secrets.randbelow(10**6) if seed is None else seed
    began = time.monotonic()

    def tell(news: str) -> None:
        click.echo(f"{time.strftime('%T')} {news}", err=True)

    tell(f"seed {seed}")
    try:
        with new_lab(2 * standby) as lab:
            try:
                report = soak(lab, faults, seed, tell)
            finally:
                for daemon in (*lab.controllers, *lab.agents.values()) if logs else ():
                    click.echo(f"--- {daemon.name}\n{daemon.log()}", err=True)
    except NcpError as error:
        raise click.ClickException(str(error)) from None
    seconds = time.monotonic() - began
    click.echo(f"{faults} faults of {len(report.faults)} kinds in {seconds:.0f} s, seed {seed}")
    click.echo(f"chains moved: {report.moves}")
    click.echo(f"packets: {report.sent} sent, {report.delivered} delivered")
    click.echo(f"packets that skipped a function: {report.skipped}")
    findings = {"chains lost": report.lost, "leaks": report.leaks, "tracebacks": report.tracebacks}
    if standby:
        click.echo(f"witnessed: {report.witnessed}; {report.detours} detours with no leader")
        findings.update({"overbooked": report.overbooked, "second writers": report.second_writers})
    for title, found in findings.items():
        click.echo("\n  ".join([f"{title}: {len(found)}", *found]))
    sys.exit(not report.ok)


if __name__ == "__main__":
    main(prog_name="scripts/soak")
