"""The setting `cache_lag` is how long each step of a change waits for the datapath's cache."""

import time

import pytest

from ncp_ryu.lab.stream import Stream
from ncp_ryu.topologies.networks import ComputeHost, Endpoint, Layout
from tests.lab.tools import request

pytestmark = [pytest.mark.lab, pytest.mark.usefixtures("endpoints_known")]

LAYOUT = Layout(
    switches=("s1",),
    hosts=(ComputeHost("e1", "s1", 1),),
    endpoints=(Endpoint(1, "s1"), Endpoint(2, "s1")),
)
LAG = 0.4
OPTIONS = {"config": {"cache_lag": LAG * 1000}}


def test_a_create_waits_before_packets_enter_and_again_before_it_answers(lab, client):
    with Stream(lab, "h1", "h2") as stream:
        asked = time.monotonic()
        client.create(request("web", "h1", "h2", 1))
        answered = time.monotonic()
    entered = min(arrival.time for arrival in stream.arrivals if arrival.functions)
    assert entered - asked >= LAG
    assert answered - asked >= 2 * LAG
