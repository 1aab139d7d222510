"""Chains move under running streams, by the commands that users type, and lose nothing."""

import pytest
from click.testing import CliRunner

from ncp_ryu.cli import main
from ncp_ryu.lab.stream import Stream
from ncp_ryu.topologies.networks import ComputeHost, Endpoint, Layout, Link
from tests.lab.tools import assert_steered, function, request

pytestmark = [pytest.mark.lab, pytest.mark.usefixtures("endpoints_known")]

LAYOUT = Layout(
    switches=("s1", "s2", "s3"),
    links=(Link("s1", "s2", 100), Link("s2", "s3", 100), Link("s3", "s1", 100)),
    hosts=(ComputeHost("e1", "s1", 4), ComputeHost("e3", "s3", 6)),
    endpoints=(Endpoint(1, "s1"), Endpoint(2, "s2"), Endpoint(3, "s3")),
)


def ncp(line, status=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def test_a_drain_a_repack_and_making_room_lose_no_packet(lab, client):
    walled = request("walled", "h2", "h3", functions=[function("firewall", 2)], symmetric=True)
    client.create(request("plain", "h1", "h2", 1, 1))
    client.create(walled)
    big = "big --source 10.0.0.3 --destination 10.0.0.1 --bandwidth 1 --function monitor:6"
    with (
        Stream(lab, "h1", "h2", rate=1000) as plain,
        Stream(lab, "h3", "h2", port=9100, rate=500) as back,
    ):
        assert "function 1 (firewall) of 'walled' would lose" in ncp("host drain e1", 1)
        assert "firewall@e3" in ncp("host drain e1 --force")
        assert lab.instances("e1") == []
        assert "Drained: e1" in ncp("network")
        ncp("host resume e1")

        client.update({**walled, "movable": True})
        assert "Would empty: e3" in ncp("repack --dry-run")
        assert "Objective: 20 > 36\nEmptied: e3" in ncp("repack")
        assert lab.instances("e3") == []

        ncp("host drain e1")
        ncp("host resume e1")
        assert "needs 6 cpu" in ncp(f"chain create {big}", 1)
        assert "WOULD MOVE" in ncp(f"chain plan {big} --make-room")
        assert "monitor@e1 > monitor@e1" in ncp(f"chain create {big} --make-room")
        plain.wait()
    for stream, functions in ((plain, 2), (back, 1)):
        assert (stream.lost, len(stream.arrivals)) == (0, stream.sent)
        assert {arrival.functions for arrival in stream.arrivals} == {functions}
    assert_steered(lab, client.get("plain"), "h1", "h2")
    assert_steered(lab, client.get("big"), "h3", "h1")
