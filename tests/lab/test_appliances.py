"""Learning Linux bridges that filter by nftables, on two ports of a switch and with no agent."""

import pytest

from ncp_ryu.lab.appliances import Appliance
from ncp_ryu.lab.process import run, wait_for
from ncp_ryu.lab.stream import Stream
from ncp_ryu.lab.wire import Tap
from ncp_ryu.topologies.networks import ComputeHost, Endpoint, Layout, Link
from tests.lab.tools import assert_tcp_works, function, request, udp, wait_for_state

pytestmark = pytest.mark.lab

LAYOUT = Layout(
    switches=("s1", "s2"),
    links=(Link("s1", "s2"),),
    hosts=(ComputeHost("e1", "s1", 8),),
    endpoints=(Endpoint(1, "s1"), Endpoint(2, "s2"), Endpoint(3, "s2")),
)
OPTIONS = {"appliances": [Appliance("ids1", "ids", "s1", 3), Appliance("ids2", "ids", "s2", 4)]}
IDS = function("ids")
PROBES = "ip saddr 198.18.0.0/30 udp dport 20035 accept"


def filter_on(lab, name, policy, *rules):
    chain = (
        f"chain c {{ type filter hook forward priority 0; policy {policy}; {'; '.join(rules)}\n}}"
    )
    run("mnexec", "-a", lab.net[name].pid, "nft", f"flush ruleset; table bridge t {{\n{chain}\n}}")


@pytest.fixture(autouse=True)
def open_bridges(lab):
    yield
    for name in ("ids1", "ids2"):
        filter_on(lab, name, "accept")
    lab.wait_until_ready()


def hosts(chain):
    return [each["host"] for each in chain["functions"]]


def test_chains_share_one_both_ways_beside_a_routed_function_and_change_without_loss(lab, client):
    web = request("web", "h1", "h2", functions=[IDS, function("monitor"), IDS], symmetric=True)
    assert hosts(client.create(web)) == ["ids1", "e1", "ids1"]
    assert hosts(client.create(request("back", "h3", "h1", functions=[IDS]))) == ["ids1"]
    with Stream(lab, "h1", "h2", echo=True) as stream, Stream(lab, "h3", "h1", port=9002) as other:
        stream.wait()
        client.update({**web, "bandwidth": 20})
        stream.wait()
    assert (stream.lost, other.lost) == (0, 0)
    assert_tcp_works(lab, "h1", "h2")
    hops = [hop.get("host") or hop["switch"] for hop in client.trace("web")["hops"]]
    assert hops == ["s1", "ids1", "s1", "e1", "s1", "ids1", "s1", "s2"]
    wait_for(lambda: client.stats("back")["functions"][0]["packets"] == other.sent, "its counter")


def test_it_filters_and_nothing_but_chains_and_probes_enters_it(lab, client):
    filter_on(lab, "ids1", "drop", PROBES, "udp dport 9001 accept")
    client.create(request("web", "h1", "h2", functions=[IDS], match=udp("9001-9002")))
    with (
        Tap(lab) as tap,
        Stream(lab, "h1", "h2") as passing,
        Stream(lab, "h1", "h2", port=9002) as dropped,
    ):
        lab.net["h3"].cmd("ip neighbour flush all; ping -c 1 -W 3 10.0.0.1")
        passing.wait(50)
        entering = [frame for frame in tap.read() if frame.peer == "ids1" and frame.leaving]
    assert (passing.lost, dropped.arrivals) == (0, [])
    assert all(frame.is_udp for frame in entering)
    assert client.trace("web", {"destination_port": 9002})["dropped_by"] == 1
    wait_for(lambda: client.stats("web")["dropped"] >= dropped.sent, "the drops")
    assert (hosts(client.get("web")), len(client.network()["links"])) == (["ids1"], 2)


def test_when_it_stops_passing_frames_chains_move_or_fail_closed(lab, client):
    assert hosts(client.create(request("web", "h1", "h2", functions=[IDS]))) == ["ids1"]
    with Stream(lab, "h1", "h2") as stream:
        stream.wait()
        filter_on(lab, "ids1", "drop")
        wait_for_state(client, "web", such_that=lambda chain: hosts(chain) == ["ids2"])
        stream.wait()
    print("outage:", stream.longest_gap)
    assert stream.longest_gap < 2
    filter_on(lab, "ids2", "drop")
    wait_for_state(client, "web", "down")
    with Stream(lab, "h1", "h2") as stream:
        wait_for(lambda: stream.sent > 20, "the stream")
    assert stream.arrivals == []
    assert "Allow UDP port 20035" in client.network()["warnings"][0]
