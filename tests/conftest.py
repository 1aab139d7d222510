"""What all tests share: the `lab` marker, and Hypothesis settings that make every run the same."""

import os
import signal
import sys

import pytest
from hypothesis import settings

from ncp_ryu.errors import NcpError
from ncp_ryu.lab import isolation, machine

settings.register_profile("ncp", derandomize=True, deadline=None, database=None)
settings.load_profile("ncp")

NO_LAB = pytest.StashKey[str]()


def pytest_configure(config):
    # In a background job or under nohup these are ignored. Programs that the tests start would
    # inherit that, but do not inherit a handler.
    for number in (signal.SIGINT, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda *_: None)
    config.addinivalue_line("markers", "lab: needs root, Mininet and Open vSwitch")
    config.addinivalue_line("filterwarnings", "ignore::DeprecationWarning:mininet.*")


def pytest_collection_finish(session):
    """If any lab test is to run, move the whole run into namespaces of its own."""
    if any(item.get_closest_marker("lab") for item in session.items):
        # These spare each lab's controller a third of its start. tests/process starts it plainly.
        os.environ["EVENTLET_NO_GREENDNS"] = "yes"
        if sys.version_info < (3, 12):
            os.environ["SETUPTOOLS_USE_DISTUTILS"] = "stdlib"
        try:
            machine.require()
            isolation.isolate()
        except NcpError as error:
            session.stash[NO_LAB] = str(error)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if item.get_closest_marker("lab") and (reason := item.session.stash.get(NO_LAB, None)):
        if os.environ.get("CI", "").lower() == "true":
            pytest.fail(reason, pytrace=False)
        pytest.skip(reason)
