"""Each module that sets LAYOUT, and perhaps OPTIONS, shares one lab among its tests."""

import pytest

from ncp_ryu.lab.lab import Lab


@pytest.fixture(scope="module")
def shared_lab(request):
    with Lab(request.module.LAYOUT, **getattr(request.module, "OPTIONS", {})) as lab:
        yield lab


@pytest.fixture
def lab(shared_lab):
    """The module's lab. pytest shows the controller's log if the test fails."""
    known = len(shared_lab.controller.log())
    yield shared_lab
    log = shared_lab.controller.log()[known:]
    print(log)
    assert "Traceback" not in log


@pytest.fixture
def client(lab):
    """A connection to the controller. The test's chains are deleted after it."""
    with lab.client() as client:
        yield client
        for chain in client.chains():
            client.delete(chain["name"])


@pytest.fixture(scope="module")
def endpoints_known(shared_lab):
    """Rules for an endpoint come when it is learned, so tables are comparable only after this."""
    assert shared_lab.net.pingAll(timeout=5) == 0
