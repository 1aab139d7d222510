"""A chain's counters are exact, and never fall."""

import pytest

from tests.fake.layouts import request

WALL = {"type": "firewall", "params": {"default": "accept"}}


def send(net, count):
    h1, h2, _ = net.endpoints.values()
    for _ in range(count):
        h1.emit(h1.packet(h2))
    net.run()


def figures(net):
    stats = net.call("chain.stats", {"name": "web"})
    return stats["packets"], stats["functions"][0]["packets"], stats["dropped"]


def update(**fields):
    return lambda net: net.client.begin("chain.update", request(**{"functions": [WALL], **fields}))


def reboot(net):
    net.kill_agent("e1", reboot=True)
    net.connect("e1")


def wipe(net):
    net.switches["s1"].wipe()
    net.connect("s1")


CHANGES = {
    "bandwidth": update(bandwidth=20),
    "priority": update(priority=3),
    "match": update(match={"protocol": "udp"}),
    "params": update(functions=[{**WALL, "params": {"default": "drop"}}]),
    "size": update(functions=[{**WALL, "cpu": 6}]),
    "link": lambda net: net.cut(*net.between("s1", "s2")),
    "host": lambda net: net.cut(*net.between("e1")),
    "source moved": lambda net: net.move("h1", "s2"),
    "reboot": reboot,
    "wipe": wipe,
}


@pytest.fixture
def net(net):
    net.call("chain.create", request(functions=[WALL]))
    net.switches["s1"].delay = lambda job: net.later(0.005, job)
    send(net, 89)
    (instance,) = net.agents["e1"].instances.values()
    instance.counts["dropped"] = 5
    return net


@pytest.mark.parametrize("change", CHANGES)
def test_they_stand_still_through_a_change_and_go_on_after_it(net, change):
    assert figures(net) == (89, 89, 5)
    CHANGES[change](net)
    net.run(0.001)
    for _ in range(150):
        assert figures(net) == (89, 89, 5)
        net.run(0.004)
    send(net, 11)
    assert figures(net) == (100, 100, 5)


@pytest.mark.parametrize("change", ["priority", "params", "size"])
def test_what_was_never_read_is_kept_too_even_over_a_restart(net, change):
    CHANGES[change](net)
    net.run(1)
    net.kill()
    net.start()
    net.run(1)
    send(net, 11)
    assert figures(net) == (100, 100, 5)


def test_a_chain_that_is_down_keeps_them_and_a_new_one_of_its_name_does_not(net):
    for name in net.agents:
        net.cut(*net.between(name))
    net.run(1)
    send(net, 2)
    assert figures(net) == (89, 89, 7)
    net.restore(*net.between("e1"))
    net.call("chain.delete", {"name": "web"})
    net.run(1)
    net.call("chain.create", request())
    assert figures(net) == (0, 0, 0)


def test_an_agent_is_told_a_functions_cpu_and_its_times_are_shown(net):
    (instance,) = net.agents["e1"].instances.values()
    instance.counts.update(cpu_us=1_500_000, throttled_us=0)
    net.call("chain.update", request(functions=[{**WALL, "cpu": 2.5}]))
    assert (list(net.agents["e1"].instances.values()), instance.spec["cpu"]) == ([instance], 2.5)
    (shown,) = net.call("chain.stats", {"name": "web"})["functions"]
    assert (shown["cpu_seconds"], shown["throttled_seconds"]) == (1.5, 0)


def test_each_step_waits_as_long_as_the_config_says(build, square):
    net = build(square, config={"cache_lag": 400})
    began = net.now
    net.call("chain.create", request())
    assert net.now - began == pytest.approx(0.8)
