"""What is written to a switch reads back equal, so that an audit finds no false difference."""

import pytest

from tests.fake.connections import Datapath, ofproto_v1_3_parser
from tests.fake.switch import Switch

# isort: split
from ncp_ryu.control.base.rules import (
    FAILOVER,
    IN_PORT,
    POP,
    PUSH,
    Change,
    Group,
    Meter,
    Rule,
    Table,
    fields,
)
from ncp_ryu.control.base.version import Hop
from ncp_ryu.control.compile import classifier, pipeline
from ncp_ryu.control.compile.detours import compile_detour
from ncp_ryu.model.request import Request
from ncp_ryu.model.schema import parse
from ncp_ryu.openflow import codec, decoder, encoder
from tests.fake.layouts import request

MATCHES = [
    request(match={"protocol": "tcp", "source_port": "1-1023", "dscp": 0}),
    request(match={"protocol": "sctp", "source": "10.1.0.0/16", "destination": "0.0.0.0/0"}),
    request(version=6, match={"protocol": "udp", "destination_port": 0, "source": "fd00::/9"}),
    request(version=6, match={"protocol": 47, "source": "::/96"}),
    request(match={"protocol": 0}),
]
DETOUR = (Hop("s1", 1, 2), Hop("s3", 1, 2), Hop("s2", 2, 1))
RULES = {
    "fixed": [*pipeline.fixed_rules(True), pipeline.MASK_TEST, *pipeline.trunk_rules(3, False)],
    "senders": [*pipeline.sender_rules(1, 5, 0x0A000001, 4), *pipeline.sender_rules(1, 5, 9, 6)],
    "switching": [
        *pipeline.flood_rules([1, 2, 3], [4], 7),
        pipeline.station_rule(1, 5, 100),
        pipeline.route_rule(5, 0)._replace(output=1, rewrite=fields(vlan_vid=0x1064), vlan=PUSH),
        pipeline.route_rule(5, 100)._replace(output=1, vlan=POP),
    ],
    "hops": [Rule(Table.STEER, 9, fields(eth_dst=1, in_port=2), FAILOVER | 3)],
    "detours": [rule for _, rule in compile_detour(DETOUR, [7, None])],
    "entries": [
        Rule(Table.CLASSIFY, 9, fields(**match), IN_PORT, None, 7, fields(eth_dst=1, eth_src=2), 44)
        for each in MATCHES
        for match in classifier.packets(parse(Request, each).matches[0], True)
    ],
}


@pytest.fixture
def exchange():
    """Sends a switch a Change, or the request that a class makes. Gives all that it says."""
    datapath, switch, said = Datapath(1), Switch(1, None, None), []
    switch.connect(lambda data: said.append(datapath.parse(data)))

    def exchange(what):
        said.clear()
        is_change = isinstance(what, Change)
        switch.feed(encoder.change(1, what) if is_change else datapath.serialize(what(datapath)))
        return list(said)

    return exchange


@pytest.mark.parametrize("kind", RULES)
def test_rules_read_back_equal_and_are_deleted_by_their_key(exchange, kind):
    exchange(Change(None, Meter(7, 1, 1)))
    exchange(Change(None, Group(3)))
    for rule in RULES[kind]:
        assert exchange(Change(None, rule)) == []
        [reply] = exchange(ofproto_v1_3_parser.OFPFlowStatsRequest)
        assert [flow.rule for flow in decoder.flow_stats(bytes(reply.buf))] == [rule]
        [removed] = exchange(Change(rule, None))
        assert codec.is_ours(removed.cookie)
        assert decoder.flow_removed(bytes(removed.buf)).rule.key == rule.key


@pytest.mark.parametrize("kind", RULES)
def test_ryu_would_write_the_same_bytes(kind):
    for rule in RULES[kind]:
        for change in (Change(None, rule), Change(rule, None)):
            ours = encoder.change(5, change)
            theirs = ofproto_v1_3_parser.OFPFlowMod.parser(Datapath(1), 4, 14, len(ours), 5, ours)
            theirs.version = theirs.msg_type = theirs.msg_len = theirs.buf = None
            theirs.match = ofproto_v1_3_parser.OFPMatch(**dict(theirs.match.items()))
            theirs.serialize()
            assert bytes(theirs.buf) == ours


def test_meters_read_back_equal(exchange):
    old = None
    for new in (*(Meter.limiting(9, rate) for rate in (1, 64_000, 10**18)), None):
        assert exchange(Change(old, new)) == []
        [reply] = exchange(ofproto_v1_3_parser.OFPMeterConfigStatsRequest)
        assert list(map(codec.meter, reply.body)) == ([new] if new else [])
        old = new


def test_groups_read_back_equal(exchange):
    old = None
    for new in (Group(3), Group(3), None):
        assert exchange(Change(old, new)) == []
        [reply] = exchange(ofproto_v1_3_parser.OFPGroupDescStatsRequest)
        assert list(decoder.groups(bytes(reply.buf))) == ([new] if new else [])
        assert [group.group_id for group in reply.body] == ([0x4E430003] if new else [])
        old = new


def test_an_error_is_put_in_words(exchange):
    rule = Rule(Table.STEER, 3, fields(tcp_dst=80))
    [error] = exchange(Change(None, rule))
    assert codec.complaint(error, rule) == "a rule for table 1 with OFPBMC_BAD_PREREQ"
