"""The controller finds the network, and follows it as parts come and go."""

import pytest

from ncp_ryu import Refusal
from ncp_ryu.lab.process import run, wait_for
from ncp_ryu.lab.stream import Stream
from ncp_ryu.lab.wire import ARP, Tap, trace
from ncp_ryu.topologies.networks import ComputeHost, Endpoint, Layout, Link
from tests.lab.tools import assert_ordinary, assert_steered, request

pytestmark = pytest.mark.lab

VETH_SPEED = 10_000

LAYOUT = Layout(
    switches=("s1", "s2", "s3"),
    links=(
        Link("s1", "s2", 100, 2),
        Link("s1", "s2", 50, 3),
        Link("s2", "s3", 1.5, 0.25),
        Link("s3", "s1"),
    ),
    hosts=(ComputeHost("e2", "s2", 8),),
    endpoints=tuple(Endpoint(n, f"s{s}") for n, s in enumerate((1, 2, 3, 1, 3, 1, 2), 1)),
)


def links(lab):
    """The links that the controller knows, as pairs of interfaces."""
    return {
        ("{source}-eth{source_port}".format(**link), "{target}-eth{target_port}".format(**link))
        for link in lab.network()["links"]
    }


def both_ways(cables):
    ends = {(cable.intf1.name, cable.intf2.name) for cable in cables}
    return ends | {(b, a) for a, b in ends}


def trunks(lab):
    return [cable for cable in lab.net.links if cable.intf1.node in lab.net.switches]


def names(lab, kind):
    return {each["name"] for each in lab.network()[kind]}


def endpoints(lab):
    return {each.pop("ip"): each for each in lab.network()["endpoints"]}


def wait_for_events(events, *kinds):
    waiting = set(kinds)
    while waiting:
        waiting.discard(next(events)["type"])


@pytest.fixture
def events(lab):
    with lab.client(timeout=30) as subscriber:
        yield subscriber.events()


def test_switches_links_and_hosts_are_found(lab):
    network = lab.network()
    assert {each["name"]: each["dpid"] for each in network["switches"]} == {
        "s1": 1,
        "s2": 2,
        "s3": 3,
    }
    assert links(lab) == both_ways(trunks(lab))
    assert len(network["links"]) == 8
    [host] = network["hosts"]
    assert (host["name"], host["switch"], host["capacity"], host["used"]) == ("e2", "s2", 8, 0)


def test_bandwidth_and_delay_come_from_the_config_or_else_the_port(lab):
    found = {
        "{source}-eth{source_port}".format(**link): (link["bandwidth"], link["delay"])
        for link in lab.network()["links"]
    }
    for cable, stated in zip(trunks(lab), [(100, 2), (50, 3), (1.5, 0.25), (VETH_SPEED, 0)]):
        assert found[cable.intf1.name] == found[cable.intf2.name] == stated


def test_parallel_links_each_carry_their_chain(lab, client):
    ports = []
    for source, destination, bandwidth in (("h1", "h2", 90), ("h6", "h7", 45)):
        chain = client.create(request(source, source, destination, 1, bandwidth=bandwidth))
        seen = assert_steered(lab, chain, source, destination)
        ports += [frame.port for frame in seen.frames if frame.leaving and frame.peer == "s2"]
    found = {x["source_port"]: x for x in lab.network()["links"] if x["source"] == "s1"}
    assert [(found[p]["bandwidth"], found[p]["reserved"]) for p in ports] == [(100, 90), (50, 45)]


def test_an_endpoint_is_learned_from_its_arp(lab, events):
    assert "10.0.0.3" not in endpoints(lab)
    trace(lab, "h3", "h2")
    wait_for_events(events, "endpoint.up")
    found = endpoints(lab)["10.0.0.3"]
    assert (found["mac"], found["switch"], found["port"]) == ("00:00:00:00:00:03", "s3", 1)


def test_silent_endpoints_are_looked_for(lab, client):
    assert not {"10.0.0.4", "10.0.0.5"} & endpoints(lab).keys()
    with Tap(lab) as tap:
        chain = client.create(request("silent", "h4", "h5", 1, bandwidth=1))
        talk = [f.leaving for f in tap.read() if f.ethertype == ARP and f.peer == "h4"]
    assert talk[0] and not all(talk), "the controller asked, and the endpoint answered"
    assert_steered(lab, chain, "h4", "h5")


def test_an_endpoint_that_is_not_there_is_refused(client):
    with pytest.raises(Refusal, match=r"10\.0\.0\.99") as refused:
        client.create(request("nobody", "h1", "h99", 1))
    assert refused.value.reason == "unknown_endpoint"


def test_a_host_that_forwards_takes_nobodys_address(lab, client):
    chain = client.create(request("through", "h1", "h2", 1))
    assert_ordinary(lab, "h6", "h7")
    before = endpoints(lab)
    assert_steered(lab, chain, "h1", "h2")

    # h7 becomes a router, and h6 reaches h1 through it.
    lab.net["h7"].cmd("sysctl net.ipv4.ip_forward=1 net.ipv4.conf.{all,h7-eth0}.send_redirects=0")
    lab.net["h6"].cmd("ip route add 10.0.0.1 via 10.0.0.7")
    seen = trace(lab, "h6", "h1", patience=5)
    assert seen.delivered
    assert "h7" in [frame.peer for frame in seen.frames if not frame.leaving]
    for address in ("10.0.0.1", "10.0.0.2", "10.0.0.6"):
        assert endpoints(lab)[address] == before[address]


@pytest.mark.parametrize("fault", ["cut", "silence"])
def test_one_of_parallel_links_vanishes_and_returns(lab, events, fault):
    everything = links(lab)
    getattr(lab.fabric, fault)("s1", "s2", 0)
    try:
        wait_for_events(events, "link.down")
        rest = everything - both_ways(trunks(lab)[:1])
        wait_for(lambda: links(lab) == rest, "that link alone to vanish")
        with Stream(lab, "h1", "h2") as stream:
            stream.wait()
        assert assert_ordinary(lab, "h1", "h2") == ["s1", "s2"]
    finally:
        lab.fabric.restore("s1", "s2", 0)
    wait_for_events(events, "link.up")
    lab.wait_until_ready()
    assert links(lab) == everything


def test_a_compute_host_vanishes_with_its_link_or_its_agent(lab, events):
    agent = lab.agents["e2"]
    for fail, mend in (
        (lambda: lab.fabric.cut("e2", "s2"), lambda: lab.fabric.restore("e2", "s2")),
        (agent.kill, agent.start),
    ):
        fail()
        wait_for_events(events, "host.down")
        assert names(lab, "hosts") == set()
        mend()
        wait_for_events(events, "host.up")
        assert names(lab, "hosts") == {"e2"}


def test_a_switch_with_links_and_hosts_comes_later_and_goes(lab, client, events):
    before = links(lab)
    lab.extend(
        Layout(
            switches=("s10",),
            links=(Link("s10", "s1"), Link("s10", "s3")),
            hosts=(ComputeHost("e10", "s10", 2),),
            endpoints=(Endpoint(10, "s10"),),
        )
    )
    wait_for_events(events, "switch.up", "link.up", "host.up")
    assert links(lab) == both_ways(trunks(lab)) > before
    chain = client.create(request("new", "h1", "h10", 1))
    assert assert_steered(lab, chain, "h1", "h10").route.path == ["s1", "s10", "e10", "s10"]
    client.delete("new")

    run("ovs-vsctl", "del-br", "s10")
    wait_for_events(events, "switch.down", "link.down", "host.down")
    assert names(lab, "switches") == {"s1", "s2", "s3"}
    assert names(lab, "hosts") == {"e2"}
    assert links(lab) == before
