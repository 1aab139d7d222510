import csv
import json
import math

import pytest
from click.testing import CliRunner

from ncp_ryu.cli import main
from ncp_ryu.model.units import ONE
from ncp_ryu.study import paper, paper_cases
from ncp_ryu.study.paper import Result, Trial


def read(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def test_cases_follow_the_seed_and_the_stated_ranges():
    cases = list(paper_cases.cases(8, seed=1))
    assert cases == list(paper_cases.cases(8, seed=1)) != list(paper_cases.cases(8, seed=2))
    assert len(cases) == 13 * 8
    assert set(paper_cases.cases(4, seed=1)) < set(cases)
    assert [host.free / ONE for host in paper_cases.network().hosts.values()] == [200, 0, 200, 300]
    for case in cases:
        assert len(case.demands) == case.chains
        for demand in case.demands:
            assert all(0.5 <= f.cpu / ONE / case.weight <= 1.5 for f in demand.functions)


def test_a_refusal_counts_against_acceptance_and_for_no_objective():
    def trial(number, **objectives):
        results = {
            name: Result(value, None if value else "no_capacity", None, 1)
            for name, value in objectives.items()
        }
        return Trial(paper_cases.Case(30, 4, number, ()), results)

    report = paper.summary(
        [
            trial(0, mini=90, ga=100, joint=50, exact=100, tight=95, repack=99),
            trial(1, mini=None, ga=1, joint=2, exact=9, tight=3, repack=None),
        ]
    )
    mini, ga, *_ = report["algorithms"]
    assert (report["cases"], report["compared"]) == (2, 1)
    assert (mini["accepted"], mini["below_optimum"], mini["at_optimum"]) == (50, 10, 0)
    assert (ga["accepted"], ga["below_optimum"], ga["at_optimum"]) == (100, 0, 100)


@pytest.mark.parametrize(
    ("successes", "trials", "expected"),
    [(5, 10, (50, 23.66, 76.34)), (0, 10, (0, 0, 27.75)), (64, 64, (100, 94.34, 100))],
)
def test_wilson_interval(successes, trials, expected):
    assert paper.wilson(successes, trials) == pytest.approx(expected, abs=0.01)


def test_the_command_draws_every_figure(tmp_path):
    out = tmp_path / "new" / "figures"
    result = CliRunner().invoke(main, ["paper", "--trials", "2", "--out", str(out), "--json"])
    assert result.exit_code == 0, result.output
    report = json.loads(result.stdout)
    assert (report["cases"], report["unproved"]) == (26, 0)
    assert sorted(report["files"]) == sorted(map(str, out.iterdir()))
    for number, points in ((4, 6), (5, 8), (6, 8), (7, 8)):
        assert (out / f"paper-figure{number}.png").read_bytes().startswith(b"\x89PNG")
        assert len(read(out / f"paper-figure{number}.csv")) == 6 * points

    rows = read(out / "paper-trials.csv")
    for number, case in enumerate(paper_cases.cases(2)):
        found = {r["algorithm"]: int(r["objective"] or -1) for r in rows[6 * number :][:6]}
        assert found["exact"] == max(found.values())
        assert found["repack"] >= found["mini"]
        if case.chains == 5:  # the workers' answers are those of this process
            again = paper.run_case(case).results
            assert found == {name: each.objective or -1 for name, each in again.items()}

    first = [int(r["objective"]) for r in rows[:12] if r["algorithm"] == "mini"]
    shown = read(out / "paper-figure4.csv")[0]
    assert math.isclose(float(shown["objective"]), sum(first) / 2 / 1700)


def test_a_folder_that_cannot_be_made_is_refused_before_the_run(tmp_path):
    (tmp_path / "file").touch()
    result = CliRunner().invoke(main, ["paper", "--out", str(tmp_path / "file" / "out")])
    assert result.exit_code == 2
    assert result.output.startswith("Error: cannot write")
