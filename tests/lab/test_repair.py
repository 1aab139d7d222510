"""Faults in a real network: the chains that they touch are mended, and no others are touched."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest

from ncp_ryu.lab import faults, ovs
from ncp_ryu.lab.process import run, wait_for
from ncp_ryu.lab.stream import Stream
from ncp_ryu.lab.wire import Route, trace
from ncp_ryu.topologies.networks import ComputeHost, Endpoint, Layout, Link
from scripts.soaking import moods
from tests.lab.tools import (
    assert_ordinary,
    assert_steered,
    assert_stopped,
    connected,
    download,
    function,
    recorded,
    request,
    wait_for_state,
)

pytestmark = [pytest.mark.lab, pytest.mark.usefixtures("endpoints_known")]

# Three ways lead from s1 to s3, two of them past a compute host. s6 is a spur.
LAYOUT = Layout(
    switches=tuple(f"s{n}" for n in range(1, 7)),
    links=tuple(Link(f"s{a}", f"s{b}") for a, b in ("12", "23", "14", "43", "15", "53", "56")),
    hosts=(ComputeHost("e2", "s2", 8), ComputeHost("e4", "s4", 8), ComputeHost("e6", "s6", 20)),
    endpoints=tuple(Endpoint(n, f"s{n}") for n in (1, 3, 5, 6)),
)
OPTIONS = {"agent_arguments": moods.agent_arguments(LAYOUT)}


@pytest.fixture(autouse=True)
def bystander(lab, client):
    """A chain on the spur, which fills e6. No fault of any test may touch it."""

    def belongings():
        rules = [rule for rule in ovs.flows("s6") if "table=1," in rule or "table=2," in rule]
        return client.get("bystander"), lab.instances("e6"), rules

    client.create(request("bystander", "h5", "h6", 20))
    before = belongings()
    with recorded(lab) as events, Stream(lab, "h5", "h6", rate=100) as stream:
        yield
    assert belongings() == before
    assert [event for event in events if event.get("name") == "bystander"] == []
    assert stream.lost == 0
    lab.wait_until_ready()


@pytest.fixture
def chain(client, bystander):
    return client.create(request("web", "h1", "h3", 1))


def host_of(chain):
    return chain["functions"][0]["host"]


def switch_of(chain):
    return chain["legs"][0]["path"][-1]


@contextmanager
def never_skipping(lab):
    with Stream(lab, "h1", "h3") as stream:
        stream.wait()
        yield stream
        stream.wait()
    assert {arrival.functions for arrival in stream.arrivals} == {1}


def mended(lab, client, chain):
    new = wait_for_state(client, "web", such_that=lambda new: new["legs"] != chain["legs"])
    assert_steered(lab, new, "h1", "h3")
    return new


@pytest.mark.parametrize(("fault", "leg"), [(faults.link_down, 0), (faults.link_silent, -1)])
def test_a_reroute_keeps_the_instances_and_a_connection_through_a_nat(lab, client, fault, leg):
    nat = function("nat", address="10.0.1.1")
    chain = client.create(request("web", "h1", "h3", functions=[nat]))
    instances = lab.instances()
    with connected(lab, "h1", "h3") as (near, far), never_skipping(lab):
        assert far.getpeername()[0] == "10.0.1.1"
        with fault(lab, *chain["legs"][leg]["path"]):
            download(far, near, 100_000)  # first from outside, which takes the NAT's old state
            download(near, far, 100_000)
            assert mended(lab, client, chain)["functions"] == chain["functions"]
    assert lab.instances() == instances


def test_a_repair_does_not_wait_for_an_update(lab, client, chain):
    longer = request("web", "h1", "h3", functions=[function("monitor"), function("moody")])
    known = len(moods.starts())
    with lab.client() as patient, ThreadPoolExecutor(1) as pool, ExitStack() as broken:
        with moods.slow("e2", "e4"), never_skipping(lab) as stream:
            update = pool.submit(patient.update, longer)
            started = wait_for(lambda: moods.starts()[known:], "the slow function")
            broken.enter_context(faults.link_down(lab, *chain["legs"][0]["path"]))
            stream.wait(timeout=10)
            assert not update.done()
        assert [each["type"] for each in update.result()["functions"]] == ["monitor", "moody"]
        assert_steered(lab, wait_for_state(client, "web"), "h1", "h3")
    assert moods.starts()[known:] == started


HOST_FAULTS = {
    "link down": lambda lab, host, switch: faults.link_down(lab, host, switch),
    "link silent": lambda lab, host, switch: faults.link_silent(lab, host, switch),
    "switch stopped": lambda lab, host, switch: faults.switch_stopped(lab, switch),
    "agent stopped": lambda lab, host, switch: faults.stopped(lab.agents[host]),
    "agent killed": lambda lab, host, switch: faults.killed(lab.agents[host]),
    "agent frozen": lambda lab, host, switch: faults.frozen(lab.agents[host]),
}


@pytest.mark.parametrize("fault", HOST_FAULTS)
def test_a_function_that_loses_its_host_is_placed_again(lab, client, chain, fault):
    host = host_of(chain)
    with never_skipping(lab), HOST_FAULTS[fault](lab, host, switch_of(chain)):
        assert host_of(mended(lab, client, chain)) != host
    lab.wait_until_ready()
    wait_for(lambda: not lab.instances(host), "the abandoned instance to be removed")


def test_a_function_removed_by_hand_is_replaced(lab, client, chain):
    [old] = lab.instances(host_of(chain))
    with never_skipping(lab):
        run("ip", "netns", "delete", old)
        wait_for(lambda: len(lab.instances()) == 2, "a new instance")
        assert_steered(lab, wait_for_state(client, "web"), "h1", "h3")


@pytest.mark.parametrize("on_failure", ["drop", "bypass"])
def test_a_chain_with_no_place_is_down_until_there_is_one(lab, client, on_failure):
    client.create(request("web", "h1", "h3", 1, on_failure=on_failure))
    gone = set()
    with ExitStack() as broken:
        for _ in ("e2", "e4"):
            placed = wait_for_state(client, "web", such_that=lambda now: host_of(now) not in gone)
            gone.add(host_of(placed))
            broken.enter_context(faults.link_down(lab, host_of(placed), switch_of(placed)))
        down = wait_for_state(client, "web", "down")
        assert "cpu" in down["reason"]
        assert down["legs"] == []
        if on_failure == "drop":
            assert assert_stopped(lab, "h1", "h3") == ["s1"]
            changed = client.update(request("web", "h1", "h3", 1, on_failure="bypass"))
            assert changed["state"] == "down"
            wait_for(lambda: trace(lab, "h1", "h3", patience=0.5).delivered, "the guard to go")
        assert_ordinary(lab, "h1", "h3")
    assert_steered(lab, wait_for_state(client, "web"), "h1", "h3")


@pytest.mark.parametrize(("endpoint", "end"), [("h1", 0), ("h3", -1)])
def test_an_endpoint_takes_its_chains_along(lab, client, chain, endpoint, end):
    instances = lab.instances()
    with never_skipping(lab), faults.moved(lab, endpoint, "s5"):
        moved = mended(lab, client, chain)
        assert Route.reported(moved).path[end] == "s5"
    mended(lab, client, moved)
    assert lab.instances() == instances


def test_a_frozen_controller_blames_nobody(lab, chain):
    with recorded(lab) as events, never_skipping(lab) as stream:
        with faults.frozen(lab.controller):
            stream.wait(3000)  # longer than any timeout for a peer
        stream.wait(1000)
    assert events == []
    assert stream.lost == 0


def test_a_flapping_link_costs_one_repair(lab, client, chain):
    with recorded(lab) as events, never_skipping(lab):
        for _ in range(10):
            with faults.link_down(lab, *chain["legs"][0]["path"]):
                time.sleep(0.05)
            time.sleep(0.1)
        mended(lab, client, chain)
    kinds = [event["type"] for event in events]
    assert kinds.count("chain.active") == 1
    assert kinds.count("link.down") <= 3
    assert "chain.down" not in kinds
