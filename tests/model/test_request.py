import pytest

from ncp_ryu.errors import Refusal
from ncp_ryu.model import units
from ncp_ryu.model.config import Config
from ncp_ryu.model.request import Request
from ncp_ryu.model.schema import parse

WEB = {
    "name": "web",
    "source": "10.0.0.1",
    "destination": "10.0.0.2",
    "bandwidth": 10,
    "match": {"protocol": "tcp", "destination_port": 80},
    "functions": [{"type": "firewall", "cpu": 2}, {"type": "monitor", "bandwidth": 5}],
}


@pytest.mark.parametrize(
    ("text", "bits"),
    [
        (10, 10**7),
        ("0.5", 500_000),
        ("64kbps", 64_000),
        ("1.5 Gb/s", 15 * 10**8),
        ("2 MBIT/S", 2 * 10**6),
    ],
)
def test_bandwidth_is_read_with_its_unit(text, bits):
    assert units.bandwidth(text) == bits


@pytest.mark.parametrize("text", ["10 MB/s", "fast", "-1kbps", True, float("nan"), "1e999999", []])
def test_what_is_no_bit_rate_is_refused(text):
    with pytest.raises(ValueError, match="must be"):
        units.bandwidth(text)


def test_other_spellings_make_the_same_request():
    other = {
        **{key.upper(): value for key, value in WEB.items()},
        "BANDWIDTH": "10000 kb/s",
        "MATCH": {"Protocol": 6, "destination_port": "80-80", "dscp": None},
        "FUNCTIONS": [
            {"type": "Firewall", "cpu": 2.0, "params": {"default": "ACCEPT"}},
            {"type": "monitor", "cpu": 1, "bandwidth": 5},
        ],
    }
    request = parse(Request, WEB)
    assert parse(Request, other) == request == parse(Request, request.as_json())
    assert request.leg_bandwidths == [10, 10, 5]


def test_a_nat_makes_the_chain_symmetric_and_replies_come_to_the_last_one():
    nats = [{"type": "nat", "params": {"address": f"10.0.0.{n}"}} for n in (8, 9)]
    request = parse(Request, {**WEB, "functions": nats})
    replies = request.matches[1]
    assert request.symmetric
    assert (str(replies.destination), replies.source_ports) == ("10.0.0.9/32", (80, 80))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bandwith": 1}, "unknown field 'bandwith'; the nearest known is 'bandwidth'"),
        ({"name": "a b"}, "name: must be 1 to 64 letters"),
        ({"name": "a\n"}, "name: must be 1 to 64 letters"),
        ({"source": None}, "source: this field is required"),
        ({"source": "h1"}, "source: must be an IPv4 or IPv6 address, not 'h1'"),
        ({"source": "10.0.0.2"}, "source and destination are both 10.0.0.2"),
        ({"source": "fd00::1"}, "must both be IPv4 or both be IPv6"),
        ({"bandwidth": 0}, "bandwidth: must be at least"),
        ({"priority": 10**6}, "priority: must be less than or equal to 10000"),
        ({"symmetric": "yes"}, "symmetric: must be a valid boolean, not 'yes'"),
        ({"functions": []}, "functions: list should have at least 1 item"),
        ({"functions": [{"type": "monitor"}] * 33}, "at most 32 items, not 33"),
        ({"functions": [{"type": "monitor", "cpu": -1}]}, "functions[0].cpu: must be between"),
        ({"functions": [{"type": "monitor", "command": "id"}]}, "unknown field 'command'"),
        ({"functions": [{"type": "nat"}]}, "functions[0].params: address: this field is required"),
        ({"match": {"destination_port": 80}}, "a port needs a protocol"),
        (
            {"source": "fd00::1", "destination": "fd00::2", "match": {"protocol": 51}},
            "protocol 51 is an IPv6 extension header",
        ),
        ({"match": {"protocol": "icmp", "source_port": 1}}, "the protocol icmp has no ports"),
        ({"match": {"protocol": "tcp", "source_port": "9-1"}}, "match.source_port: must be a port"),
        ({"match": {"source": "10.1.0.1/16"}}, "the prefix is 10.1.0.0/16"),
    ],
)
def test_a_wrong_request_is_told_where_and_why(change, message):
    with pytest.raises(Refusal) as caught:
        parse(Request, {**WEB, **change})
    assert caught.value.reason == "invalid"
    assert message in caught.value.message


def test_an_unknown_field_is_named_for_programs_too():
    with pytest.raises(Refusal) as caught:
        parse(Request, {**WEB, "match": {"port": 1}})
    assert caught.value.data == {"field": "match.port"}


def test_the_config_tells_parallel_links_apart_by_port():
    edges = [
        {"source": "s1", "target": "S2", "bandwidth": 100},
        {"source": "s2", "source_port": 7, "target": "s1", "bandwidth": "1 Gb/s"},
    ]
    config = parse(Config, {"edges": edges})
    assert config.edge(("s2", 1), ("s1", 1)).bandwidth == 100
    assert config.edge(("s1", 3), ("s2", 7)).bandwidth == 1000
    assert config.edge(("s1", 3), ("s3", 7)) is None
    with pytest.raises(Refusal, match=r"edges\[0\]: s1 to s2 is given again"):
        parse(Config, {"edges": [*edges, {"source": "s2", "target": "s1", "bandwidth": 5}]})
