"""The rulesets keep to what every nftables from 0.9.8 on understands.

Releases differ in their reserved words (`left` is one in 0.9.8) and in what they can do with a
word (1.0.2 aborts on a `map` from `tcp doff`). So a word is listed here only once tests/agent has
passed with it, with the `nft` of 0.9.8 first in PATH, and again with a recent one.
"""

import re

import pytest

from ncp_ryu.agent import wire
from ncp_ryu.agent.functions import BUILT_IN
from ncp_ryu.agent.spec import Spec

TRIED = """
    accept ce chain counter ct daddr direction doff dport drop dscp ecn entered error4 error6 filter
    flags flowlabel forwarded goto hook hoplimit host icmp icmpv6 id iif iifname in in0 in1 inet ip
    ip6 ipv4 judge l4proto leave lo mark maxseg measure meta mtu name nat ncp nfproto nh notrack oif
    oifname option original out out0 out1 output pass pkttype policy postrouting prerouting priority
    probes_in probes_out refuse refused related reply rt saddr set silence size snat sport state
    strays syn table tcp th to translate ttl type untracked

    add device element ether ether_type flush fwd gate ingress netdev onward protocol
"""
RULES = [
    {"action": "drop", "protocol": "icmp", "source": "10.0.0.0/8", "dscp": 46},
    {"action": "accept", "destination": "::/0", "source_port": "1-9", "destination_port": 80},
]


def untried(script):
    script = re.sub(r"(\w\w:){5}\w\w", "", script)
    return set(re.findall(r"\b[a-z]\w*", script)) - set(TRIED.split())


@pytest.mark.parametrize("kind", BUILT_IN)
def test_a_ruleset_has_only_words_that_old_releases_take(kind):
    commands = BUILT_IN[kind].commands({**BUILT_IN[kind].sample, "rules": RULES})
    (script,) = (command.script for command in commands if command.argv[0] == "nft")
    assert untried(script) == set()


def test_so_has_that_of_wire_mode():
    table = wire.ruleset(Spec(1, "web", "copier", {}, [[2, 3], [4, 5]]), 1500)
    for command in (table, *wire.Wire.ports.gate):
        assert untried(command.script) == set()
