"""`ncp paper`: the paper's evaluation, run again."""

from __future__ import annotations

from pathlib import Path
from tempfile import TemporaryFile

import click

from ncp_ryu.cli import output
from ncp_ryu.study import paper, paper_cases, paper_figures, reports
from ncp_ryu.study.extras import require


@click.command("paper")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="paper",
    show_default=True,
    help="The folder for the images and CSV files.",
)
@click.option(
    "--trials",
    type=click.IntRange(2, 10_000),
    default=64,
    show_default=True,
    help="Random cases at each point of a figure.",
)
@click.option("--seed", default=0, show_default=True, help="Same seed, same cases and placements.")
@output.json_option
def command(out: Path, trials: int, seed: int, as_json: bool) -> None:
    """Redraw the paper's Figures 4 to 7, for every algorithm, a repack and the optimum.

    Writes each figure as PNG and CSV, with 95% confidence intervals. Needs the extra `study`.

    \b
    Example:
      ncp paper --out figures
    """
    for package in ("ortools", "matplotlib"):
        require(package)
    progress = require("tqdm").tqdm
    with reports.writing(out):  # fail now, not after the run
        out.mkdir(exist_ok=True)
        TemporaryFile(dir=out).close()
    cases = list(paper_cases.cases(trials, seed))
    done = list(progress(paper.run(cases, seed), total=len(cases), unit="case", mininterval=1))
    files = paper_figures.write(done, out)
    summary = paper.summary(done)
    if as_json:
        output.echo_json({"trials": trials, "seed": seed, **summary, "files": [*map(str, files)]})
        return
    headers = ["ALGORITHM", "ACCEPTED %", "BELOW OPTIMUM %", "AT OPTIMUM %", "MEAN ms"]
    click.echo(output.table(headers, [list(row.values()) for row in summary["algorithms"]]))
    click.echo(
        f"\n{summary['cases']} cases; objectives are compared on the {summary['compared']} that "
        f"all placed. exact left {summary['unproved'] or 'none'} unproved.\n"
        f"Wrote {len(files)} files to {output.printable(str(out))}."
    )
