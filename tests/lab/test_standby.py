"""Two controllers on a three-member etcd: takeovers, fencing, and the loss of the quorum."""

import json
import re
from contextlib import closing
from http.client import HTTPConnection, HTTPException

import pytest

from ncp_ryu import Client, NcpError, Refusal
from ncp_ryu.lab import faults
from ncp_ryu.lab.console import Console
from ncp_ryu.lab.process import wait_for
from ncp_ryu.lab.relay import Relay
from ncp_ryu.lab.stream import Stream
from scripts.soaking.coups import leader_now, quorum_lost
from scripts.soaking.witness import Witness, in_the_switches
from tests.lab.tools import assert_steered, request, rules, udp, wait_for_state

pytestmark = pytest.mark.lab

LAYOUT = "ring,3"
OPTIONS = {"standby": 1}


def name_of_first_chain(browser):
    """As a browser does, try again on a new connection when the old one has ended."""
    try:
        browser.request("GET", "/v1/chains")
        answer = browser.getresponse()
        chains = json.load(answer)
        return answer.status == 200 and chains[0]["name"]
    except (OSError, HTTPException):
        return browser.close()


def refusal_to_delete(name):
    with pytest.raises(NcpError) as caught, Client(timeout=0.5) as client:
        client.delete(name)
    return caught.value.message if isinstance(caught.value, Refusal) else ""


def test_leaders_come_and_go_while_traffic_flows(lab, client, endpoints_known, capsys):
    standby, console = lab.standby, Console(lab.standby)
    web = client.create(request("web", "h1", "h2", 1, 1))
    tables, instances = rules(lab), lab.instances()

    def taken_over():
        assert wait_for_state(client, "web")["legs"] == web["legs"]
        lab.wait_until_ready()
        stream.wait()

    with (
        Witness(lab) as witness,
        Stream(lab, "h1", "h2", rate=200) as stream,
        closing(Relay(0)) as relay,
        closing(HTTPConnection("127.0.0.1", relay.port, timeout=30)) as browser,
    ):
        relay.start(standby.http_port)
        assert name_of_first_chain(browser) == "web"
        first = standby.leader()
        with faults.frozen(first):
            taken_over()
            assert wait_for(lambda: name_of_first_chain(browser), "the relay") == "web"
        second = standby.leader()
        with faults.cut_off(lab, second):
            assert standby.leader(but=second) is first
            taken_over()
        console("stop leader")
        assert re.match(r"c\d took over from c\d", capsys.readouterr().out)
        lab.start_controller()
        taken_over()
        assert not re.findall(r"tcp:\S+ received: OFPT_\w+_MOD.*", witness.openflow())
        assert (rules(lab), lab.instances()) == (tables, instances)

        with quorum_lost(lab, standby.etcd.members[:2]):
            wait_for(lambda: not leader_now(lab), "the leader to step down")
            wait_for(lambda: "quorum" in refusal_to_delete("web"), "the cause")
            stream.wait()
        lab.start_controller()
        standby.leader().kill()
        other = client.create(request("other", "h2", "h3", 1, match=udp(7)))
        assert_steered(lab, other, "h2", "h3", port=7)
        taken_over()
        assert witness.history()[0].key.startswith("meta/")
        forged = "tcp:127.0.0.1:1: received: OFPT_FLOW_MOD (OF1.3) (xid=0x1): ADD"
        assert list(in_the_switches(witness.openflow() + forged)), "it has seen no master"
        assert witness.second_writers() == witness.overbookings() == []
    assert stream.lost == 0
    assert {arrival.functions for arrival in stream.arrivals} == {2}
    logs = [daemon.log() for daemon in (*lab.controllers, *lab.agents.values())]
    assert "".join(logs).count("started instance") == 3
    assert "Traceback" not in "".join(logs)
