"""Ordinary switches in loops, links that come and go, and a noisy start cause no storm."""

import socket
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Event

import pytest

from ncp_ryu import layouts
from ncp_ryu.lab import faults
from ncp_ryu.lab.process import run, wait_for
from ncp_ryu.lab.stream import Stream
from ncp_ryu.topologies.networks import ComputeHost, Endpoint, Layout, Link
from tests.lab.site import ordinary_switch, plug
from tests.lab.tools import request

pytestmark = pytest.mark.lab

LAYOUT = Layout(
    switches=("s101", "s102", "s103"),
    links=(Link("s101", "s102"), Link("s102", "s103"), Link("s103", "s101")),
    hosts=(ComputeHost("e101", "s101", 8),),
    endpoints=(Endpoint(101, "s101"), Endpoint(103, "s103")),
)


@contextmanager
def no_broadcast_comes_twice(lab):
    """Yields a function that waits until broadcasts are arriving."""
    heard, done = Counter(), Event()

    def play():
        number = 0
        while not done.wait(0.002):
            mouth.sendto(b"%d" % (number := number + 1), ("10.255.255.255", 9000))
            with suppress(BlockingIOError):
                while not done.is_set():
                    heard[ear.recv(100, socket.MSG_DONTWAIT)] += 1

    def flowing():
        goal = len(heard) + 50
        wait_for(lambda: len(heard) > goal, "broadcasts")

    with (
        lab.open_socket("h101") as mouth,
        lab.open_socket("h103") as ear,
        ThreadPoolExecutor(1) as pool,
    ):
        mouth.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        ear.bind(("", 9000))
        playing = pool.submit(play)
        try:
            flowing()
            yield flowing
            flowing()
        finally:
            done.set()
        playing.result()
    assert set(heard.values()) == {1}


def warnings(lab):
    return "\n".join(lab.network()["warnings"])


def test_a_flood_never_circles_while_links_come_and_go(lab):
    with no_broadcast_comes_twice(lab) as flowing:
        for fault, link in zip(
            (faults.link_down, faults.link_down, faults.link_silent), LAYOUT.links
        ):
            with fault(lab, link.source, link.target):
                wait_for(lambda: len(lab.network()["links"]) == 4, "the link to go")
                flowing()
            lab.wait_until_ready()
            flowing()


def test_an_ordinary_switch_closes_a_loop_carries_a_chain_and_gets_a_third_port(lab, client):
    old = ordinary_switch(lab, "old200")
    with no_broadcast_comes_twice(lab) as flowing:
        for switch in ("s101", "s103"):
            plug(lab, switch, old)
        wait_for(lambda: len(lab.network()["links"]) == 8, "the link through it")
        flowing()
        with faults.link_down(lab, "s103", "s101"), faults.link_down(lab, "s102", "s103"):
            flowing()
            client.create({**request("web", "h101", "h103", 1), "symmetric": True})
            with Stream(lab, "h101", "h103", echo=True) as stream:
                stream.wait()
            assert {arrival.functions for arrival in stream.arrivals} == {2}
        assert warnings(lab) == ""
        plug(lab, "s102", old)
        wait_for(lambda: "is blocked: it shares a segment" in warnings(lab), "a warning")


def test_a_duplicate_datapath_id_is_named(lab):
    bridge = [
        "set",
        "bridge",
        "twin",
        f"datapath_type={'netdev' if lab.fabric.datapath == 'user' else 'system'}",
    ]
    bridge += [
        f"other-config:datapath-id={102:016x}",
        "--",
        "set-controller",
        "twin",
        "tcp:127.0.0.1:6653",
    ]
    run("ovs-vsctl", "add-br", "twin", "--", *bridge)
    wait_for(lambda: "duplicate datapath id" in warnings(lab), "a warning")
    assert "'s102' at 127.0.0.1 and 'twin' at 127.0.0.1, are both s102" in warnings(lab)
    run("ovs-vsctl", "del-br", "twin")
    wait_for(lambda: "duplicate" not in warnings(lab), "the warning to end")


def test_49_switches_whose_every_port_announces_itself_in_ipv6_are_found(lab):
    Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").write_text("0")  # as in stock Mininet
    mesh = layouts.load("mesh,7,7")
    lab.extend(mesh._replace(hosts=(), endpoints=mesh.endpoints[::6]))
    assert " 0% packet loss" in lab.net["h1"].cmd("ping -c 1 -W 10 fd00::49")
    assert "muted" not in lab.controller.log()
