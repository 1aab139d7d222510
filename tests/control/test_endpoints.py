"""Which address is on which port, and who is believed."""

import pytest

from ncp_ryu.topologies.networks import Endpoint
from tests.fake import invariants, packets
from tests.fake.layouts import request


def places(net):
    return {known["ip"]: known["switch"] for known in net.call("network.get")["endpoints"]}


@pytest.mark.parametrize("address", ["ip", "ip6"])
def test_one_question_teaches_both_endpoints(build, square, address):
    net = build(square, announce=False)
    h1, h2, _ = net.endpoints.values()
    assert places(net) == {}
    h1.ask(getattr(h2, address))
    net.run()
    assert h1.neighbours == {getattr(h2, address): h2.mac}
    assert net.call("network.get")["endpoints"] == [
        {"ip": getattr(h1, address), "mac": "00:00:00:00:00:01", "switch": "s1", "port": 1},
        {"ip": getattr(h2, address), "mac": "00:00:00:00:00:02", "switch": "s3", "port": 1},
    ]


@pytest.mark.parametrize("version", [4, 6])
def test_endpoints_that_have_not_spoken_are_looked_for(build, square, version):
    net = build(square, announce=False)
    assert net.call("chain.create", request(version=version))["state"] == "active"
    invariants.check(net)


def test_an_endpoint_that_was_only_just_plugged_in_is_found(net):
    net.add_endpoint(Endpoint(9, "s2"))
    assert net.call("chain.create", request(destination=9))["state"] == "active"


@pytest.mark.parametrize("seed", range(4))
def test_arp_while_links_are_still_being_found_misleads_nobody(build, square, seed):
    net = build(square, start=False, seed=seed)
    net.start()
    for count, _ in enumerate(net.steps(1)):
        if count % 100 == 0:
            net.endpoints["h1"].ask("10.0.0.2")
    net.run(1)
    assert places(net) == {"10.0.0.1": "s1", "10.0.0.2": "s3"}
    assert len(net.call("network.get")["links"]) == 8


def test_forwarded_packets_teach_nothing(net):
    h1, h2, h3 = net.endpoints.values()
    net.call("chain.create", request(cpus=[4, 4]))
    before = places(net)
    h1.emit(h1.packet(h2))
    h3.emit(h3.packet(h1, source=h2.ip))
    h3.emit(h3.packet(h1, source="8.8.8.8", to_mac=0x99))
    net.run(2)
    assert places(net) == before


@pytest.mark.parametrize("mac", [3, 2])
def test_an_address_stays_with_a_holder_that_answers(net, mac):
    h1, h2, h3 = net.endpoints.values()
    before = net.snapshot()
    h3.emit(packets.question(mac, h2.ip, h2.ip))
    h3.emit(packets.answer(mac, h2.ip, h1.mac, h1.ip))
    net.run(2)
    assert net.snapshot() == before
    assert h1.neighbours == {}


@pytest.mark.parametrize(("in_a_chain", "switch"), [(False, "s4"), (True, None)])
def test_a_silent_holder_loses_its_address_unless_a_chain_uses_it(net, in_a_chain, switch):
    _, h2, h3 = net.endpoints.values()
    if in_a_chain:
        net.call("chain.create", request())
    h2.silent = True
    h3.emit(packets.question(h3.mac, h2.ip, h2.ip))
    net.run(2)
    assert places(net).get(h2.ip) == switch


def test_an_endpoint_goes_with_its_port(net):
    h1, h2, _ = net.endpoints.values()
    net.cut(*net.between("h2"))
    net.run(0.1)
    assert h2.ip not in places(net)
    assert net.trace(h1, h1.packet(h2)).outcome == "flooded"
    invariants.check(net)


@pytest.mark.parametrize("name", ["h1", "h2"])
def test_an_endpoint_that_moves_takes_its_chain_along(net, name):
    net.call("chain.create", request(symmetric=True))
    net.move(name, "s2")
    net.run(2)
    assert places(net)[net.endpoints[name].ip] == "s2"
    assert [chain["state"] for chain in invariants.check(net)] == ["active"]


def test_invented_addresses_are_bounded(build, square):
    net = build(square, config={"endpoints_per_port": 4})
    h1 = net.endpoints["h1"]
    for number in range(50):
        h1.emit(packets.question(h1.mac, f"10.9.0.{number}", "10.0.0.2"))
    net.run(3)
    assert list(places(net).values()).count("s1") <= 4
    assert places(net)[h1.ip] == "s1"


def test_malformed_frames_change_nothing(net):
    h1 = net.endpoints["h1"]
    before = net.snapshot()
    for whole in (
        packets.question(1, "10.0.0.7", "10.0.0.2"),
        packets.question(1, "fd00::7", "fd00::2"),
    ):
        for size in range(14, 42 if len(whole) == 60 else 78):
            h1.emit(whole[:size])
    for claimed in ("224.0.0.1", "127.0.0.1", "255.255.255.255"):
        h1.emit(packets.question(1, claimed, "10.0.0.2"))
    net.run(2)
    assert net.snapshot() == before
