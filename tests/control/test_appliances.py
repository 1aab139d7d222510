"""A transparent device on two ports is placed, steered through and watched like any other host."""

import pytest

from ncp_ryu.errors import Refusal
from ncp_ryu.model.config import Config
from ncp_ryu.model.schema import parse
from tests.control.test_store import FORMATS, restart_on
from tests.fake import packets
from tests.fake.layouts import request

IDS, MONITOR = {"type": "ids"}, {"type": "monitor"}
FORMAT_2 = FORMATS[2].with_name("format-2-appliances.db")


@pytest.fixture
def net(build, square):
    """ids1 (2 cpu) is on s1, beside h1. ids2 (4 cpu) is on s3, beside h2."""
    net = build(square, start=False)
    net.add_appliance("ids1", "ids", "s1", 2)
    net.add_appliance("ids2", "ids", "s3", 4)
    net.start()
    net.run(0.5)
    for endpoint in net.endpoints.values():
        endpoint.announce()
    net.run(0.25)
    return net


def fill_with_a_vlan(net):
    """FORMAT_2 was written once, by this."""
    for name, switch in (("h1", "s1"), ("h2", "s3")):
        net.endpoints[name].vlan = 100
        net.move(name, switch)
    net.call("chain.create", request(functions=[IDS, IDS, MONITOR], vlan=100))
    net.run(1)


def hosts(chain):
    return [function["host"] for function in chain["functions"]]


def get(net):
    return net.call("chain.get", {"name": "web"})


def crossed(net, sender="h1", receiver="h2", **fields):
    """The hosts that a packet crosses, if it really arrives whole through the learning bridges."""
    sender, receiver = net.endpoints[sender], net.endpoints[receiver]
    sender.emit(frame := sender.packet(receiver, **fields))
    net.run()
    arrived, receiver.inbox = receiver.inbox, []
    return [host for host, _ in net.trace(sender, frame).functions] if arrived == [frame] else None


@pytest.mark.parametrize(
    "functions",
    [
        [IDS],
        [IDS, IDS],
        [MONITOR, IDS],
        [IDS, MONITOR],
        [IDS, MONITOR, IDS],
        [{**IDS, "cpu": 2}] * 2,
    ],
    ids=lambda functions: " ".join(f["type"] + str(f.get("cpu", "")) for f in functions),
)
@pytest.mark.parametrize("algorithm", ["mini", "joint", "ga"])
def test_packets_cross_it_both_ways_wherever_it_stands(net, functions, algorithm):
    before = net.snapshot()
    chain = net.call(
        "chain.create", request(functions=functions, symmetric=True, algorithm=algorithm)
    )
    for _ in range(2):  # the second time, the bridges have learned
        assert crossed(net) == hosts(chain)
        assert crossed(net, "h2", "h1") == hosts(chain)[::-1]
    trace = net.call("chain.trace", {"name": "web"})
    assert (trace["ok"], [hop["host"] for hop in trace["hops"] if "host" in hop]) == (
        True,
        hosts(chain),
    )
    net.call("chain.delete", {"name": "web"})
    assert net.snapshot() == before


def test_many_chains_share_it_within_its_capacity(net):
    ends = [(1, 2), (2, 1), (1, 3), (3, 1), (2, 3), (3, 2)]
    for a, b in ends:
        chain = net.call("chain.create", request(f"c{a}{b}", a, b, functions=[IDS]))
        assert crossed(net, f"h{a}", f"h{b}") == hosts(chain)
    listed = {h["name"]: (h["used"], h.get("ports")) for h in net.call("network.get")["hosts"]}
    assert listed == {"ids1": (2, [4, 5]), "ids2": (4, [4, 5]), "e1": (0, None), "e2": (0, None)}
    with pytest.raises(Refusal, match="needs 1 cpu"):
        net.call("chain.create", request(functions=[IDS], priority=1))


def test_its_ports_are_no_link_have_no_endpoints_and_get_no_flood(net):
    h1, seen = net.endpoints["h1"], []
    net.bridges["ids1"].passes = lambda frame: seen.append(packets.read(frame)) or True
    h1.emit(packets.ip(packets.BROADCAST, h1.mac, h1.ip, "10.255.255.255"))
    net.client.begin("chain.create", request(destination=77))
    net.switches["s1"].receive(4, packets.question(0x77, "10.0.0.77", h1.ip))
    net.run(5)
    assert {fields.get("udp_dst") for fields in seen} == {20035}
    network = net.call("network.get")
    assert (len(network["links"]), len(network["endpoints"]), network["warnings"]) == (8, 3, [])


def stop_passing(net, name="ids1"):
    net.bridges[name].passes = lambda frame: False


FAULTS = {
    "drops all": stop_passing,
    "one way": lambda net: setattr(net.bridges["ids1"], "passes", lambda frame: not frame[5] & 1),
    "first cable": lambda net: net.cut(net.between("ids1")[0]),
    "second cable": lambda net: net.cut(net.between("ids1")[1]),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_chains_move_to_another_within_two_seconds_or_fail_closed(net, fault):
    assert hosts(net.call("chain.create", request(functions=[IDS]))) == ["ids1"]
    FAULTS[fault](net)
    net.run(1.6)
    assert (get(net)["state"], crossed(net)) == ("active", ["ids2"])
    assert net.call("network.get")["warnings"][0].startswith("appliance ids1 is not used")
    stop_passing(net, "ids2")
    net.run(1.6)
    assert (get(net)["state"], crossed(net)) == ("down", None)
    net.bridges["ids2"].passes = lambda frame: True
    net.run(1)
    assert (get(net)["state"], crossed(net)) == ("active", ["ids2"])


def test_a_slow_switch_and_a_restart_raise_no_false_alarm(net):
    net.call("chain.create", request(functions=[IDS, MONITOR], symmetric=True))
    net.run(0.5)
    before, changes = net.snapshot(), net.changes
    net.connections["s1"].lag = 1.5
    net.run(8)
    net.kill()
    assert crossed(net) == ["ids1", "e1"]
    net.start()
    net.run(15)
    assert (net.snapshot(), net.changes) == (before, changes)


def test_a_store_of_format_2_with_an_appliance_and_a_vlan_is_taken_up_without_a_change(net):
    for switch in net.switches.values():  # it has no record of groups
        switch.offers_groups = False
        switch.wipe()
        net.connect(switch.name)
    net.run(1)
    fill_with_a_vlan(net)
    before, changes = net.snapshot(), net.changes
    restart_on(net, FORMAT_2)
    net.run(3)
    assert (net.snapshot(), net.changes) == (before, changes)


@pytest.mark.parametrize("change", [{"type": "other"}, {"ports": [5, 4]}, None])
def test_a_chain_follows_a_change_in_the_config(net, change):
    net.call("chain.create", request(functions=[IDS]))
    net.run(0.5)
    net.kill()
    first, second = net.config["appliances"]
    net.config["appliances"] = [{**first, **change}, second] if change else [second]
    net.start()
    net.run(14)
    assert (get(net)["state"], crossed(net)) == ("active", hosts(get(net)))
    assert hosts(get(net)) == ["ids2"]


def test_what_it_drops_is_counted_and_traced_also_over_an_update(net):
    net.bridges["ids1"].passes = lambda frame: packets.read(frame).get("udp_dst") != 23
    net.call("chain.create", request(functions=[IDS]))
    for bandwidth, total in ((20, 3), (30, 6)):
        assert [crossed(net, destination_port=n) for n in (22, 23, 24)] == [
            ["ids1"],
            None,
            ["ids1"],
        ]
        net.call("chain.update", request(functions=[IDS], bandwidth=bandwidth))
        stats = net.call("chain.stats", {"name": "web"})
        (function,) = stats["functions"]
        assert (function["packets"], function["dropped"], stats["dropped"]) == (
            total,
            *[total // 3] * 2,
        )
    trace = net.call(
        "chain.trace", {"name": "web", "match": {"protocol": "udp", "destination_port": 23}}
    )
    assert trace["reason"] == "function 1 (ids) on ids1 dropped the probe"


def test_it_gets_no_function_whose_params_it_could_not_know(net):
    with pytest.raises(Refusal, match="an appliance takes no function that has params"):
        net.call("chain.create", request(functions=[{**IDS, "params": {"strict": True}}]))


def test_no_agent_takes_its_name(net):
    with pytest.raises(Refusal, match="an appliance named ids1"):
        net.new_client().call("agent.hello", {"name": "ids1", "capacity": 1, "types": []})


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"name": "a"}, r"appliances\[1\]: the name a is taken"),
        ({"ports": [2, 9]}, r"appliances\[1\]: port s1:2 is taken by a"),
        ({"ports": [7, 7]}, "port s1:7 is taken by b"),
        ({"ports": [7]}, r"appliances\[1\].ports"),
        ({"type": "nat"}, "nat needs params"),
        ({"capacity": 0}, r"appliances\[1\].capacity"),
    ],
)
def test_a_wrong_entry_is_refused(change, words):
    first = {"name": "a", "type": "ids", "capacity": 1, "switch": "s1", "ports": [1, 2]}
    with pytest.raises(Refusal, match=words):
        parse(Config, {"appliances": [first, {**first, "name": "b", "ports": [3, 4], **change}]})
