"""What only a fuller kernel shows: its own datapath with offloads on, netem and 802.1Q interfaces.

Each test skips where its feature is missing. scripts/test-kernel runs them under emulation, which
is slow, so they share one small lab.
"""

import time

import pytest

from ncp_ryu.lab import faults, machine
from ncp_ryu.lab.process import run
from ncp_ryu.lab.stream import Stream
from ncp_ryu.lab.traffic import Flow, measure
from ncp_ryu.lab.wire import Route, Tap, udp_pair
from ncp_ryu.topologies.networks import ComputeHost, Endpoint, Layout, Link
from tests.lab.tools import (
    assert_ordinary,
    assert_steered,
    assert_stopped,
    assert_tcp_works,
    connected,
    download,
    function,
    request,
    udp,
    wait_for_state,
)

pytestmark = [pytest.mark.lab, pytest.mark.usefixtures("endpoints_known")]

#    h1   e2   h3
#    s1 - s2 - s3 ~ s4 h4      Only ~ has a delay.
#     \-------/
DELAY = 20
LAYOUT = Layout(
    switches=("s1", "s2", "s3", "s4"),
    links=(Link("s1", "s2"), Link("s2", "s3"), Link("s1", "s3"), Link("s3", "s4", 100, DELAY)),
    hosts=(ComputeHost("e2", "s2", 8),),
    endpoints=(Endpoint(1, "s1"), Endpoint(3, "s3"), Endpoint(4, "s4")),
)
FULL_FRAME = 1514


def needs(feature, probe):
    return pytest.mark.skipif(not probe(), reason=f"no {feature} here; see scripts/test-kernel")


datapath = needs("kernel datapath", machine.has_kernel_datapath)
netem = needs("netem", lambda: machine.has_qdisc("netem"))
vlans = needs("802.1Q interfaces", machine.has_vlan_interfaces)


@datapath
def test_the_kernel_switches_and_offloads_are_on(lab):
    assert_ordinary(lab, "h1", "h3")
    assert run("ovs-appctl", "dpctl/dump-dps").split() == ["system@ovs-system"]
    for host in ("h1", "e2", "h3"):
        offloads = lab.net[host].cmd(f"ethtool -k {host}-eth0")
        assert "tx-checksumming: on" in offloads
        assert "tcp-segmentation-offload: on" in offloads


@datapath
def test_steering_carries_frames_that_are_not_yet_segmented(lab, client):
    wall = function("firewall", rules=[{"action": "drop", **udp(23)}])
    functions = [wall, function("dpi", patterns=["never sent"])]
    chain = client.create(request("web", "h1", "h3", functions=functions, bandwidth=1000))
    assert_steered(lab, chain, "h1", "h3", size=1500)
    assert assert_stopped(lab, "h1", "h3", port=23) == ["s1", "s2", "e2"]
    assert client.call("chain.trace", {"name": "web"})["ok"]
    with Tap(lab) as tap:
        assert_tcp_works(lab, "h1", "h3")
        assert max(len(frame.data) for frame in tap.read() if frame.peer == "e2") > FULL_FRAME


@datapath
@pytest.mark.parametrize("prefix", ["10.0.0.", "fd00::"])
def test_a_nat_rewrites_packets_whose_checksums_are_not_yet_filled_in(lab, client, prefix):
    asked = request("nat", "h1", "h3", functions=[function("nat", address=prefix + "100")])
    client.create({**asked, "source": prefix + "1", "destination": prefix + "3"})
    with connected(lab, "h1", "h3", prefix + "3") as (near, far):
        assert far.getpeername()[0] == prefix + "100"
        download(near, far, 300_000)
        download(far, near, 300_000)


@datapath
def test_a_meter_holds_udp_and_tcp_to_the_bandwidth(lab, client):
    assert client.create(request("held", "h1", "h3", 1, bandwidth=2))["enforced"]
    [flood] = measure(lab, [Flow("h1", "h3", 5)], seconds=4)
    assert 1.7 <= flood <= 2.5
    assert client.stats("held")["policed"] > 0
    [tcp] = measure(lab, [Flow("h1", "h3")], seconds=6)
    assert 1.4 <= tcp <= 2.5


@datapath
def test_an_update_loses_nothing(lab, client):
    short, long = (request("live", "h1", "h3", *cpus) for cpus in ([1], [1, 1, 1]))
    client.create(short)
    with Stream(lab, "h1", "h3") as stream:
        for version in (long, short):
            client.update(version)
            stream.wait()
    assert stream.lost == 0
    assert {arrival.functions for arrival in stream.arrivals} == {1, 3}


@datapath
@pytest.mark.parametrize("fault", [faults.link_down, faults.link_silent])
def test_a_repair_goes_round_a_link_and_skips_no_function(lab, client, fault):
    old = client.create(request("web", "h1", "h3", 1))
    with Stream(lab, "h1", "h3", rate=100) as stream, fault(lab, *old["legs"][0]["path"]):
        new = wait_for_state(client, "web", such_that=lambda now: now["legs"] != old["legs"])
        assert Route.reported(new).path == ["s1", "s3", "s2", "e2", "s2", "s3"]
        assert_steered(lab, new, "h1", "h3")
        stream.wait()
    assert {arrival.functions for arrival in stream.arrivals} == {1}
    lab.wait_until_ready()


@netem
def test_packets_take_as_long_as_the_chain_reports(lab, client):
    def quickest(destination):
        times = []
        with udp_pair(lab, "h1", destination, 9000) as (out, end):
            end.settimeout(30)
            for _ in range(10):
                began = time.monotonic()
                out.send(b"now")
                end.recv(3)
                times.append(1000 * (time.monotonic() - began))
        return min(times)

    chain = client.create(request("far", "h1", "h4", 1))
    assert chain["delay"] == DELAY
    assert_steered(lab, chain, "h1", "h4")
    assert quickest("h3") < DELAY / 2
    assert DELAY <= quickest("h4") < 1.5 * DELAY


@pytest.fixture
def tagged(lab):
    """h1 and h3 are also on VLANs 100 and 200, at 192.168.VLAN.N."""
    legs = [(lab.net[f"h{n}"], n, vlan) for n in (1, 3) for vlan in (100, 200)]
    for host, number, vlan in legs:
        assert not host.cmd(
            f"ip link add name v{vlan} link {host.intf()} up type vlan id {vlan} &&"
            f" ip address add 192.168.{vlan}.{number}/24 dev v{vlan}"
        )
    yield
    for host, _, vlan in legs:
        host.cmd(f"ip link delete v{vlan}")


def functions_crossed(lab, address):
    """By the TTL of a ping's answer, which comes from h3 to h1."""
    answer = lab.net["h1"].cmd(f"ping -c 1 -w 30 {address}")
    assert "ttl=" in answer, answer
    return 64 - int(answer.split("ttl=")[1].split()[0])


def assert_tcp_works_on(lab, address):
    with connected(lab, "h1", "h3", address) as (near, far):
        download(near, far, 300_000)
        download(far, near, 300_000)


@vlans
def test_ordinary_traffic_keeps_its_tag(lab, tagged):
    for vlan in (100, 200):
        assert functions_crossed(lab, f"192.168.{vlan}.3") == 0
        assert_tcp_works_on(lab, f"192.168.{vlan}.3")


@vlans
def test_a_chain_on_one_vlan_leaves_the_others_alone(lab, client, tagged):
    ends = {"source": "192.168.100.1", "destination": "192.168.100.3"}
    client.create({**request("tagged", "h1", "h3", 1, vlan=100, symmetric=True), **ends})
    assert functions_crossed(lab, "192.168.100.3") == 1
    assert_tcp_works_on(lab, "192.168.100.3")
    assert functions_crossed(lab, "192.168.200.3") == 0
    assert_ordinary(lab, "h1", "h3")
