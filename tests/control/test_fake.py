"""The fake network notices what the other tests rely on it to notice."""

from dataclasses import replace

import pytest

from tests.fake import invariants
from tests.fake.flows import EXACT, Flow
from tests.fake.layouts import request
from tests.fake.switch import Meter


def steering_rule(net):
    return next(flow for flow in net.switches["s2"].flows(invariants.STEER) if flow.groups)


HARMS = {
    "a missing rule": lambda net: net.switches["s2"].delete(steering_rule(net), reason=None),
    "a stray rule": lambda net: net.switches["s4"].tables[1].put(replace(steering_rule(net))),
    "a stray meter": lambda net: net.switches["s4"].meters.update({190_000: Meter(190_000, 1, 1)}),
    "a missing instance": lambda net: net.agents["e1"].instances.clear(),
    "a stray instance": lambda net: net.agents["e2"].instances.update(net.agents["e1"].instances),
    "a lost reservation": lambda net: net.controller.topology.ledger.release("web"),
    "an ambiguous rule": lambda net: (
        net.switches["s2"]
        .tables[1]
        .put(Flow(1, steering_rule(net).priority, {"eth_type": (0x0800, EXACT)}))
    ),
}


@pytest.mark.parametrize("harm", HARMS)
def test_the_invariants_catch(net, harm):
    net.call("chain.create", request())
    invariants.check(net)
    HARMS[harm](net)
    with pytest.raises(AssertionError):
        invariants.check(net)


def test_a_meter_drops_what_is_over_its_rate(net):
    h1, h2, _ = net.endpoints.values()
    net.call("chain.create", request(bandwidth="64kbps"))
    for _ in range(15):
        h1.emit(h1.packet(h2, size=1500))
    net.run()
    assert len(h2.inbox) == 10
    assert net.call("chain.stats", {"name": "web"})["policed"] == 5
