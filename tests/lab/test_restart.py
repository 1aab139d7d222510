"""A part that returns is given only what it lacks, and traffic goes on meanwhile."""

from contextlib import contextmanager

import pytest

from ncp_ryu.lab import faults, ovs
from ncp_ryu.lab.process import run, wait_for
from ncp_ryu.lab.wire import ARP, Tap
from tests.lab.tools import (
    changes,
    flow_for,
    function,
    openflow_received,
    request,
    streaming,
    udp,
    wait_until_as_before,
)

pytestmark = pytest.mark.lab

LAYOUT = "ring,3"
RATE = 100
NAT = function("nat", address="10.0.1.1")
CHAINS = [
    request("both", "h1", "h2", 1, 1, symmetric=True, match=udp(9001)),
    request("nat", "h1", "h3", functions=[NAT], match=udp(9002)),
    {
        **request("six", "h2", "h3", 1, match=udp(9003)),
        "source": "fd00::2",
        "destination": "fd00::3",
    },
    request("range", "h3", "h2", 1, match=udp("9004-9100")),
]
STREAMS = [
    ("h1", "h2", {"port": 9001, "echo": True}, 4),
    ("h1", "h3", {"port": 9002, "echo": True}, 2),
    ("h2", "h3", {"port": 9003, "ipv6": True}, 1),
    ("h3", "h2", {"port": 9050}, 1),
    ("h2", "h1", {"port": 9200, "echo": True}, 0),
    ("h3", "h1", {"port": 9201, "echo": True, "ipv6": True}, 0),
]


@pytest.fixture(scope="module", autouse=True)
def chains(shared_lab):
    """The chains, between endpoints that must refresh their neighbours every second or so."""
    for end in shared_lab.layout.endpoints:
        for family in ("ipv4", "ipv6"):
            prefix = f"net.{family}.neigh.{end.name}-eth0"
            for setting in ("base_reachable_time_ms=500", "delay_first_probe_time=0"):
                assert setting.replace("=", " = ") in shared_lab.net[end.name].cmd(
                    f"sysctl -w {prefix}.{setting}"
                )
    with shared_lab.client() as client:
        for chain in CHAINS:
            client.create(chain)
        with traffic(shared_lab) as streams:  # until link-local addresses have been learned too
            flow_for(streams[0], 2 * RATE)
        return client.chains()


def traffic(lab):
    return streaming(lab, STREAMS, RATE)


@contextmanager
def unnoticed(lab, chains):
    """No packet is lost, no rule or meter is sent, and no instance is replaced."""
    instances = lab.instances()
    with traffic(lab) as streams, openflow_received(lab) as messages:
        yield streams[0]
        wait_until_as_before(lab, chains)
        flow_for(streams[0], RATE)
    assert [stream.lost for stream in streams] == [0] * len(streams)
    assert changes(messages) == []
    assert lab.instances() == instances


def test_a_killed_controller_is_not_missed_and_returns_in_silence(lab, chains):
    with unnoticed(lab, chains) as stream:
        lab.controller.kill()
        with Tap(lab) as tap:
            flow_for(stream, 5 * RATE)
            answered = {f.peer for f in tap.read() if f.ethertype == ARP and f.leaving}
        lab.start_controller()
    assert answered >= {"h1", "h2", "h3"}


def test_switches_that_reconnect_are_sent_nothing(lab, chains):
    with unnoticed(lab, chains), lab.client(timeout=30) as subscriber:
        events = subscriber.events()
        run("ovs-appctl", "bridge/reconnect")
        for _ in lab.layout.switches:
            next(event for event in events if event["type"] == "switch.up")


def test_a_killed_agent_adopts_its_instances(lab, chains):
    host = chains[0]["functions"][0]["host"]
    with unnoticed(lab, chains), faults.killed(lab.agents[host]):
        wait_for(lambda: len(lab.network()["hosts"]) == 2, "the host to be missed")


def entry_rule(switch):
    [rule] = [r for r in ovs.flows(switch) if "tp_dst=9001" in r and "meter:" in r]
    return rule.partition("send_flow_rem")[2].partition("actions=")[0] + ",table=2"


def a_meter(switch):
    return ovs.meters(switch)[0].split()[0]


DAMAGE = {
    "wiped": lambda: ["del-flows", "s1"],
    "all meters deleted": lambda: ["del-meters", "s1"],
    "rule deleted": lambda: ["--strict", "del-flows", "s1", entry_rule("s1")],
    "rule changed": lambda: ["--strict", "mod-flows", "s1", entry_rule("s1") + ",actions=drop"],
    "meter changed": lambda: ["mod-meter", "s1", a_meter("s1") + ",kbps,band=type=drop,rate=1"],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_by_hand_is_undone_with_the_difference_alone(lab, chains, damage):
    before = lab.tables()
    with traffic(lab), openflow_received(lab) as messages:
        ovs.ofctl(*DAMAGE[damage]())
        wait_for(lambda: lab.tables() == before, "the tables to be restored")
        wait_until_as_before(lab, chains)
    most = len(before["s1"]) if damage in ("wiped", "all meters deleted") else 1
    assert 1 <= len(changes(messages)) <= most


def test_a_switch_wiped_while_the_controller_is_away_is_filled_again(lab, chains):
    before = lab.tables()
    with traffic(lab):
        lab.controller.kill()
        ovs.ofctl("del-flows", "s1")
        ovs.ofctl("del-meters", "s1")
        lab.start_controller()
        wait_until_as_before(lab, chains)
    wait_for(lambda: lab.tables() == before, "the tables to be restored")
