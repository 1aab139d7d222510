"""What chains offer on switches that lack something, and changes seen step by step."""

import pytest

from ncp_ryu import Refusal
from tests.fake import invariants, packets
from tests.fake.layouts import request


def test_a_chain_through_a_switch_without_meters_works_and_says_so(build, square):
    net = build(square, switches={"s2": {"max_meters": 0}})
    around = net.call("chain.create", request("around", functions=[{"type": "monitor", "cpu": 8}]))
    through = net.call("chain.create", request("through", priority=1, match={"dscp": 1}))
    assert (around["enforced"], through["enforced"]) == (True, False)
    assert [s["meters"] for s in net.call("network.get")["switches"]] == [True, False, True, True]
    assert [chain["state"] for chain in invariants.check(net)] == ["active"] * 2


def test_a_switch_without_masked_ports_gets_a_rule_a_port(build, square):
    net = build(square, switches={"s1": {"masks_ports": False}})
    h1, h2, _ = net.endpoints.values()
    match = {"protocol": "udp", "destination_port": "1000-1099"}
    net.call("chain.create", request("range", match=match, symmetric=True))
    invariants.check(net)
    for port in range(990, 1110):
        trace = net.trace(h1, h1.packet(h2, protocol=packets.UDP, destination_port=port))
        assert (trace.endpoint, bool(trace.functions)) == (h2, 1000 <= port <= 1099)

    before = net.snapshot()
    with pytest.raises(Refusal, match="s1 cannot match masked ports") as refused:
        net.call("chain.update", request("range", match={**match, "destination_port": "1-9999"}))
    assert (refused.value.reason, net.snapshot()) == ("switch_error", before)


@pytest.mark.parametrize("seed", range(5))
def test_at_every_step_of_an_update_a_packet_crosses_one_whole_version(build, square, seed):
    net = build(square, seed=seed)
    h1, h2, _ = net.endpoints.values()
    versions = [["dpi", "firewall", "monitor"], ["monitor", "ratelimit", "firewall"], ["firewall"]]
    params = {"dpi": {"patterns": ["x"]}, "ratelimit": {"rate": 1}}

    def asked(number):
        functions = [{"type": t, "cpu": 2, "params": params.get(t, {})} for t in versions[number]]
        match = {"protocol": "udp", "destination_port": f"{90 - number}-{110 + number}"}
        return request(
            "live", functions=functions, symmetric=True, match=match, priority=number % 2
        )

    there = h1.packet(h2, protocol=packets.UDP, destination_port=100)
    back = h2.packet(h1, protocol=packets.UDP, source_port=100)
    net.call("chain.create", asked(0))
    walls = set()
    for old, new in ((0, 1), (1, 2), (2, 0)):
        call = net.client.begin("chain.update", asked(new))
        for _ in net.steps(0.5):
            for sender, frame, receiver, way in ((h1, there, h2, 1), (h2, back, h1, -1)):
                trace = net.trace(sender, frame)
                assert trace.endpoint is receiver
                specs = [spec for _, spec in trace.functions][::way]
                assert [spec["type"] for spec in specs] in (versions[old], versions[new])
                walls |= {spec["id"] for spec in specs if spec["type"] == "firewall"}
        assert net.client.wait(call)["result"]["state"] == "active"
        invariants.check(net)
    assert len(walls) == 1


@pytest.mark.parametrize("table", [1, 2])
def test_an_update_that_a_switch_rejects_leaves_the_old_chain_unbroken(net, table):
    h1, h2, _ = net.endpoints.values()
    net.call("chain.create", request("live", symmetric=True))
    before, way = net.snapshot(), net.trace(h1, h1.packet(h2))
    net.switches["s3"].rejects = lambda item: getattr(item, "table", None) == table
    longer = [{"type": "monitor", "cpu": 1}, {"type": "firewall", "cpu": 6}]
    call = net.client.begin("chain.update", request("live", symmetric=True, functions=longer))
    for _ in net.steps(1):
        assert net.trace(h1, h1.packet(h2)).endpoint is h2
    assert "s3 rejected" in net.client.wait(call)["error"]["message"]
    assert (net.snapshot(), net.trace(h1, h1.packet(h2))) == (before, way)


def test_meters_deleted_by_hand_just_before_a_create_are_not_given_up(net):
    s1 = net.switches["s1"]
    for meter in list(s1.meters):
        s1.delete_meter(meter)
    net.client.begin("chain.create", request("first"))  # its change to a port's meter is rejected
    net.run(2)
    assert net.call("chain.create", request("first"))["enforced"]
    invariants.check(net)
