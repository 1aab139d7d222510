"""Wire functions from a lab's catalogue, on real switches."""

from pathlib import Path

import pytest

from ncp_ryu.lab.stream import Stream
from ncp_ryu.lab.wire import Route, trace
from ncp_ryu.topologies.networks import ComputeHost, Endpoint, Layout, Link
from tests.lab.tools import connected, download, function, request

pytestmark = [pytest.mark.lab, pytest.mark.usefixtures("endpoints_known")]

LAYOUT = Layout(
    switches=("s1", "s2"),
    links=(Link("s1", "s2", 100),),
    hosts=(ComputeHost("e1", "s1", 4), ComputeHost("e2", "s2", 4)),
    endpoints=(Endpoint(1, "s1"), Endpoint(2, "s2")),
)
OPTIONS = {"catalogue": Path(__file__).parents[2] / "scripts/functions/catalogue.yaml"}
COPIER, BRIDGE, MONITOR = function("copier"), function("bridge"), function("monitor")


def test_wire_functions_work_beside_routed_ones_and_through_updates(lab, client):
    short = request("live", "h1", "h2", functions=[COPIER, MONITOR, BRIDGE], symmetric=True)
    long = {**short, "functions": [MONITOR, COPIER, MONITOR, BRIDGE, function("monitor", 4)]}
    client.create(short)
    instances = set(lab.instances())
    with Stream(lab, "h1", "h2", rate=1000) as there, Stream(lab, "h2", "h1") as back:
        for version in (long, short):
            chain = client.update(version)
            there.wait()
    for stream in (there, back):
        assert len(stream.arrivals) == stream.sent
        assert {arrival.functions for arrival in stream.arrivals} == {1, 3}  # by the TTL
    assert set(lab.instances()) == instances
    for counted in client.stats("live")["functions"][::2]:
        assert (counted["packets"], counted["dropped"]) == (there.sent + back.sent, 0)

    assert trace(lab, "h1", "h2", patience=5).route.path == Route.reported(chain).path
    with connected(lab, "h1", "h2") as (near, far):
        download(near, far, 100_000)
        download(far, near, 100_000)
    assert client.trace("live")["ok"]
    telnet = {"protocol": "tcp", "destination_port": 23}
    assert client.trace("live", telnet)["dropped_by"] == 3
