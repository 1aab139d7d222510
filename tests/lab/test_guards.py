"""An endpoint that misbehaves gains nothing, and harms no other."""

import itertools
import socket
import time
from contextlib import contextmanager
from ipaddress import ip_address

import pytest

from ncp_ryu.control.base import frames
from ncp_ryu.lab.process import wait_for
from ncp_ryu.lab.stream import Stream
from ncp_ryu.lab.traffic import Flow, measure
from ncp_ryu.lab.wire import Tap
from ncp_ryu.model import labels, lldp
from ncp_ryu.topologies.networks import ComputeHost, Endpoint, Layout, Link
from tests.lab.tools import alarms, assert_ordinary, assert_steered, flow_for, recorded, request

pytestmark = [pytest.mark.lab, pytest.mark.usefixtures("endpoints_known")]

# h3 and h4 misbehave. The chain from h1 to h2 must not notice.
LAYOUT = Layout(
    switches=("s1", "s2"),
    links=(Link("s1", "s2"),),
    hosts=(ComputeHost("e1", "s1", 8),),
    endpoints=tuple(Endpoint(n, f"s{s}") for n, s in enumerate((1, 2, 1, 2, 1), 1)),
)


@pytest.fixture
def chain(client):
    return client.create(request("web", "h1", "h2", 1, 1))


@contextmanager
def wire_of(lab, host):
    """A function that sends one raw frame from a host."""
    with lab.open_socket(host, socket.AF_PACKET, socket.SOCK_RAW) as raw:
        raw.bind((f"{host}-eth0", 0))
        yield raw.send


@contextmanager
def harmless(lab, chain):
    """The block changes no link, host or chain, and costs the chain no packet."""

    def picture():
        network = lab.network()
        ends = [each for each in network["endpoints"] if each["ip"] in ("10.0.0.1", "10.0.0.2")]
        return network["links"], network["hosts"], ends

    before = picture()
    with recorded(lab) as events, Stream(lab, "h1", "h2", rate=100) as stream:
        stream.wait(5)
        yield stream
        flow_for(stream, 150)  # time for the controller to act on what it heard
    assert [event for event in events if not event["type"].startswith("endpoint.")] == []
    assert picture() == before
    assert stream.lost == 0
    assert_steered(lab, chain, "h1", "h2")


def announcement(mac, ip):
    return frames.answer(mac, ip_address(ip), frames.BROADCAST, ip_address(ip))


def test_made_up_lldp_makes_no_link_or_host(lab, chain):
    made_up = [lldp.Lldp(lldp.PROBE, b"s2", b"%d" % port, bytes(12)) for port in range(1, 5)]
    made_up += [lldp.echo(b"a guess", name, "eth0", bytes(12)) for name in ("e1", "e9")]
    with harmless(lab, chain), wire_of(lab, "h3") as send:
        for message in made_up:
            send(lldp.build(bytes.fromhex("000000000003"), message))


def test_fresh_lldp_replayed_from_elsewhere_makes_no_link_or_host(lab, chain):
    """h3 and h4 pass on each other's probes, and h3 also those of the link, and e1's echoes."""
    replayed = set()
    with harmless(lab, chain), wire_of(lab, "h3") as h3, wire_of(lab, "h4") as h4, Tap(lab) as tap:
        ways = {("h4", True): h3, ("h3", True): h4, ("s2", True): h3, ("e1", False): h3}
        while replayed != ways.keys():
            for frame in tap.read():
                way = frame.peer, frame.leaving
                if frame.ethertype == lldp.ETHERTYPE and way in ways:
                    ways[way](frame.data)
                    replayed.add(way)
            time.sleep(0.005)


@pytest.mark.parametrize("mac", [3, 2], ids=["own MAC", "the holder's MAC"])
def test_claiming_a_live_address_takes_nothing_over(lab, chain, mac):
    with Tap(lab) as tap:
        with harmless(lab, chain) as stream, wire_of(lab, "h3") as send:
            for _ in range(5):
                send(announcement(mac, "10.0.0.2"))
                flow_for(stream, 10)
        seen = [frame for frame in tap.read() if frame.leaving]
    assert not [frame for frame in seen if frame.peer == "h3" and frame.is_udp]
    assert not [f for f in seen if f.peer == "h1" and f.data == announcement(mac, "10.0.0.2")]


def test_a_made_up_label_enters_no_chain(lab, client, chain):
    crossing = assert_steered(lab, chain, "h1", "h2").frames
    prefix = labels.LABELS.to_bytes(6, "big")[:3]
    labelled = {frame.data for frame in crossing if frame.data.startswith(prefix)}
    assert len(labelled) >= 2
    counted = client.stats("web")["functions"]
    with Tap(lab) as tap:
        for host in ("h1", "h2", "h3", "h4"):
            with wire_of(lab, host) as send:
                for data in labelled:
                    send(data)
        assert_ordinary(lab, "h3", "h4")
        copies = [frame for frame in tap.read() if crossing[0].data[-72:] in frame.data]
    assert [frame.leaving for frame in copies] == [False] * 4 * len(labelled)
    assert client.stats("web")["functions"] == counted


def test_a_flood_of_ordinary_traffic_fails_no_link(lab, chain):
    with recorded(lab) as events:
        delivered = measure(lab, [Flow("h3", "h4", 100_000), Flow("h4", "h3", 100_000)], seconds=5)
    assert min(delivered) > 0
    assert alarms(events) == []
    assert_steered(lab, chain, "h1", "h2")


def test_an_endpoint_that_floods_invented_addresses_harms_no_other(lab, client, chain):
    numbers = itertools.count(1)
    with harmless(lab, chain), wire_of(lab, "h3") as send:
        for _ in range(200):
            for number in itertools.islice(numbers, 25):
                send(announcement(0x020000000000 + number, ip_address("10.9.0.0") + number))
            time.sleep(0.01)
        lab.net["h5"].cmd("ip address add 10.0.0.55/8 dev h5-eth0")
        assert " 0% packet loss" in lab.net["h4"].cmd("ping -c 1 -W 5 10.0.0.55")
    invented = [each for each in lab.network()["endpoints"] if each["ip"].startswith("10.9.")]
    assert 0 < len(invented) <= 64
    assert "muted" in lab.controller.log()


def test_a_probe_replayed_between_endpoints_that_never_spoke_makes_no_link(lab, chain):
    lab.extend(Layout(endpoints=(Endpoint(6, "s1"), Endpoint(7, "s2"))))
    with harmless(lab, chain), wire_of(lab, "h6") as send, Tap(lab) as tap:
        replayed = 0
        while replayed < 4:  # also the probes that are sent to test the supposed link
            for frame in tap.read():
                if (frame.peer, frame.leaving, frame.ethertype) == ("h7", True, lldp.ETHERTYPE):
                    send(frame.data)
                    replayed += 1
            time.sleep(0.005)


def test_replaying_its_probes_does_not_keep_a_new_endpoint_out(lab):
    lab.extend(Layout(endpoints=(Endpoint(8, "s1"), Endpoint(9, "s2"))))
    with wire_of(lab, "h8") as send, Tap(lab) as tap:

        def replay():
            heard = [f for f in tap.read() if f.peer == "h9" and f.ethertype == lldp.ETHERTYPE]
            for frame in heard:
                send(frame.data)
            return heard

        wait_for(replay, "a probe")
        with lab.net["h9"].popen("ping -c 1 -w 8 10.0.0.1") as ping:
            while ping.poll() is None:
                replay()
                time.sleep(0.005)
    assert ping.returncode == 0
