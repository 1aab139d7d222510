"""No chain is accepted that cannot be held, and a guard drops only its own chain's packets."""

import pytest

from ncp_ryu.errors import Refusal
from tests.fake import invariants, packets
from tests.fake.layouts import layout, request

BEHIND = {"source": "192.168.1.5/32"}


@pytest.fixture
def net(build):
    """h1 and h3 are on s1, h2 and h4 on s2."""
    return build(layout([(1, 2)], [(1, 8)], [1, 2, 1, 2]))


def states(net):
    return {chain["name"]: chain["state"] for chain in invariants.check(net)}


def test_two_endpoints_behind_one_port_get_no_chain(net):
    net.plug_in_beside("h3", "h1")
    net.run(2)
    with pytest.raises(Refusal, match="both behind s1:1") as refused:
        net.call("chain.create", request(destination=3))
    assert refused.value.reason == "no_route"


def test_a_chain_is_down_while_its_endpoints_share_a_port(net):
    net.call("chain.create", request(destination=3))
    net.plug_in_beside("h3", "h1")
    net.run(2)
    assert "both behind s1:1" in net.call("chain.get", {"name": "web"})["reason"]
    assert states(net) == {"web": "down"}
    net.move("h3", "s2")
    net.endpoints["h3"].announce()
    net.run(3)
    assert states(net) == {"web": "active"}


@pytest.mark.parametrize(
    "match",
    [{"destination": "239.1.1.1/32"}, {"destination": "224.0.0.0/4"}, {"source": "127.0.0.0/8"}],
    ids=str,
)
def test_addresses_that_no_function_forwards_get_no_chain(net, match):
    with pytest.raises(Refusal, match="is never routed"):
        net.call("chain.create", request(match=match))


@pytest.mark.parametrize("priority", [-5, 0, 5])
@pytest.mark.parametrize(
    "theirs", [BEHIND, {"source": "10.0.0.0/8"}, {"source": "0.0.0.0/0"}], ids=str
)
@pytest.mark.parametrize("mine", [BEHIND, {}], ids=str)
def test_two_gateways_may_have_the_same_addresses_behind_them(net, mine, theirs, priority):
    net.call("chain.create", request("one", 1, 2, match=mine, priority=priority))
    net.call("chain.create", request("two", 3, 2, match=theirs))
    assert states(net) == {"one": "active", "two": "active"}
    _, h2, h3, _ = net.endpoints.values()
    source = "192.168.1.5" if theirs == BEHIND else "10.0.0.1"
    trace = net.trace(h3, h3.packet(h2, source=source))
    assert (trace.endpoint, [spec["chain"] for _, spec in trace.functions]) == (h2, ["two"])


def test_a_guard_leaves_another_gateways_ordinary_traffic_alone(net):
    net.call("chain.create", request(match=BEHIND))
    _, h2, h3, _ = net.endpoints.values()
    assert net.trace(h3, h3.packet(h2, source="192.168.1.5")).endpoint is h2


def test_a_chain_in_bypass_opens_no_way_round_another(net):
    net.add_host("e2", "s2", 20)
    net.run(1)
    wide = {"source": "0.0.0.0/0"}
    net.call(
        "chain.create", request("lax", 3, 2, [15], match=wide, priority=9, on_failure="bypass")
    )
    net.call("chain.create", request())
    net.cut(*net.between("e2"))
    net.run(1)
    assert [chain["state"] for chain in net.call("chain.list")] == ["down", "active"]
    assert invariants.check_no_slip(net, request()).functions


def test_a_chain_does_not_follow_its_gateway_onto_anothers_packets(net):
    for name, source in (("stays", 1), ("moves", 3)):
        net.call("chain.create", request(name, source, 2, match=BEHIND))
    net.plug_in_beside("h3", "h1")
    net.run(7)
    assert states(net) == {"moves": "down", "stays": "active"}
    assert "overlaps chain 'stays'" in net.call("chain.get", {"name": "moves"})["reason"]


def test_a_lost_entry_does_not_hand_its_packets_to_a_lower_chain(net):
    h1, h2, *_ = net.endpoints.values()
    net.call("chain.create", request("wide"))
    net.call("chain.create", request("narrow", priority=1, match={"protocol": "udp"}))
    net.kill()
    s1 = net.switches["s1"]
    s1.delete(max(s1.flows(invariants.CLASSIFY), key=lambda flow: flow.priority))
    assert net.trace(h1, h1.packet(h2)).hops == ["s1"]


def test_what_guards_drop_is_counted(net):
    h1, h2, h3, _ = net.endpoints.values()
    net.call("chain.create", request(match={"protocol": "udp", "destination_port": "0-9"}))
    h3.emit(h3.packet(h2, source=h1.ip))
    h1.emit(h1.packet(h2, fragment="later"))
    h1.emit(h1.packet(h2, protocol=packets.UDP))
    net.run()
    stats = net.call("chain.stats", {"name": "web"})
    assert (stats["packets"], stats["guarded"], stats["dropped"], len(h2.inbox)) == (1, 2, 2, 1)


def test_nothing_is_flooded_to_a_silent_destination_when_both_endpoints_have_moved(build):
    net = build(layout([(1, 2), (2, 3), (3, 4)], [(1, 4)], [1, 2]))
    net.call("chain.create", request())
    net.move("h2", "s4")
    net.move("h1", "s3")
    net.endpoints["h1"].announce()
    for _ in net.steps(2):
        invariants.check_no_slip(net, request())
