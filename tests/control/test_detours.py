"""Switches go round a lost link by themselves, and the controller then moves the chains."""

from itertools import combinations

import networkx as nx
import pytest

from ncp_ryu.control.chains.repair import HOLD_OFF
from ncp_ryu.model.ledger import Usage
from tests.fake import invariants, packets
from tests.fake.invariants import detour_rules
from tests.fake.layouts import from_graph, generated, layout, request
from tests.fake.switch import Group

WEB = request(cpus=[3, 1], symmetric=True)
"""On the square it runs s1, s2, e1, s2, s3."""


def get(net, name="web"):
    return net.call("chain.get", {"name": name})


def flags(chain):
    return chain["state"], chain["protected"], chain["on_detour"]


def way(net, wanted=WEB):
    return invariants.check_no_slip(net, wanted)


def links(net):
    wires = dict.fromkeys(net.wires.values())
    return [wire for wire in wires if all(name in net.switches for name, _ in wire.ends)]


def run_without_loss(net, seconds):
    for _ in net.changing(seconds):
        assert way(net).outcome == "delivered"


@pytest.fixture
def chain(net):
    return net.call("chain.create", WEB)


def test_a_chain_is_carried_without_a_controller_and_then_moved_without_loss(net, chain):
    assert flags(chain) == ("active", True, False)
    net.kill()
    net.cut(*net.between("s2", "s3"))
    assert way(net).hops == ["s1", "s2", "e1", "s2", "s1", "s4", "s3", "h2"]
    net.start(without=["s4"])  # the only way that is left is not confirmed, so nothing is decided
    run_without_loss(net, 2)
    assert flags(get(net)) == ("pending", False, True)
    assert get(net)["reason"] == "the link from s2 to s3 is down"

    net.kill()  # now the store knows of no such link
    changes = net.changes
    net.start(without=["s4"])
    run_without_loss(net, 2)
    assert net.changes == changes

    net.connect("s4")
    run_without_loss(net, 1)
    [moved] = invariants.check(net)
    assert flags(moved) == ("active", False, False)
    assert moved["functions"] == chain["functions"]
    assert detour_rules(net) == []
    invariants.check_groups(net)


def test_the_new_path_stands_for_the_cache_lag_before_packets_enter_it(build, square):
    net = build(square, config={"cache_lag": 200})
    net.call("chain.create", WEB)
    net.cut(*net.between("s1", "s2"))
    entries = net.switches["s1"].flows(invariants.CLASSIFY)
    run_without_loss(net, HOLD_OFF + 0.19)
    assert net.switches["s1"].flows(invariants.CLASSIFY) == entries
    run_without_loss(net, 0.02)
    assert net.switches["s1"].flows(invariants.CLASSIFY) != entries


def test_a_trace_and_the_counters_follow_a_chain_on_its_detour(net, chain):
    net.disconnect("s4")
    net.cut(*net.between("s1", "s2"))
    h1, h2, _ = net.endpoints.values()
    h1.emit(h1.packet(h2))
    net.run()
    assert net.call("chain.stats", {"name": "web"})["packets"] == len(h2.inbox) == 1
    traced = net.call("chain.trace", {"name": "web"})
    assert traced["ok"]
    assert [(hop.get("switch"), "detour" in hop) for hop in traced["hops"][:2]] == [
        ("s1", False),
        ("s2", True),
    ]


@pytest.mark.parametrize("seed", range(4))
def test_no_two_or_three_lost_links_make_a_loop_or_skip_a_function(build, seed):
    net = build(generated(seed))
    wanted = [request(f"c{n}", n, n + 1, [1, 2], symmetric=True, bandwidth=1) for n in (1, 2, 4)]
    for each in wanted:
        net.call("chain.create", each)
    invariants.check(net)
    for lost in (*combinations(links(net), 2), *combinations(links(net), 3)):
        with net.unnoticed_cuts(*lost):
            for each in wanted:
                way(net, each)


def test_two_lost_links_are_passed_one_after_the_other(build):
    net = build(layout([(1, 2), (1, 2), (2, 3), (2, 3)], [(2, 4)], [1, 3]))
    net.call("chain.create", WEB)
    for lost in combinations(links(net), 2):
        with net.unnoticed_cuts(*lost):
            is_split = len({name for wire in lost for name, _ in wire.ends}) == 2
            assert way(net).outcome == ("dropped" if is_split else "delivered")


def test_a_packet_that_a_switch_on_its_detour_does_not_know_is_dropped(build):
    """The detour from s3 to s4 enters s2 as the chain does, and s2 would send it on to s3."""
    plan = layout([(1, 2), (2, 3), (3, 4), (3, 1), (2, 4)], [(1, 4)], [1, 4])
    speeds = zip(plan.links, (1000, 10, 1000, 1000, 1000))
    net = build(plan._replace(links=tuple(link._replace(bandwidth=b) for link, b in speeds)))
    ledger = net.controller.topology.ledger
    full = [
        x for x in ledger.links.values() if (x.source, x.target) in (("s1", "s3"), ("s2", "s4"))
    ]
    ledger.restore("filler", Usage({"e1": 1}, {link.id: link.free for link in full}))
    wanted = request()
    assert net.call("chain.create", wanted)["legs"][1]["path"] == ["s1", "s2", "s3", "s4"]
    with net.unnoticed_cuts(*net.between("s3", "s4")):
        assert way(net, wanted).switches == ["s1", "s1", "s2", "s3", "s1", "s2", "s4"]
        for switch, flow in detour_rules(net):
            if switch.name == "s2":
                switch.delete(flow, reason=None)
        assert way(net, wanted).hops == ["s1", "e1", "s1", "s2", "s3", "s1", "s2"]


def test_the_rules_of_detours_do_not_grow_with_the_chains(net):
    before = detour_rules(net), [dict(switch.groups) for switch in net.switches.values()]
    assert len(before[0]) == 8 * 4
    for port in range(1, 21):
        match = {"protocol": "udp", "destination_port": port}
        wanted = request(f"c{port}", cpus=[0.1], bandwidth=1, match=match)
        assert net.call("chain.create", wanted)["protected"]
    assert (detour_rules(net), [switch.groups for switch in net.switches.values()]) == before


def test_a_detour_gets_only_what_chains_leave_of_each_link_that_it_borrows(build):
    for lender in ((3, 4), (4, 5)):  # the first link of the detour, and the second
        net = build(layout([(1, 2), (1, 3), (3, 2)], [(1, 4), (2, 1)], [1, 2, 1, 3, 2], 1))
        net.call("chain.create", request(cpus=[2], bandwidth=0.9))
        assert get(net)["protected"]
        cpus = [2] if lender == (3, 4) else [1]
        net.call("chain.create", request("lender", *lender, cpus, bandwidth=0.8))
        assert not get(net)["protected"]
        net.kill()
        net.cut(*net.between("s1", "s2"))
        pairs = [[net.endpoints[f"h{n}"] for n in pair] for pair in ((1, 2), lender)]
        for _ in range(250):  # 0.75 Mb/s each, for 4 s
            for sender, receiver in pairs:
                sender.emit(sender.packet(receiver, size=1486))
            net.run(0.016)
        borrowed, held = (len(receiver.inbox) for _, receiver in pairs)
        assert held == 250
        assert 60 <= borrowed <= 75  # 0.19 Mb/s, and a burst


def test_a_chain_with_no_reserved_path_left_goes_down(net, chain):
    net.call("chain.create", request("other", 3, 2, [5], bandwidth=95))
    net.cut(*net.between("s2", "s3"))
    net.run(1)
    assert flags(get(net)) == ("down", False, False)
    assert way(net).outcome == "dropped"
    invariants.check(net)


def test_a_silent_link_is_left_to_the_controller(net, chain):
    net.between("s1", "s2")[0].silent = True
    net.until(lambda: net.controller.chains.get("web").state == "pending")
    assert not net.controller.diagnosis.detours.carries(net.controller.chains.get("web").version)
    net.run(1)
    assert way(net).outcome == "delivered"


@pytest.mark.parametrize("address", ["ip", "ip6"])
def test_endpoints_still_confirm_each_other_but_other_ordinary_frames_wait(net, address):
    h1, h2, _ = net.endpoints.values()
    h1.ask(getattr(h2, address))
    net.run(0.5)
    question = packets.question(h1.mac, getattr(h1, address), getattr(h2, address), h2.mac)
    net.kill()
    for link in links(net):
        with net.unnoticed_cuts(link):
            h1.neighbours.clear()
            h1.emit(question)
            net.run()
            assert getattr(h2, address) in h1.neighbours
            seen = net.trace(h1, h1.packet(h2))
            assert seen.frame in (None, h1.packet(h2))


def test_an_endpoint_cannot_use_a_mark(net, chain):
    sources = {flow.match["eth_src"][0] for _, flow in detour_rules(net)}
    labels = {f.match["eth_dst"][0] for s in net.switches.values() for f in s.flows(1) if f.groups}
    h1, h2, h3 = net.endpoints.values()
    for sender in (h1, h3):
        for source in sources:
            for to in (*labels, h2.mac):
                frame = h1.packet(h2, from_mac=source, to_mac=to)
                assert len(net.trace(sender, frame).hops) == 1
            assert len(net.trace(sender, packets.question(source, h1.ip, h2.ip)).hops) == 1


def test_a_detour_in_use_stays_when_a_better_one_appears(net, chain):
    net.disconnect("s4")
    net.cut(*net.between("s2", "s3"))
    net.run()
    before = way(net).hops
    net.disconnect("e1")  # so that the chain cannot move
    net.add_link("s1", "s3")
    run_without_loss(net, 0.9)
    assert flags(get(net)) == ("pending", False, True)
    assert way(net).hops == before


def test_detours_follow_the_links_and_a_restart_finds_the_same(build):
    net = build(from_graph(nx.grid_2d_graph(3, 3)))
    net.call("chain.create", request("web", 1, 9, [1, 8], symmetric=True))
    for change in (
        lambda: net.cut(*net.between("s4", "s5")),
        lambda: net.add_link("s1", "s5"),
        lambda: net.cut(*net.between("s5", "s6")),
    ):
        change()
        net.run(1.5)
        assert [flags(chain) for chain in invariants.check(net)] == [("active", True, False)]
        invariants.check_groups(net)
        changes = net.changes
        net.kill()
        net.start()
        net.run(1)
        assert net.changes == changes


def test_a_detour_prefers_fast_links(build):
    plan = layout([(1, 2), (1, 3), (3, 2), (1, 4), (4, 5), (5, 2)], [(1, 4)], [1, 2])
    slow = plan.links[1]._replace(bandwidth=20)
    net = build(plan._replace(links=(plan.links[0], slow, *plan.links[2:])))
    net.call("chain.create", WEB)
    with net.unnoticed_cuts(*net.between("s1", "s2")):
        assert way(net).switches == ["s1", "s1", "s4", "s5", "s2"]


def test_no_detour_crosses_or_protects_an_ordinary_switch(build):
    net = build(layout([(1, 2), (2, 3)], [(1, 8)], [1, 3, 2]))
    net.add_bridge("b1", "s1", "s3")
    net.run(2)
    assert not net.call("chain.create", WEB)["protected"]
    assert not net.call("chain.create", request("other", 1, 3))["protected"]
    assert detour_rules(net) == []


@pytest.mark.parametrize("groups", [False, None, "rejected", "but one rejected"])
def test_a_switch_without_groups_carries_chains_and_others_detours(build, square, groups):
    net = build(square, start=False, switches={"s2": {"groups": groups and True}})
    most = 2 * (groups == "but one rejected")
    net.switches["s2"].rejects = lambda item: isinstance(item, Group) and item.id % 256 >= most
    net.start()
    net.run(0.5)
    assert flags(net.call("chain.create", WEB)) == ("active", False, False)
    assert net.call("chain.create", request("other", 3, 2, [5]))["protected"]
    assert not any(flow.groups for flow in net.switches["s2"].flows())
    invariants.check(net)
    net.cut(*net.between("s2", "s3"))
    net.run(1)
    assert [chain["state"] for chain in invariants.check(net)] == ["active"] * 2


def test_a_chain_follows_a_switch_that_gains_or_loses_groups(build, square):
    net = build(square, switches={"s2": {"groups": False}})
    chain, s2 = net.call("chain.create", WEB), net.switches["s2"]
    s2.offers_groups = True
    net.connect("s2")
    run_without_loss(net, 6)
    assert invariants.check(net) == [{**chain, "protected": True}]
    s2.offers_groups = False
    s2.wipe()
    net.connect("s2")
    net.run(1)
    assert [chain["state"] for chain in invariants.check(net)] == ["active"]


def test_a_switch_with_no_room_for_a_detour_leaves_chains_unprotected_but_active(net, chain):
    s4 = net.switches["s4"]
    s4.rejects = lambda item: "eth_src" in getattr(item, "match", ()) and item.actions
    s4.delete(next(flow for switch, flow in detour_rules(net) if switch is s4))
    net.run(1)
    assert flags(get(net)) == ("active", False, False)
    s4.rejects = lambda item: False
    net.run(8)
    assert invariants.check(net) == [chain]


def test_a_foreign_rule_that_can_take_a_detours_packets_leaves_it_unprotected(net, chain):
    net.switches["s4"].add_foreign(0, 65535, eth_type=0x800)
    net.run(2)
    assert flags(get(net)) == ("active", False, False)


def test_our_groups_are_mended_and_those_of_other_apps_are_left_alone(net, chain):
    s1 = net.switches["s1"]
    model = s1.groups[0x4E430002]
    s1.groups[7] = Group(7, model.buckets, model.raw[:2] + (7).to_bytes(4, "big") + model.raw[6:])
    before = net.snapshot()
    s1.delete_group(0x4E430000)
    s1.groups[0x4E430003] = Group(0x4E430003, (), s1.groups[0x4E430003].raw[:6])
    net.run(8)
    assert net.snapshot() == before
    s1.delete_group(0x4E430002)
    net.run(0.5)
    assert net.snapshot() == before
