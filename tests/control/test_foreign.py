"""Other apps' rules lose to chains, or else the chain says so. They are never changed."""

import pytest

from ncp_ryu.errors import Refusal
from tests.fake import invariants
from tests.fake.layouts import request


def way(net, source="h1", destination="h2", **fields):
    sender = net.endpoints[source]
    return net.trace(sender, sender.packet(net.endpoints[destination], **fields))


def get(net):
    return net.call("chain.get", {"name": "web"})


@pytest.mark.parametrize("priority", [3, 32768, 65000])
def test_an_ordinary_rule_loses_to_a_chain_and_keeps_all_other_packets(net, priority):
    theirs = [switch.add_foreign(0, priority) for switch in net.switches.values()]
    net.run(2)
    net.call("chain.create", request(match={"protocol": "udp", "destination_port": 9}))
    net.run(9)
    assert [chain["state"] for chain in invariants.check(net)] == ["active"]
    assert way(net, destination_port=10).hops == ["s1"]
    assert all(flow in s.flows() for flow, s in zip(theirs, net.switches.values()))


@pytest.mark.parametrize(
    ("switch", "table", "priority", "match"),
    [
        ("s1", 0, 65535, {}),
        ("s1", 0, 65520, {"in_port": 1}),
        ("s1", 2, 60000, {"eth_type": 0x800, "ipv4_dst": 0x0A000002}),
        ("s3", 0, 65535, {"eth_type": 0x800, "ip_proto": 17}),
        ("s3", 1, 65535, {}),
    ],
)
def test_a_chain_that_cannot_avoid_a_higher_rule_says_so(net, switch, table, priority, match):
    before = net.call("chain.create", request())
    rule = net.switches[switch].add_foreign(table, priority, **match)
    net.run(1.1)
    assert get(net)["state"] == "pending"
    assert (
        f"switch {switch} can take its packets: table={table},priority={priority}"
        in (get(net)["reason"])
    )
    with pytest.raises(Refusal, match=f"foreign rule on switch {switch}") as refused:
        net.call("chain.create", request("other", priority=1))
    assert refused.value.reason == "switch_error"
    net.run(20)
    net.switches[switch].delete(rule)
    net.run(1.1)
    assert invariants.check(net) == [before]


def test_a_request_sent_again_just_after_the_rule_was_removed_is_accepted(net):
    rule = net.switches["s1"].add_foreign(0, 65535)
    net.run(1.1)
    net.switches["s1"].delete(rule)
    assert net.call("chain.create", request())["state"] == "active"


def test_a_chain_goes_round_a_higher_rule_where_it_can(net):
    assert net.call("chain.create", request())["functions"][0]["host"] == "e1"
    net.switches["s2"].add_foreign(0, 65535, eth_type=0x800)
    net.run(1.5)
    assert [chain["state"] for chain in invariants.check(net)] == ["active"]
    assert "s2" not in way(net).switches


@pytest.mark.parametrize(
    "match",
    [
        {"eth_type": 0x88B5},
        {"eth_type": 0x86DD},
        {"eth_type": 0x800, "ipv4_dst": 0x0A000003},
        {"eth_type": 0x800, "ip_proto": 6},
        {"eth_dst": 0xFFFF_FFFF_FFFF},
        {"eth_src": 3},
        {"in_port": 99},
        {"vlan_vid": 0x1005},
    ],
    ids=str,
)
def test_a_higher_rule_for_other_packets_changes_nothing(net, match):
    chain = net.call("chain.create", request(match={"protocol": "udp"}, symmetric=True))
    for switch in net.switches.values():
        switch.add_foreign(0, 65535, **match)
    net.run(2)
    assert invariants.check(net) == [chain]


def test_a_rule_for_what_a_nat_makes_of_the_packets_is_seen(net):
    nat = {"type": "nat", "params": {"address": "10.0.1.1"}}
    net.call("chain.create", request(functions=[nat]))
    net.switches["s3"].add_foreign(0, 65535, eth_type=0x800, ipv4_src=0x0A000101)
    net.run(1.1)
    assert "ipv4_src=10.0.1.1" in get(net)["reason"]


def test_an_overruled_chain_is_still_mended(net):
    net.call("chain.create", request(cpus=[6]))
    rule = net.switches["s4"].add_foreign(0, 65535, eth_type=0x800)
    net.run(2)
    net.cut(*net.between("e2"))
    net.run(1)
    assert get(net)["state"] == "down"
    net.switches["s4"].delete(rule)
    net.restore(*net.between("e2"))
    net.run(2)
    assert [chain["state"] for chain in invariants.check(net)] == ["active"]
