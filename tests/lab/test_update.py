"""A chain changes under a running stream, and loses nothing."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event

import pytest

from ncp_ryu import Refusal
from ncp_ryu.lab import faults
from ncp_ryu.lab.process import wait_for
from ncp_ryu.lab.stream import Stream
from ncp_ryu.topologies.networks import ComputeHost, Endpoint, Layout, Link
from tests.lab.tools import (
    assert_never_backwards,
    assert_ordinary,
    assert_steered,
    connected,
    download,
    function,
    holdings,
    request,
    udp,
    wait_for_state,
)

pytestmark = [pytest.mark.lab, pytest.mark.usefixtures("endpoints_known")]

LAYOUT = Layout(
    switches=("s1", "s2", "s3"),
    links=(Link("s1", "s2", 100), Link("s2", "s3", 100)),
    hosts=(ComputeHost("e1", "s1", 4), ComputeHost("e3", "s3", 6)),
    endpoints=(Endpoint(1, "s1"), Endpoint(2, "s2"), Endpoint(3, "s3")),
)
WALL, MONITOR = function("firewall"), function("monitor")
DPI = function("dpi", patterns=["never sent"])


def test_every_packet_crosses_one_whole_version(lab, client):
    # The firewall stays throughout. A packet that changed versions there would cross 3 functions.
    short = request("live", "h1", "h2", functions=[WALL], symmetric=True)
    long = {**short, "functions": [MONITOR, DPI, WALL, function("monitor", 5), MONITOR]}
    client.create(short)
    with Stream(lab, "h1", "h2", rate=2000) as there, Stream(lab, "h2", "h1", rate=500) as back:
        for version in (long, short) * 3:
            chain = client.update(version)
            there.wait()
    for stream in (there, back):
        assert stream.lost == 0
        assert len(stream.arrivals) == stream.sent
        assert {arrival.functions for arrival in stream.arrivals} == {1, 5}
    assert client.stats("live")["functions"][0]["packets"] == there.sent + back.sent
    assert_steered(lab, chain, "h1", "h2")
    assert len(os.listdir("/run/netns")) == 1


def test_match_priority_and_bandwidth_change_without_loss(lab, client):
    asked = request("live", "h1", "h3", 1, match=udp(9001))
    client.create(asked)
    with Stream(lab, "h1", "h3", rate=2000) as kept, Stream(lab, "h1", "h3", port=9002) as other:
        for change in (
            {"match": udp("9000-9100"), "priority": 5},
            {"match": {}, "priority": -5, "bandwidth": 50},
            {"bandwidth": 5},
        ):
            client.update({**asked, **change})
            other.wait()
    assert (kept.lost, other.lost) == (0, 0)
    assert {arrival.functions for arrival in kept.arrivals} == {1}
    assert {arrival.functions for arrival in other.arrivals} == {0, 1}
    assert_ordinary(lab, "h1", "h3", port=9002)


def test_a_connection_through_a_nat_survives(lab, client):
    nat = function("nat", address="10.0.0.100")
    asked = request("nat", "h1", "h3", functions=[WALL, nat])
    client.create(asked)
    with connected(lab, "h1", "h3") as (near, far):
        for functions in ([nat], [DPI, nat, function("monitor", 5)], [WALL, nat]):
            client.update({**asked, "functions": functions})
            download(far, near, 100_000)  # the far end speaks first, so the NAT must remember


def test_a_full_network_allows_shrinking_and_a_refusal_changes_nothing(lab, client):
    full = request("full", "h1", "h3", 4, 6, bandwidth=100)
    chain = client.create(full)
    before = holdings(lab)
    with pytest.raises(Refusal) as refused:
        client.update({**full, "bandwidth": 101})
    assert refused.value.reason == "no_bandwidth"
    assert (client.get("full"), holdings(lab)) == (chain, before)

    with Stream(lab, "h1", "h3") as stream:
        chain = client.update(request("full", "h1", "h3", 3, 5, bandwidth=60))
        stream.wait()
    assert stream.lost == 0
    after = holdings(lab)
    assert after["namespaces"] == before["namespaces"]
    assert (after["used"], max(after["reserved"].values())) == ({"e1": 3, "e3": 5}, 60)
    assert_steered(lab, chain, "h1", "h3")


@contextmanager
def polled(lab, name):
    """A list that grows by a chain's counters, as fast as the controller gives them."""
    readings, done = [], Event()

    def poll():
        with lab.client() as client:
            while not done.wait(0.002):
                readings.append(client.stats(name))

    with ThreadPoolExecutor(1) as pool:
        polling = pool.submit(poll)
        try:
            yield readings
        finally:
            done.set()
            polling.result()


def test_counters_never_go_backwards_through_updates_and_a_move(lab, client):
    def wall(ports):
        return function("firewall", rules=[{"action": "drop", "destination_port": ports}])

    def wait_until_all_have_risen():
        def figures():
            stats = client.stats("live")
            return stats["packets"], stats["policed"], stats["functions"][0]["dropped"] or 0

        before = figures()
        wait_for(lambda: all(new > old for old, new in zip(before, figures())), "the counters")

    # The streams are far over this bandwidth, and the firewall drops one of them.
    asked = request("live", "h1", "h2", functions=[wall(9002)], match=udp("9001-9002"))
    asked["bandwidth"] = 0.1
    chain = client.create(asked)
    passing, dropped = (Stream(lab, "h1", "h2", port=port, rate=700) for port in (9001, 9002))
    with passing, dropped, polled(lab, "live") as readings:
        wait_until_all_have_risen()
        for change in (
            {"bandwidth": 0.11},
            {"match": udp("9000-9003")},
            {"priority": 5},
            {"functions": [wall("9002-9003")]},
            {"functions": [wall("9002-9003"), MONITOR]},
        ):
            asked.update(change)
            chain = client.update(asked)
        host = chain["functions"][0]["host"]
        with faults.link_down(lab, host, f"s{host[1:]}"):
            wait_for_state(client, "live", such_that=lambda now: now["legs"] != chain["legs"])
            wait_until_all_have_risen()
    lab.wait_until_ready()
    assert len({stats["functions"][0]["host"] for stats in readings} - {None}) == 2
    assert_never_backwards(readings)
    assert readings[-1]["packets"] <= passing.sent + dropped.sent
