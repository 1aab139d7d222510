"""One that misbehaves harms no other, and an endpoint cannot talk its way in."""

import pytest

from ncp_ryu.control.ingress import allowances
from ncp_ryu.errors import Refusal
from ncp_ryu.model import labels, lldp
from tests.control.test_discovery import assert_picture_is_true
from tests.fake import invariants, packets
from tests.fake.layouts import request
from tests.fake.switch import PACKET_IN

NAT = [{"type": "nat", "cpu": 1, "params": {"address": "10.0.1.1"}}]


def lldp_heard_by(device):
    heard, receive = [], device.receive

    def listen(frame):
        if packets.read(frame)["eth_type"] == packets.LLDP:
            heard.append(frame)
        receive(frame)

    device.receive = listen
    return heard


def test_a_switch_that_stops_reading_holds_up_only_its_own_chains(net):
    net.connections["s1"].reading = False
    before = net.now
    stuck = net.client.begin("chain.create", request(cpus=[1]))
    assert net.call("chain.create", request("other", 3, 2, [6]))["state"] == "active"
    assert net.now - before < 0.1
    error = net.client.wait(stuck, within=7)["error"]
    assert error["data"]["reason"] == "switch_error"
    assert "s1" in error["message"]
    net.connect("s1")
    net.run(1)
    assert [chain["name"] for chain in invariants.check(net)] == ["other"]


def test_a_hung_agent_blocks_neither_a_delete_nor_a_repair(net):
    for wanted in (request(cpus=[5]), request("other", 3, 2, [2.5])):
        net.call("chain.create", wanted)
    for agent in net.agents.values():
        agent.hang()
    net.cut(*net.between("s1", "s4"))
    net.run(0.15)
    assert {chain["state"] for chain in invariants.check(net)} == {"active"}
    assert "result" in net.client.wait(net.client.begin("chain.delete", {"name": "web"}), within=6)
    for agent in net.agents.values():
        agent.resume()
    assert [chain["name"] for chain in invariants.check(net)] == ["other"]


def test_an_agent_needs_the_token_too(net):
    stranger = net.new_client(token="secret")
    with pytest.raises(Refusal) as caught:
        stranger.call("agent.hello", {"name": "e9", "capacity": 99, "types": []})
    assert caught.value.reason == "unauthorized"
    assert "e9" not in net.controller.topology.hosts


def test_a_connection_gets_one_try_at_the_token(net):
    stranger = net.new_client(token="secret")
    calls = (b'{"id":1,"method":"auth","params":{"token":"%s"}}' % t for t in (b"wrong", b"secret"))
    stranger.write(b"[%s]\n" % b",".join(calls))
    net.run()
    assert not stranger.connection.session.trusted
    assert not stranger.connection.open


FLOODS = {
    "addresses": lambda h, n: packets.question(h.mac, f"10.9.{n >> 8}.{n & 255}", "10.0.0.1"),
    "macs": lambda h, n: packets.question(2 << 40 | n, f"10.9.{n >> 8}.{n & 255}", "10.0.0.1"),
    "claims": lambda h, n: packets.question(h.mac, "10.0.0.1", "10.0.0.1"),
    "strangers": lambda h, n: packets.ip(2 << 40 | n, h.mac, h.ip, f"10.9.{n >> 8}.{n & 255}"),
    "broadcasts": lambda h, n: packets.ip(
        packets.BROADCAST, h.mac, h.ip, "10.0.0.255", dscp=n % 64
    ),
    "lldp": lambda h, n: lldp.build(bytes(6), lldp.Lldp(lldp.PROBE, b"s1", b"2", b"%d" % n)),
    "as the controller": lambda h, n: packets.question(labels.CONTROLLER, h.ip, "10.0.0.1"),
    "questions": lambda h, n: packets.question(2 << 40 | n, "0.0.0.0", "10.0.0.1"),
}


@pytest.mark.parametrize("flood", FLOODS)
def test_an_endpoint_that_floods_is_muted_and_nobody_else(net, flood):
    net.call("chain.create", request())
    net.call("events.subscribe")
    h1, h3 = net.endpoints["h1"], net.endpoints["h3"]
    ports = [p for s in net.controller.topology.switches.values() for p in s.ports.values()]
    muted, punted = set(), net.switches["s4"].sent[PACKET_IN]
    for number in range(1, 3001):
        h3.emit(FLOODS[flood](h3, number))
        if number % 20 == 0:
            h1.ask("10.0.0.2")
            net.run(0.02)
            muted |= {str(port) for port in ports if port.muted}
    assert muted == (set() if flood in ("strangers", "broadcasts") else {"s4:1"})  # switches flood
    assert net.switches["s4"].sent[PACKET_IN] - punted < 2 * allowances.PORT_BURST
    assert net.call("chain.create", request("other", 2, 1))["state"] == "active"
    assert {event["type"] for event in net.client.events} <= {"endpoint.up", "endpoint.down"} | {
        "chain.active"
    }
    net.run(4)
    assert {chain["state"] for chain in invariants.check(net)} == {"active"}
    assert len(net.call("network.get")["endpoints"]) <= 2 + 64
    assert max(len(switch.flows()) for switch in net.switches.values()) < 250
    assert_picture_is_true(net)


@pytest.mark.parametrize("known", [True, False], ids=["known", "never spoke"])
def test_lldp_that_another_received_makes_no_link_and_no_host(build, square, known):
    net = build(square, announce=known)
    h3 = net.endpoints["h3"]
    recordings = [lldp_heard_by(net.devices[name]) for name in ("h1", "h2", "h3", "e1")]
    agent, echoes = net.agents["e1"], []
    agent._emit = lambda frame, emit=agent._emit: (echoes.append(frame), emit(frame))
    net.call("events.subscribe")
    for _ in range(60):
        net.run(0.1)
        for recording in (*recordings, echoes):
            for frame in recording[-1:]:
                h3.emit(frame)
    assert all((*recordings, echoes))
    assert net.client.events == []
    assert_picture_is_true(net)
    assert net.call("chain.create", request())["state"] == "active"


def test_two_that_swap_recorded_lldp_make_no_link(build, square):
    net = build(square, announce=False)
    h1, h2 = net.endpoints["h1"], net.endpoints["h2"]
    heard = {h2: lldp_heard_by(h1), h1: lldp_heard_by(h2)}
    for _ in range(8):
        recorded = {to: frames[-3:] for to, frames in heard.items()}
        net.run(1.2)
        for to, frames in recorded.items():
            for frame in frames:
                to.emit(frame)
    assert all(recorded.values())
    assert_picture_is_true(net)


@pytest.mark.parametrize("when", ["running", "restarting", "switch away", "victim muted"])
@pytest.mark.parametrize("with_mac", [False, True])
@pytest.mark.parametrize("version", [4, 6])
def test_a_claim_does_not_take_a_live_chains_endpoint(net, version, with_mac, when):
    wanted = request(version=version)
    chain = net.call("chain.create", wanted)
    h2, h3 = net.endpoints["h2"], net.endpoints["h3"]
    address = wanted["destination"]
    if when == "restarting":
        net.kill()
        net.start(without=["s3"])
    elif when == "switch away":
        net.disconnect("s3")
    elif when == "victim muted":
        for _ in range(allowances.PORT_BURST + 1):
            h2.ask("10.9.9.9")
    for tick in range(40):
        h3.emit(packets.question(h2.mac if with_mac else h3.mac, address, address))
        net.run(0.1)
        if tick == 30:
            net.connect("s3")
        assert invariants.check_no_slip(net, wanted).endpoint is h2
    assert [c["state"] for c in invariants.check(net)] == ["active"]
    assert net.call("chain.get", {"name": "web"})["functions"] == chain["functions"]


def test_a_claim_behind_an_extension_header_reaches_nobody(net):
    net.call("chain.create", request(version=6))
    h1, h2, h3 = net.endpoints.values()
    claim = packets.answer(h3.mac, h2.ip6, h1.mac, h1.ip6)[54:]
    hop_by_hop = bytes([packets.ICMPV6, 0, 1, 4, 0, 0, 0, 0])
    h3.emit(packets.ip(0x3333_0000_0001, h3.mac, h2.ip6, "ff02::1", 0, body=hop_by_hop + claim))
    net.run(1)
    assert h1.inbox == []
    assert h1.neighbours.get(h2.ip6) != h3.mac


def test_a_frame_does_not_circle_between_switch_and_controller(net):
    h1, h3 = net.endpoints["h1"], net.endpoints["h3"]
    before = net.switches["s4"].sent[PACKET_IN]
    h3.emit(packets.ethernet(h1.mac, h3.mac, 0x8100, b"\0\1\x88\xcc"))
    net.run(0.05)
    assert net.switches["s4"].sent[PACKET_IN] - before < 10


def test_nobody_can_claim_a_nat_address(net):
    net.call("chain.create", request(functions=NAT))
    h2, h3 = net.endpoints["h2"], net.endpoints["h3"]
    h3.emit(packets.answer(h3.mac, "10.0.1.1", h2.mac, h2.ip))
    h3.emit(packets.question(h3.mac, "10.0.1.1", h2.ip))
    net.run(1)
    assert h2.neighbours.get("10.0.1.1") != h3.mac
    assert "10.0.1.1" not in {shown["ip"] for shown in net.call("network.get")["endpoints"]}


def test_no_label_takes_an_endpoint_into_a_chain(net):
    net.call("chain.create", request(cpus=[3, 6], symmetric=True))
    h1, h2 = net.endpoints["h1"], net.endpoints["h2"]
    for sender in net.endpoints.values():
        for label in range(labels.LABELS, labels.LABELS + 32):
            trace = net.trace(sender, h1.packet(h2, to_mac=label))
            assert (trace.outcome, len(trace.hops)) == ("dropped", 1)
