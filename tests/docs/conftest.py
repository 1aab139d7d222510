import pytest

from tests.docs.manual import BLOCKS
from tests.lab.conftest import client, lab  # noqa: F401


@pytest.fixture
def blocks(request, tmp_path, monkeypatch):
    """The texts that `examples` names. The test runs in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return [BLOCKS[name].text for name in request.param]
