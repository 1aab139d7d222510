"""Traces on the fake network. tests/lab/test_trace.py has those of broken chains."""

from ipaddress import ip_address

import pytest

from ncp_ryu import Refusal
from ncp_ryu.control.trace.probe import Probe
from tests.fake import invariants
from tests.fake.layouts import request


def test_a_trace_sees_each_visit_of_a_chain_that_doubles_back(net):
    chain = net.call("chain.create", request(cpus=[3, 8, 1]))
    before = net.snapshot()
    result = net.call("chain.trace", {"name": "web"})
    assert result["ok"]
    assert [hop.get("switch") or hop["host"] for hop in result["hops"]] == invariants.expected_hops(
        chain
    )
    assert net.snapshot() == before


def test_a_gre_probe_has_a_header_that_a_nat_takes():
    probe = Probe(ip_address("10.0.0.1"), ip_address("10.0.0.2"), 47, 0, 0, 0)
    assert probe.frame(2, 1, b"token")[34:].startswith(b"\0\0\x08\0token")


def test_the_probe_is_one_that_this_chain_takes(net):
    net.call("chain.create", request("low", match={"protocol": "udp", "destination_port": "1-2"}))
    net.call(
        "chain.create",
        request("high", priority=1, match={"protocol": "udp", "destination_port": 1}),
    )
    assert net.call("chain.trace", {"name": "low"})["probe"]["destination_port"] == 2
    for match, reason in (({"destination_port": 1}, "overlap"), ({"protocol": "tcp"}, "invalid")):
        with pytest.raises(Refusal) as refused:
            net.call("chain.trace", {"name": "low", "match": match})
        assert refused.value.reason == reason


def test_a_chain_that_is_down_says_why(net):
    net.call("chain.create", request(cpus=[8]))
    net.cut(*net.between("e2"))
    net.run(1)
    result = net.call("chain.trace", {"name": "web"})
    assert (result["ok"], result["hops"]) == (False, [])
    assert result["reason"].startswith("the chain is down: function 1 (monitor) needs 8 cpu")


def test_a_link_that_has_just_gone_silent_is_found(net):
    net.call("chain.create", request())
    for wire in net.between("s2", "s3"):
        wire.silent = True
    result = net.call("chain.trace", {"name": "web"})
    assert result["reason"] == "the probe was last seen at s2, and did not reach s3"
