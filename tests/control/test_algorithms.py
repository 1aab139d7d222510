"""Choosing an algorithm, and what happens while a slow one thinks."""

import pytest

from ncp_ryu import Refusal
from tests.fake import invariants
from tests.fake.layouts import request
from tests.placement.test_plugins import SPREAD


@pytest.fixture(autouse=True)
def spread(tmp_path, monkeypatch):
    (tmp_path / "spread.py").write_text(SPREAD)
    monkeypatch.setenv("NCP_PLUGINS", str(tmp_path / "spread.py"))


def test_when_only_mini_refuses_the_error_names_joint(build, square):
    edges = [
        {"source": "s1", "target": "s2", "delay": 5},
        {"source": "s2", "target": "s3", "delay": 5},
    ]
    net = build(square, config={"edges": edges})
    with pytest.raises(Refusal, match="joint can place this chain") as refused:
        net.call("chain.create", request(max_delay=1))
    assert (refused.value.reason, refused.value.data["try"]) == ("too_slow", "joint")
    with pytest.raises(Refusal) as refused:
        net.call("chain.create", request(cpus=[99]))
    assert "joint" not in refused.value.message
    chain = net.call("chain.create", request(max_delay=1, algorithm="joint"))
    assert (chain["algorithm"], chain["delay"]) == ("joint", 0)
    invariants.check(net)


def test_a_slow_algorithm_holds_up_nobody_and_cannot_overbook(net):
    slow = net.client.begin("chain.create", request("slow", cpus=[4], algorithm="spread"))
    net.run(0.1)
    assert net.call("chain.create", request("quick", 2, 1, cpus=[3, 6]))["state"] == "active"
    assert slow not in net.client.answers
    assert net.client.wait(slow)["error"]["data"]["reason"] == "no_capacity"
    assert len(invariants.check(net)) == 1


def test_a_match_that_was_taken_while_it_thought_is_refused(net):
    slow = net.client.begin("chain.create", request("slow", algorithm="spread"))
    net.run(0.1)
    net.call("chain.create", request("quick"))
    assert net.client.wait(slow)["error"]["data"] == {"reason": "overlap", "chain": "quick"}


def test_a_chain_that_is_down_comes_back_by_its_own_algorithm(net):
    net.call("chain.create", request(cpus=[8], algorithm="spread"))
    [wire] = net.between("e2")
    net.cut(wire)
    net.run(3)
    assert net.call("chain.get", {"name": "web"})["state"] == "down"
    net.restore(wire)
    net.run(8)
    assert [chain["state"] for chain in invariants.check(net)] == ["active"]


def test_a_request_cannot_name_a_file(net, tmp_path):
    for name in (str(tmp_path / "spread.py"), "spread.py"):
        with pytest.raises(Refusal) as refused:
            net.call("chain.create", request(algorithm=name))
        assert refused.value.reason == "invalid"
