"""Whatever a client or an agent sends, it gets a proper answer and the controller stays sound."""

import json

from tests.fake import invariants
from tests.fake.layouts import request
from tests.fuzz.mutate import cases, damaged, twisted

RULE = {"action": "drop", "protocol": "tcp", "source_port": "1-1023", "source": "10.0.0.0/8"}
FUNCTIONS = [
    {"type": "firewall", "cpu": 0.5, "params": {"rules": [RULE], "default": "accept"}},
    {"type": "dpi", "cpu": 1, "bandwidth": "64kbps", "params": {"patterns": ["x"]}},
    {"type": "ratelimit", "cpu": 1, "params": {"rate": "1 Mb/s"}},
    {"type": "nat", "cpu": 1, "params": {"address": "10.0.1.1"}},
]
MATCH = {"protocol": "udp", "source_port": 5, "destination_port": "80-90", "dscp": 4}
REQUESTS = [
    request(functions=FUNCTIONS, match={**MATCH, "destination": "10.0.0.2/32"}),
    request(
        version=6, symmetric=True, priority=1, max_delay=9, on_failure="drop", algorithm="mini"
    ),
    request(match={"source": "10.5.0.0/16", "destination": "10.6.0.0/16", "protocol": 6}),
]
REPORT = {"id": 1, "state": "running", "message": "", "fingerprint": "f"}
HELLO = {"name": "e9", "capacity": 4, "bandwidth": 10, "types": ["dpi"], "instances": [REPORT]}
CALLS = [
    {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
    for method, params in (
        *(("chain.plan", wanted) for wanted in REQUESTS),
        *((f"chain.{verb}", {"name": "kept"}) for verb in ("get", "stats")),
        *(
            (method, {})
            for method in ("chain.list", "network.get", "events.subscribe", "agent.bye")
        ),
        ("chain.log", {"name": "kept", "function": 1}),
        ("auth", {"token": "secret"}),
        ("agent.hello", HELLO),
        ("agent.instance", REPORT),
    )
]
CALLS += [CALLS[3:6], {"id": 1, "result": {}}, {"id": 1, "error": {"code": 1, "message": "no"}}]
LINES = [json.dumps(call).encode() for call in CALLS]
REASONS = {
    *("invalid", "exists", "not_found", "overlap", "unknown_endpoint", "no_capacity"),
    *("no_bandwidth", "no_route", "too_slow", "switch_error", "function_error", "unauthorized"),
}


def check_answer(answer):
    assert answer["jsonrpc"] == "2.0"
    if "error" in answer:
        assert answer["error"]["data"]["reason"] in REASONS, answer
        assert 0 < len(answer["error"]["message"]) < 1000, answer
    else:
        assert "result" in answer or "method" in answer


def test_any_bytes_get_answers_and_change_no_chain(net):
    kept = net.call("chain.create", request("kept", 3, 2))
    for rng in cases(600):
        client = net.new_client(token=rng.choice([None, None, None, "secret"]))
        data = b"".join(
            rng.choice(
                [
                    rng.choice(LINES),
                    damaged(rng, LINES),
                    json.dumps(twisted(rng, rng.choice(CALLS))).encode(),
                ]
            )
            + b"\n"
            for _ in range(5)
        )
        cut = rng.randrange(1, len(data))
        for part in (data[:cut], data[cut:], b""):
            client.write(part)
        net.until(lambda client=client: not client.connection.open)
        assert not net.errors, (data, net.errors[0])
        for message in client.messages:
            for answer in message if isinstance(message, list) else [message]:
                check_answer(answer)
    assert invariants.check(net) == [kept]


def test_any_request_is_carried_out_whole_or_refused(net):
    empty, accepted = net.snapshot()["network"]["links"], 0
    for rng in cases(1000):
        wanted = twisted(rng, rng.choice(REQUESTS))
        answer = net.client.wait(net.client.begin("chain.create", wanted))
        assert not net.errors, (wanted, net.errors[0])
        check_answer(answer)
        if chain := answer.get("result"):
            accepted += 1
            assert chain["state"] == "active", wanted
            assert net.call("chain.create", chain["request"]) == chain
            if accepted % 5 == 0:
                net.kill()
                net.start()
                net.run(0.2)
                assert net.call("chain.list") == [chain]
            net.call("chain.delete", {"name": chain["name"]})
    assert accepted > 20
    assert invariants.check(net) == []
    assert net.snapshot()["network"]["links"] == empty
