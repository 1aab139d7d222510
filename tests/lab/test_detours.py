"""Real switches take a chain round a cut link by themselves. The benchmark times it."""

import pytest

from ncp_ryu.lab import faults, ovs
from ncp_ryu.lab.process import wait_for
from ncp_ryu.lab.stream import Stream
from ncp_ryu.lab.traffic import Flow, measure
from ncp_ryu.lab.wire import trace
from ncp_ryu.topologies.networks import ComputeHost, Endpoint, Layout, Link
from tests.lab.tools import (
    assert_steered,
    flow_for,
    request,
    wait_for_state,
)

pytestmark = [pytest.mark.lab, pytest.mark.usefixtures("endpoints_known")]

LAYOUT = Layout(
    switches=("s1", "s2", "s3", "s4"),
    links=tuple(Link(f"s{a}", f"s{b}", 20) for a, b in ("12", "23", "34", "41")),
    hosts=(ComputeHost("e1", "s1", 2), ComputeHost("e3", "s3", 2)),
    endpoints=(*(Endpoint(n, f"s{n}") for n in (1, 2, 3, 4)), Endpoint(5, "s1")),
)
OPTIONS = {"shape": True}
THEIRS = "group_id=1,type=select,bucket=actions=output:1"


def test_without_a_controller_a_detour_carries_the_chain_until_it_has_moved(lab):
    ovs.call_every_second(lab.layout.switches)
    ovs.ofctl("add-group", "s1", THEIRS)
    with lab.client() as client:
        chain = client.create(request("web", "h1", "h3", 2, 2, bandwidth=5, symmetric=True))
    assert [leg["path"] for leg in chain["legs"]] == [["s1"], ["s1", "s2", "s3"], ["s3"]]
    assert (chain["protected"], chain["on_detour"]) == (True, False)

    lab.controller.kill()
    with faults.link_down(lab, "s2", "s3"):
        # At s2 the packet turns back by the port that it came in by, and so does its echo.
        wait_for(lambda: trace(lab, "h1", "h3", patience=0.5).delivered, "the detour")
        way = trace(lab, "h1", "h3", patience=5).route.path
        assert list(way) == ["s1", "e1", "s1", "s2", "s1", "s4", "s3", "e3", "s3"]
        with Stream(lab, "h1", "h3", rate=200, echo=True) as stream:
            stream.wait()
            lab.start_controller()
            with lab.client() as client:
                moved = wait_for_state(client, "web")
                flow_for(stream, 100)
        assert_steered(lab, moved, "h1", "h3")
        assert moved["legs"][1]["path"] == ["s1", "s4", "s3"]
        assert (moved["protected"], moved["on_detour"]) == (False, False)
        assert stream.lost == 0
        assert {arrival.functions for arrival in stream.arrivals} == {4}
    assert THEIRS in ovs.ofctl("dump-groups", "s1")
    with lab.client() as client:
        client.delete("web")


def test_a_detour_gets_only_what_is_left_of_the_first_link_that_it_borrows(lab, client):
    lab.wait_until_ready()
    client.create(request("lender", "h5", "h4", 1, bandwidth=15))
    assert not client.create(request("borrower", "h1", "h2", 1, bandwidth=15, symmetric=True))[
        "protected"
    ]
    with faults.frozen(lab.controller), faults.link_down(lab, "s1", "s2"):
        lender, borrower = measure(lab, [Flow("h5", "h4", 14.5), Flow("h1", "h2", 14.5)], seconds=3)
    assert lender >= 13.5
    assert 3 <= borrower <= 6
