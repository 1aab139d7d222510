import pytest

pytest.register_assert_rewrite("tests.fake")

from tests.fake.layouts import layout  # noqa: E402
from tests.fake.network import Network  # noqa: E402


@pytest.fixture
def build(tmp_path):
    """Builds a network, and unless told otherwise starts it and lets its endpoints speak."""
    built = []

    def build(plan, *, start=True, announce=True, **options):
        folder = tmp_path / str(len(built))
        folder.mkdir()
        net = Network(plan, folder, **options)
        built.append(net)
        if start:
            net.start()
            net.run(0.5)
            for endpoint in net.endpoints.values() if announce else ():
                endpoint.announce()
            net.run(0.25)
        return net

    yield build
    for net in built:
        net.close()
        assert not net.errors, net.errors[0]


@pytest.fixture
def square():
    """s1 to s4 in a ring. h1 is on s1, h2 on s3 and h3 on s4; e1 (4 cpu) on s2, e2 (8) on s4."""
    return layout([(1, 2), (2, 3), (3, 4), (4, 1)], [(2, 4), (4, 8)], [1, 3, 4])


@pytest.fixture
def net(build, square):
    return build(square)
