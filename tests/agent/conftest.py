import tempfile
from pathlib import Path

import pytest

from tests.agent.bench import Bench
from tests.agent.groups import home  # noqa: F401  (a fixture)


@pytest.fixture
def cold():
    """A bench whose agent has not been started."""
    with tempfile.TemporaryDirectory() as folder:  # short enough for a socket's path
        bench = Bench(Path(folder))
        yield bench
        bench.close()
        assert "Traceback" not in bench.stderr()
        assert bench.leftovers() == []


@pytest.fixture
def bench(cold):
    cold.hello = cold.boot()
    return cold
