"""A chain is not `active` where a foreign rule can take its packets."""

import pytest

from ncp_ryu import Refusal
from ncp_ryu.lab import faults, ovs
from ncp_ryu.topologies.networks import ComputeHost, Endpoint, Layout, Link
from tests.lab.tools import (
    alarms,
    assert_steered,
    foreign,
    holdings,
    recorded,
    request,
    udp,
    wait_for_state,
)

pytestmark = [pytest.mark.lab, pytest.mark.usefixtures("endpoints_known")]

# Two ways lead from s1 to s4.
LAYOUT = Layout(
    switches=("s1", "s2", "s3", "s4"),
    links=tuple(Link(f"s{a}", f"s{b}") for a, b in ("12", "24", "13", "34")),
    hosts=(ComputeHost("e1", "s1", 8),),
    endpoints=(Endpoint(1, "s1"), Endpoint(2, "s4")),
)
WEB = request("web", "h1", "h2", 1, match=udp(9000))

# None of these can match a packet of WEB.
HARMLESS = [
    "tcp,actions=drop",
    "udp,nw_src=10.9.0.0/16,tp_dst=53,actions=drop",
    "udp6,actions=drop",
    "table=9,actions=drop",
    "tcp,ct_state=-trk,tcp_flags=+syn-ack,actions=ct(table=9,zone=5)",
    "tcp,ct_state=+trk+new,ct_zone=5,ct_mark=1/1,ct_label=0x5/0xff,tp_dst=1,"
    "actions=ct(commit,nat(src=10.9.0.1:100-200),exec(set_field:1->ct_mark))",
    "tcp,tp_dst=2,actions=learn(table=9,hard_timeout=9,NXM_OF_ETH_DST[]=NXM_OF_ETH_SRC[],"
    "output:NXM_OF_IN_PORT[]),note:00.ff.10,resubmit(,9)",
    "tcp,reg0=5/7,xreg2=9,xxreg3=1,metadata=3,pkt_mark=4,tun_id=8,"
    "actions=load:7->NXM_NX_REG1[0..3],move:NXM_OF_ETH_SRC[]->NXM_OF_ETH_DST[],"
    "push:NXM_NX_REG1[],pop:NXM_NX_REG2[]",
    "tcp,tp_dst=3,actions=conjunction(7,1/2)",
    "tcp,tp_src=3,actions=conjunction(7,2/2)",
    "tcp,conj_id=7,actions=group:5",
    "tcp,tp_dst=4,actions=controller(reason=no_match,id=3,userdata=01.02,pause)",
    "tcp,ip_frag=no,nw_ttl=9,actions=clone(dec_ttl(1),output(port=1,max_len=100)),exit",
    "tcp,tp_dst=5,actions=multipath(eth_src,50,hrw,12,0,NXM_NX_REG0[0..3]),"
    "bundle(eth_src,0,hrw,ofport,members:1,2),fin_timeout(idle_timeout=5)",
    "tcp,tp_dst=6,actions=clear_actions,write_actions(set_queue:1),write_metadata:1/1,goto_table:9",
    "tcp6,ipv6_label=5,vlan_tci=0x1005/0x1fff,actions=pop_vlan,push_mpls:0x8847,normal",
    "dl_type=0x894f,nsh_spi=5,actions=dec_nsh_ttl,flood",
    "table=9,tun_src=10.9.0.1,tun_flags=+oam,actset_output=1,actions=in_port",
    "table=2,udp,tp_dst=9001,actions=drop",
]


@pytest.mark.parametrize(
    ("switch", "table", "priority", "match"),
    [
        ("s1", 0, 65535, "udp,nw_dst=10.0.0.0/24"),
        ("s1", 2, 64000, "ip"),
        ("s4", 1, 65535, "udp,reg0=0,ct_state=-trk"),
    ],
)
def test_with_no_way_round_it_a_chain_waits_and_a_new_one_is_refused(
    lab, client, switch, table, priority, match
):
    client.create(WEB)
    with faults.foreign_rules(switch, f"table={table},priority={priority},{match},actions=drop"):
        theirs = foreign(lab)
        chain = wait_for_state(client, "web", "pending", lambda now: "priority=" in now["reason"])
        before = holdings(lab)
        with pytest.raises(Refusal) as refused:
            client.create({**WEB, "name": "other", "match": udp(9001)})
        assert refused.value.reason == "switch_error"
        for words in (switch, f"table={table}", f"priority={priority}"):
            assert words in chain["reason"]
            assert words in refused.value.message
        assert (holdings(lab), foreign(lab)) == (before, theirs)
    assert_steered(lab, wait_for_state(client, "web"), "h1", "h2")


def test_rules_that_cannot_match_change_nothing_however_exotic(lab, client):
    chain = client.create(WEB)
    client.create({**WEB, "name": "witness", "match": udp(9001)})
    rules = [f"priority=65535,{rule}" for rule in HARMLESS]
    ovs.ofctl("add-group", "s1", "group_id=5,type=select,bucket=output:1")
    with recorded(lab) as events, faults.foreign_rules("s1", *rules):
        theirs = foreign(lab)
        wait_for_state(client, "witness", "pending")  # so the controller has read up to the last
        assert client.get("web") == chain
        assert_steered(lab, chain, "h1", "h2")
        assert foreign(lab) == theirs
    ovs.ofctl("del-groups", "s1")
    assert len(theirs) == len(HARMLESS)
    assert {event["name"] for event in alarms(events)} == {"witness"}


def test_a_chain_is_routed_round_the_switch(lab, client):
    chain = client.create(WEB)
    instances, middle = lab.instances(), chain["legs"][-1]["path"][1]
    with faults.foreign_rules(middle, "priority=65535,udp,actions=drop"):
        moved = wait_for_state(client, "web", such_that=lambda now: now["legs"] != chain["legs"])
        assert middle not in moved["legs"][-1]["path"]
        assert_steered(lab, moved, "h1", "h2")
    assert lab.instances() == instances
