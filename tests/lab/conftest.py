"""Each module that sets LAYOUT, and perhaps OPTIONS, shares one lab among its tests."""

import re

import pytest

from ncp_ryu.lab.lab import Lab


@pytest.fixture(scope="module")
def shared_lab(request):
    with Lab(request.module.LAYOUT, **getattr(request.module, "OPTIONS", {})) as lab:
        yield lab


@pytest.fixture
def lab(shared_lab):
    """The module's lab. If the test fails, pytest shows the controller's and the switches' logs."""
    known, switches_known = len(shared_lab.controller.log()), len(shared_lab.vswitchd.log())
    yield shared_lab
    log = shared_lab.controller.log()[known:]
    print(log)
    switches = shared_lab.vswitchd.log()[switches_known:]
    print(*re.findall(r".*\|(?:INFO|WARN|ERR)\|.*", switches), sep="\n")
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
