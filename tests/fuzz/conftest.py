from tests.control.conftest import build, net, square  # noqa: F401
