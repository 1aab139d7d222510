"""The lab's own means: shaped links, faults, and the stream that measures them."""

import json

import pytest

from ncp_ryu.errors import NcpError
from ncp_ryu.lab.lab import Lab
from ncp_ryu.lab.process import run, wait_for
from ncp_ryu.lab.stream import Stream
from ncp_ryu.topologies.networks import Endpoint, Layout, Link
from tests.lab.tools import assert_tcp_works

pytestmark = pytest.mark.lab

LAYOUT = Layout(
    ("s1", "s2"), (Link("s1", "s2", 20, 1),), (), (Endpoint(1, "s1"), Endpoint(2, "s2"))
)
OPTIONS = {"shape": True}


def test_a_stream_counts_what_a_fault_loses(lab):
    with Stream(lab, "h1", "h2") as whole:
        whole.wait()
    assert whole.lost == 0

    with Stream(lab, "h1", "h2") as broken:
        broken.wait()
        lab.fabric.silence("h2", "s2")
        first = broken.sent
        wait_for(lambda: broken.sent > first + 50, "packets to be sent into the fault")
        lab.fabric.restore("h2", "s2")
        broken.wait()
    assert broken.lost >= 40
    assert broken.longest_gap >= 40 / 500


def test_a_link_stays_shaped_after_a_fault(lab):
    lab.fabric.cut("s1", "s2")
    wait_for(lambda: not lab.network()["links"], "the link to vanish")
    lab.fabric.restore("s1", "s2")
    lab.wait_until_ready()
    assert_tcp_works(lab, "h1", "h2")
    for port in ("s1-eth2", "s2-eth2"):
        assert "rate 20Mbit" in run("tc", "class", "show", "dev", port)
        kinds = [
            queue["kind"] for queue in json.loads(run("tc", "-j", "qdisc", "show", "dev", port))
        ]
        assert ("netem" in kinds) == ("delay emulated" in lab.describe())
    assert (
        json.loads(run("tc", "-j", "-s", "qdisc", "show", "dev", "s1-eth2"))[0]["bytes"] > 300_000
    )


def test_only_endpoints_have_addresses(lab):
    assert "fd00::2/64" in lab.net["h2"].cmd("ip address")
    assert {
        each["ifname"] for each in json.loads(run("ip", "-j", "address")) if each["addr_info"]
    } == {"lo"}


def test_mistakes_are_named(lab):
    with pytest.raises(NcpError, match="no link 1 between s1 and s2"):
        lab.fabric.cut("s1", "s2", 1)
    with pytest.raises(NcpError, match="already running"), Lab("paper"):
        pass
