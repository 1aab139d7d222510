"""Every bad request gets its reason and a useful message, and changes nothing."""

import json

import pytest

from ncp_ryu.control.chains import service
from ncp_ryu.errors import Refusal
from tests.fake import packets
from tests.fake.layouts import request

MIB = 1 << 20
NAT = [{"type": "nat", "params": {"address": "10.0.0.99"}}]
TAKEN = request(
    "taken", 3, 2, functions=NAT, match={"protocol": "tcp", "destination_port": "80-90"}
)


def function(**fields):
    return request(functions=[{"type": "monitor", **fields}])


REQUESTS = [
    ([request()], "invalid", "object"),
    ({}, "invalid", "name"),
    (request("a b"), "invalid", "name"),
    (request(bandwith=1), "invalid", "'bandwith'; the nearest known is 'bandwidth'"),
    (request(bandwidth="fast"), "invalid", "bandwidth"),
    (request(bandwidth=-1), "invalid", "bandwidth"),
    (request(bandwidth=True), "invalid", "bandwidth"),
    (request(symmetric="yes"), "invalid", "symmetric"),
    (request(priority=1.5), "invalid", "priority"),
    (request(source=300), "invalid", "source"),
    (request(destination=1), "invalid", "both 10.0.0.1"),
    (request(cpus=[]), "invalid", "functions"),
    (request(cpus=[0.1] * 33), "invalid", "32"),
    (request(match={"destination_port": 80}), "invalid", "protocol"),
    (request(algorithm="mimi"), "invalid", "'mini'"),
    (function(cpu=[1]), "invalid", "functions[0].cpu"),
    (function(type="firewal"), "invalid", "'firewall'"),
    (function(command="true"), "invalid", "'command'"),
    (function(type="nat", params={"address": "10.0.0.3"}), "overlap", "10.0.0.3"),
    (request("taken"), "exists", "'taken'"),
    (request("web", 3, 2), "overlap", "'taken'"),
    (request("web", 3, 2, match={"protocol": "tcp", "destination_port": 90}), "overlap", "'taken'"),
    (request("web", 2, 3, symmetric=True), "overlap", "'taken'"),
    (request(functions=NAT), "overlap", "'taken'"),
    (request(destination=77), "unknown_endpoint", "10.0.0.77"),
    (request(cpus=[1, 9]), "no_capacity", "function 2 (monitor) needs 9 cpu"),
    (request(bandwidth=101), "no_bandwidth", "101"),
    (request(max_delay=1), "too_slow", "max_delay is 1"),
]
LINES = [
    (b"{", -32700),
    (b"\xff\xfe", -32700),
    (b'{"id": 1, "method": "chain.list"} x', -32700),
    (b'{"id": 1, "id": 2}', -32700),
    (b'{"id": NaN, "method": "chain.list"}', -32700),
    (b'{"id": 1e999, "method": "chain.list"}', -32700),
    (b'{"id": "\\ud800", "method": "chain.list"}', -32700),
    (b"[" * 100_000, -32700),
    (b"9" * 10_000, -32700),
    (b"[]", -32600),
    (b"7", -32600),
    (b"null", -32600),
    (b'{"id": 1}', -32600),
    (b'{"id": 1, "method": 5}', -32600),
    (b'{"id": {}, "method": "chain.list"}', -32600),
    (b'{"id": true, "method": "chain.list"}', -32600),
    (b'{"jsonrpc": "1.0", "id": 1, "method": "chain.list"}', -32600),
    (b'{"id": 1, "method": "chain.craete"}', -32601),
    (b'{"id": 1, "method": "chain.get", "params": "taken"}', -32602),
    (b'{"id": 1, "method": "chain.list", "params": {"all": true}}', -32602),
    (b'{"id": 1, "method": "events.subscribe", "params": {"types": ["link.up"]}}', -32602),
    (b'{"id": 1, "method": "agent.bye"}', -32602),
    (b'{"id": 1, "method": "agent.hello", "params": {"name": "e9"}}', -32602),
]


@pytest.fixture
def net(net):
    """A network with one chain, which the test must leave exactly as it was."""
    net.call("chain.create", TAKEN)
    net.call("events.subscribe")
    before = net.snapshot()
    yield net
    net.run()
    assert net.snapshot() == before
    assert not [event for event in net.client.events if event["type"].startswith("chain.")]


def refusal_of(client, method, params=None):
    with pytest.raises(Refusal) as caught:
        client.call(method, params)
    return caught.value


@pytest.mark.parametrize(("params", "reason", "words"), REQUESTS)
def test_a_bad_request(net, params, reason, words):
    for method in ("chain.create", "chain.plan"):
        refusal = refusal_of(net, method, params)
        assert refusal.reason == reason
        assert words in refusal.message
        assert (refusal.data.get("chain") == "taken") == ((reason, words) == ("overlap", "'taken'"))


@pytest.mark.parametrize(("line", "code"), LINES, ids=[repr(line[:60]) for line, _ in LINES])
def test_a_bad_line_leaves_the_connection_usable(net, line, code):
    client = net.new_client()
    client.write(line + b"\n")
    net.run()
    [error] = [message.get("error") for message in client.messages]
    assert error, "it was accepted"
    assert (error["code"], error["data"]["reason"]) == (code, "invalid")
    assert 10 < len(error["message"]) < 300
    client.answers.clear()
    assert len(client.call("chain.list")) == 1


@pytest.mark.parametrize("method", ["get", "delete", "stats", "update"])
def test_an_unknown_chain(net, method):
    refusal = refusal_of(
        net, f"chain.{method}", request("takn") if method == "update" else {"name": "takn"}
    )
    assert refusal.reason == "not_found"
    assert "'taken'" in refusal.message


def test_endpoints_with_no_way_between_them(build, square):
    net = build(square)
    for wire in net.between("s1", "s2") + net.between("s1", "s4"):
        net.cut(wire)
    net.run(0.1)
    before = net.snapshot()
    assert refusal_of(net, "chain.create", request()).reason == "no_route"
    assert net.snapshot() == before


def test_too_many_chains(net, monkeypatch):
    monkeypatch.setattr(service, "MAX_CHAINS", 1)
    assert refusal_of(net, "chain.create", request()).reason == "busy"


def test_concurrent_requests_keep_to_the_limit_on_chains(build, square, monkeypatch):
    monkeypatch.setattr(service, "MAX_CHAINS", 1)
    net = build(square)
    calls = [net.client.begin("chain.create", request(f"c{n}", priority=n)) for n in range(3)]
    assert sum("result" in net.client.wait(call) for call in calls) == 1


def test_a_store_that_cannot_be_written(net):
    net.run(0.3)
    net.controller.store.backend.db.execute("PRAGMA query_only = ON")
    assert refusal_of(net, "chain.create", request()).reason == "busy"
    assert refusal_of(net, "chain.delete", {"name": "taken"}).reason == "busy"


@pytest.mark.parametrize(
    ("method", "params"), [("chain.create", request()), ("auth", {"token": "x"})]
)
def test_without_the_token(net, method, params):
    client = net.new_client(token="secret")
    assert refusal_of(client, method, params).reason == "unauthorized"
    net.run()
    assert not client.connection.open


def test_a_message_over_a_mebibyte_is_refused_before_its_end(net):
    client = net.new_client()
    client.write(b'{"id": 0, "method": "chain.list"}'.ljust(MIB) + b"\n")
    client.write(
        json.dumps({"id": 9, "method": "chain.create", "params": request()}).encode().ljust(MIB + 1)
    )
    net.run()
    assert len(client.answers[0]["result"]) == 1
    assert client.answers[None]["error"]["data"]["reason"] == "too_large"
    client.write(b"x" * 3 * MIB + b"\n")
    assert len(client.call("chain.list")) == 1
    assert len(client.messages) == 3


def test_a_symmetric_match_that_overlaps_its_own_replies_on_one_port(build, square):
    net = build(square)
    net.endpoints["h1"].emit(packets.question(9, "10.0.0.9", "10.0.0.9"))
    net.run()
    match = {"source": "192.168.0.0/16", "destination": "192.168.0.0/16"}
    refusal = refusal_of(net, "chain.create", request(destination=9, match=match, symmetric=True))
    assert refusal.reason == "overlap"
