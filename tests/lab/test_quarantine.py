"""Create, update and repair go round a host that starts nothing and a switch that is full."""

import sys

import pytest

from ncp_ryu import Refusal
from ncp_ryu.lab import faults
from ncp_ryu.lab.process import run
from ncp_ryu.topologies.networks import ComputeHost, Endpoint, Layout, Link
from scripts.soaking import moods
from tests.lab.tools import assert_steered, function, holdings, request, udp, wait_for_state

pytestmark = [pytest.mark.lab, pytest.mark.usefixtures("endpoints_known")]

# A part that failed is avoided for longer than a test lasts, so there are spares: five ways lead
# from s1 to s2, and s1 has five compute hosts.
WAYS = tuple(f"s{n}" for n in range(3, 8))
HOSTS = tuple(f"e{n}" for n in range(1, 6))
LAYOUT = Layout(
    switches=("s1", "s2", *WAYS),
    links=tuple(Link(end, way, 100) for way in WAYS for end in ("s1", "s2")),
    hosts=tuple(ComputeHost(name, "s1", 4) for name in HOSTS),
    endpoints=(Endpoint(1, "s1"), Endpoint(2, "s2")),
)
OPTIONS = {"agent_arguments": moods.agent_arguments(LAYOUT)}
MOODY = function("moody", 4)
WEB = request("web", "h1", "h2", functions=[MOODY], bandwidth=60, match=udp(9000))
"""It leaves no room for its like, on its host or on its way."""


def hosts(chain):
    return [function["host"] for function in chain["functions"]]


def way(chain):
    return chain["legs"][-1]["path"][1]


def next_choice(client):
    return client.call("chain.plan", {**WEB, "name": "rival", "match": udp(1)})


def avoided(client):
    return {(part["kind"], part["name"]): part for part in client.network()["avoided"]}


def assert_went_round(lab, client, chain, kind, name, words):
    assert chain["state"] == "active"
    assert name not in (*hosts(chain), way(chain))
    assert_steered(lab, chain, "h1", "h2")
    part = avoided(client)[kind, name]
    assert words in part["reason"].lower()
    assert part["seconds"] > 0


def test_nothing_is_blamed_if_the_chain_works_nowhere(lab, client):
    before, blamed = holdings(lab), avoided(client).keys()
    for fault, reason in (
        (moods.sick(*HOSTS), "function_error"),
        (faults.tables_full("s2"), "switch_error"),
    ):
        with fault, pytest.raises(Refusal) as refused:
            client.create(WEB)
        assert refused.value.reason == reason
        assert avoided(client).keys() <= blamed
    assert holdings(lab) == before


def test_a_sick_host(lab, client):
    sign = "this host is sick"
    [first] = hosts(next_choice(client))
    with moods.sick(first):
        assert_went_round(lab, client, client.create(WEB), "host", first, sign)
    shown = run(sys.executable, "-m", "ncp_ryu", "network").splitlines()
    assert any(first in line and sign in line for line in shown)

    [second] = hosts(next_choice(client))
    assert second != first
    with moods.sick(second):
        chain = client.update({**WEB, "functions": [MOODY, MOODY]})
        assert_went_round(lab, client, chain, "host", second, sign)

    [home] = hosts(client.update(WEB))
    [third] = hosts(next_choice(client))
    with moods.sick(third), faults.link_down(lab, home, "s1"):
        chain = wait_for_state(client, "web", such_that=lambda now: hosts(now) != [home])
        assert_went_round(lab, client, chain, "host", third, sign)
    lab.wait_until_ready()

    assert ("host", third) in avoided(client)
    last_resort = client.update({**WEB, "functions": [MOODY] * len(HOSTS)})
    assert sorted(hosts(last_resort)) == list(HOSTS)


def test_a_switch_with_full_tables(lab, client):
    first = way(next_choice(client))
    with faults.tables_full(first):
        chain = client.create(WEB)
        assert_went_round(lab, client, chain, "switch", first, "full")

    second = way(chain)
    with faults.tables_full(second):
        chain = client.update({**WEB, "functions": [function("monitor")]})
        assert_went_round(lab, client, chain, "switch", second, "full")

    home, third = way(chain), way(next_choice(client))
    assert third not in (first, second)
    with faults.tables_full(third), faults.link_down(lab, "s1", home):
        chain = wait_for_state(client, "web", such_that=lambda now: way(now) != home)
        assert_went_round(lab, client, chain, "switch", third, "full")
    lab.wait_until_ready()
