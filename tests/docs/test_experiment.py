"""The manual's experiment, which starts labs of its own."""

from pathlib import Path

import pytest

from tests.docs.manual import examples, shell

pytestmark = pytest.mark.lab


@examples("experiments#experiments-in-mininet sh")
def test_an_experiment_with_fewer_requests(blocks):
    shorter = blocks[0].replace("--requests 40", "--requests 4")
    printed = shell(shorter.replace("sudo ", "").replace("--speed 100", "--speed 1000 --hold 0.5"))
    assert "mini" in printed
    assert "joint" in printed
    assert {".csv", ".png"} <= {file.suffix for file in Path().glob("*/*")}
