"""CSV and confidence intervals."""

import csv
import math
import statistics

import pytest

from ncp_ryu.study.reports import mean_and_interval, write_csv


@pytest.mark.parametrize(("size", "t"), [(2, 12.706), (6, 2.571), (7, 2.447), (64, 1.998)])
def test_the_interval_is_students(size, t):
    error = statistics.stdev(range(size)) / math.sqrt(size)
    assert mean_and_interval(range(size)) == pytest.approx(((size - 1) / 2, t * error), rel=5e-4)


def test_one_value_has_no_interval():
    assert mean_and_interval([3]) == pytest.approx((3, math.nan), nan_ok=True)


def test_text_does_not_become_a_formula(tmp_path):
    write_csv(tmp_path / "a.csv", [{"a": "=1+1", "b": -2}, {"a": "\t@x,y", "-c": math.nan}])
    with open(tmp_path / "a.csv", newline="") as file:
        rows = list(csv.reader(file))
    assert rows == [["a", "b", "'-c"], ["'=1+1", "-2", ""], ["'\t@x,y", "", ""]]
