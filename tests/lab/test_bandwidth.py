"""Reserved means held. The rates here are set by meters and shapers, not by the machine's speed."""

import pytest

from ncp_ryu.lab.traffic import Flow, measure
from ncp_ryu.topologies.networks import ComputeHost, Endpoint, Layout, Link
from tests.lab.tools import assert_steered, request

pytestmark = [pytest.mark.lab, pytest.mark.usefixtures("endpoints_known")]

LAYOUT = Layout(
    switches=("s1", "s2"),
    links=(Link("s1", "s2", 40),),
    hosts=(ComputeHost("e1", "s1", 8),),
    endpoints=(*(Endpoint(n, "s1") for n in (1, 3, 4, 5)), Endpoint(2, "s2"), Endpoint(6, "s1")),
)
OPTIONS = {"shape": True}


def test_a_chain_gets_its_reservation_and_no_more(lab, client):
    assert client.create(request("held", "h1", "h6", 1, bandwidth=20))["enforced"]
    [udp] = measure(lab, [Flow("h1", "h6", 50)], seconds=4)
    assert 17 <= udp <= 23
    assert client.stats("held")["policed"] > 0
    [tcp] = measure(lab, [Flow("h1", "h6")], seconds=8)
    assert 16 <= tcp <= 23


def test_a_functions_own_bandwidth_holds_for_the_leg_that_leaves_it(lab, client):
    functions = [{"type": "monitor", "bandwidth": 5}]
    client.create(request("narrow", "h1", "h2", functions=functions, bandwidth=20))
    [udp] = measure(lab, [Flow("h1", "h2", 15)], seconds=3)
    assert 4 <= udp <= 6


def test_a_chain_keeps_its_share_of_a_link_that_others_flood(lab, client):
    for source, bandwidth in (("h1", 20), ("h3", 5), ("h4", 5)):
        client.create(request(source, source, "h2", 1, bandwidth=bandwidth))
    flows = [
        Flow("h1", "h2", 19.4),
        Flow("h3", "h2", 20),
        Flow("h4", "h2", 20),
        Flow("h5", "h2", 50),
    ]
    held, *others, ordinary = measure(lab, flows, seconds=4)
    assert held >= 18
    assert max(others) <= 6
    assert 5 <= ordinary <= 11
    assert len(client.network()["links"]) == 2


def test_a_64_kbps_chain_passes_a_full_size_packet(lab, client):
    chain = client.create(request("thin", "h1", "h2", 1, bandwidth="64kbps"))
    assert_steered(lab, chain, "h1", "h2", size=1500)
