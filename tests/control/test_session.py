"""JSON-RPC on one connection: framing, batches, notifications and events."""

import json

from ncp_ryu.northbound import session
from tests.fake import invariants
from tests.fake.layouts import request


def line(message):
    return json.dumps(message).encode() + b"\n"


def test_calls_may_be_cut_anywhere_and_padded(net):
    client = net.new_client()
    for byte in b'\xef\xbb\xbf{"id": "\xc3\xa9", "method": "chain.list"}\r\n\r\n\n':
        client.write(bytes([byte]))
    net.run()
    assert client.messages == [{"jsonrpc": "2.0", "id": "é", "result": []}]


def test_a_batch_is_answered_as_one_without_its_notifications(net):
    client = net.new_client()
    create = {"id": 1, "method": "chain.create", "params": request()}
    client.write(line([create, {"method": "chain.list"}, 5, {"id": 2, "method": "nothing"}]))
    net.run(1)
    [batch] = client.messages
    assert {a["id"]: a.get("error", {}).get("code") for a in batch} == {
        1: None,
        None: -32600,
        2: -32601,
    }


def test_notifications_are_carried_out_and_never_answered(net):
    client = net.new_client()
    client.write(line({"method": "chain.create", "params": request()}))
    client.write(line({"method": "chain.create", "params": {}}))
    client.write(line([{"method": "nothing"}, {"method": "chain.list"}]))
    net.run(1)
    assert client.messages == []
    assert len(invariants.check(net)) == 1


def test_a_slow_call_holds_up_no_other(net):
    slow = net.client.begin("chain.create", request(destination=77))
    assert net.call("chain.create", request("quick"))["state"] == "active"
    assert slow not in net.client.answers


def test_a_client_that_has_finished_sending_still_gets_its_answer(net):
    client = net.new_client()
    client.write(line({"id": 1, "method": "chain.create", "params": request()}).strip())
    client.write(b"")
    net.run(1)
    assert client.answers[1]["result"]["state"] == "active"
    assert not client.connection.open


def test_a_client_that_vanishes_leaves_a_whole_chain(net):
    client = net.new_client()
    client.begin("chain.create", request())
    net.until(lambda: net.agents["e1"].instances)
    client.connection.close()
    net.run(1)
    assert [chain["state"] for chain in invariants.check(net)] == ["active"]


def test_half_a_line_ends_the_connection_in_time(net, monkeypatch):
    monkeypatch.setattr(session, "LINE_WITHIN", 1)
    client = net.new_client()
    client.write(b'{"id": 1')
    net.run(1.1)
    assert "not finished" in client.answers[None]["error"]["message"]
    assert not client.connection.open


def test_the_token_opens_a_connection(net):
    client = net.new_client(token="secret")
    client.call("auth", {"token": "secret"})
    assert client.call("chain.list") == []


def test_a_subscriber_hears_each_change_once(net):
    listener = net.new_client()
    for _ in range(2):
        listener.call("events.subscribe")
    net.call("chain.create", request())
    net.call("chain.delete", {"name": "web"})
    net.cut(*net.between("s1", "s2"))
    net.cut(*net.between("e2"))
    net.cut(*net.between("h3"))
    net.run()
    net.disconnect("s2")
    net.run()
    assert [event["type"] for event in listener.events] == [
        *("chain.active", "chain.deleted", "link.down", "host.down", "endpoint.down"),
        *("switch.down", "host.down", "link.down"),
    ]
    assert listener.events[0] == {"type": "chain.active", "name": "web"}
    assert net.client.events == []


def test_a_subscriber_that_never_reads_is_dropped(net, monkeypatch):
    monkeypatch.setattr(session, "MAX_UNREAD_EVENTS", 100)
    listener = net.new_client()
    listener.call("events.subscribe")
    listener.connection.reading = False
    for number in range(4):
        net.call("chain.create", request(f"c{number}", priority=number))
    assert not listener.connection.open
    assert len(invariants.check(net)) == 4
