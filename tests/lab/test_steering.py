"""Packets cross exactly the reported switches and functions, and a chain leaves nothing behind."""

import json
import os
import signal
from collections import Counter
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from ncp_ryu import Refusal
from ncp_ryu.lab.process import run, wait_for
from ncp_ryu.lab.wire import Route
from ncp_ryu.topologies.networks import ComputeHost, Endpoint, Layout, Link
from tests.lab.tools import (
    assert_ordinary,
    assert_steered,
    assert_stopped,
    assert_tcp_works,
    holdings,
    request,
    udp,
)

pytestmark = [pytest.mark.lab, pytest.mark.usefixtures("endpoints_known")]

# h1 h5 e1    h2    h3 e3
#     s1 ---- s2 ---- s3
#      \--- s4 - s5 --/
#           h4
LAYOUT = Layout(
    switches=("s1", "s2", "s3", "s4", "s5"),
    links=tuple(Link(f"s{a}", f"s{b}", 1000) for a, b in ((1, 2), (2, 3), (1, 4), (4, 5), (5, 3))),
    hosts=(ComputeHost("e1", "s1", 4), ComputeHost("e3", "s3", 6)),
    endpoints=(*(Endpoint(n, f"s{n}") for n in (1, 2, 3, 4)), Endpoint(5, "s1")),
)

SHAPES = {
    "one function": ("h2", "h4", [1], "s2 s1 e1 s1 s4"),
    "several functions on one host": ("h4", "h2", [1, 1, 1], "s4 s1 e1 s1 s2"),
    "the most functions": ("h4", "h2", [0.1] * 32, "s4 s1 e1 s1 s2"),
    "two hosts": ("h4", "h2", [3, 3], "s4 s1 e1 s1 s2 s3 e3 s3 s2"),
    "a link both ways": ("h2", "h1", [5], "s2 s3 e3 s3 s2 s1"),
    "a host and a link twice": ("h1", "h3", [3, 6, 1], "s1 e1 s1 s2 s3 e3 s3 s2 s1 e1 s1 s2 s3"),
    "all on one switch": ("h1", "h5", [1, 1], "s1 e1 s1"),
    "back to the first switch": ("h1", "h5", [5], "s1 s2 s3 e3 s3 s2 s1"),
}


@pytest.mark.parametrize(("source", "destination", "cpus", "way"), SHAPES.values(), ids=SHAPES)
def test_a_chain_from_create_to_delete(lab, client, source, destination, cpus, way):
    before = holdings(lab)
    chain = client.create(request("shape", source, destination, *cpus))
    assert chain["state"] == "active"
    assert Route.reported(chain).path == way.split()

    seen = assert_steered(lab, chain, source, destination, size=1500)
    assert {len(frame.data) for frame in seen.frames} == {1514}
    first, last = seen.frames[0], seen.frames[-1]
    assert last.data[:6] == first.data[:6], "the destination's own MAC is restored"
    assert_tcp_works(lab, source, destination)
    assert len(os.listdir("/run/netns")) == len(before["namespaces"]) + len(cpus)

    client.delete("shape")
    assert holdings(lab) == before
    assert_ordinary(lab, source, destination)


def test_no_mtu_is_changed(lab, client):
    client.create(request("plain", "h1", "h3", 3, 3))
    for node in ("s1", "h1", "h3", "e1", "e3"):
        interfaces = json.loads(lab.net[node].pexec(["ip", "-json", "link"])[0])
        assert {each["mtu"] for each in interfaces if "-eth" in each["ifname"]} == {1500}


@pytest.mark.parametrize("place", range(3))
def test_functions_on_one_host_come_in_order(lab, client, place):
    asked = request("ordered", "h1", "h3", 1, 1, 1)
    rules = [{"action": "drop", **udp(23)}]
    asked["functions"][place] = {"type": "firewall", "cpu": 1, "params": {"rules": rules}}
    chain = client.create(asked)

    assert assert_stopped(lab, "h1", "h3", port=23) == ["s1", "e1"]
    counts = [(each["packets"], each["dropped"]) for each in client.stats("ordered")["functions"]]
    assert counts == [(1, 0)] * place + [(1, 1)] + [(0, 0)] * (2 - place)
    assert_steered(lab, chain, "h1", "h3", port=24)


def test_many_chains_share_hosts(lab, client):
    before = holdings(lab)
    pairs = [(f"h{a}", f"h{b}") for a in range(1, 5) for b in range(1, 5) if a != b] * 2

    def create(number):
        cpus = [0.15] * (1 + number % 3)
        with lab.client() as own:
            return own.create(
                request(f"c{number}", *pairs[number], *cpus, match=udp(7000 + number))
            )

    with ThreadPoolExecutor(4) as pool:
        chains = list(pool.map(create, range(len(pairs))))
    load = Counter(each["host"] for chain in chains for each in chain["functions"])
    assert min(load["e1"], load["e3"]) > 10

    for number, chain in enumerate(chains):
        assert_steered(lab, chain, *pairs[number], port=7000 + number)
    for chain in chains:
        counts = {each["packets"] for each in client.stats(chain["name"])["functions"]}
        assert counts == {1}, "each packet met its own chain's instances and no others"

    for chain in chains[::2]:
        client.delete(chain["name"])
    for number in range(1, len(chains), 2):
        assert_steered(lab, chains[number], *pairs[number], port=7000 + number)
        client.delete(chains[number]["name"])
    assert holdings(lab) == before


def test_create_waits_for_the_switches(lab, client):
    with ThreadPoolExecutor(1) as pool, lab.client() as other:
        lab.vswitchd.signal(signal.SIGSTOP)
        try:
            answer = pool.submit(other.create, request("patient", "h1", "h3", 1))
            wait_for(lambda: os.listdir("/run/netns"), "the function to start")
            wait([answer], timeout=0.2)
            assert not answer.done()
            assert client.get("patient")["state"] == "pending"
        finally:
            lab.vswitchd.signal(signal.SIGCONT)
        chain = answer.result()
    assert_steered(lab, chain, "h1", "h3")


@pytest.mark.parametrize(("switch", "table"), [("s3", 1), ("s1", 0), ("s1", 2)])
def test_a_rejected_rule_undoes_everything(lab, client, switch, table):
    before = holdings(lab)
    full = ["--", "--id=@full", "create", "Flow_Table", "flow_limit=0", "overflow_policy=refuse"]
    run("ovs-vsctl", *full, "--", "set", "Bridge", switch, f"flow_tables:{table}=@full")
    try:
        with pytest.raises(Refusal, match=switch) as refused:
            client.create(request("rejected", "h1", "h3", 3, 3))
        assert refused.value.reason == "switch_error"
        assert holdings(lab) == before
        assert_ordinary(lab, "h1", "h3")
    finally:
        run("ovs-vsctl", "clear", "Bridge", switch, "flow_tables")
    assert_steered(lab, client.create(request("rejected", "h1", "h3", 3, 3)), "h1", "h3")


def test_a_function_that_fails_to_start_undoes_everything(lab, client, tmp_path):
    catalogue = tmp_path / "catalogue.json"
    catalogue.write_text(json.dumps({"broken": {"command": ["false"], "ready": "ready"}}))
    stop_agent(lab, "e3")
    lab.agents["e3"].start("--catalogue", str(catalogue))
    lab.wait_until_ready()
    before = holdings(lab)

    asked = request("failing", "h1", "h3", 3, 3, 1)
    asked["functions"][1]["type"] = "broken"
    with pytest.raises(Refusal, match="broken") as refused:
        client.create(asked)
    assert refused.value.reason == "function_error"
    assert holdings(lab) == before
    assert_ordinary(lab, "h1", "h3")


def test_a_request_cannot_carry_a_command(lab, client, tmp_path):
    command = ["touch", str(tmp_path / "ran")]
    for function in (
        {"type": "monitor", "command": command},
        {"type": "monitor", "params": {"command": command}},
        {"type": "firewall", "params": {"default": "accept; flush ruleset"}},
        {"type": " ".join(command)},
    ):
        with pytest.raises(Refusal) as refused:
            client.create(request("command", "h1", "h3", functions=[{"cpu": 1, **function}]))
        assert refused.value.reason == "invalid"
    assert os.listdir(tmp_path) == os.listdir("/run/netns") == []


def test_a_stopped_agent_removes_its_functions(lab, client):
    client.create(request("orphan", "h1", "h3", 2.5, 2.5, 2.5))
    assert len(os.listdir("/run/netns")) == 3
    try:
        for name in lab.agents:
            assert stop_agent(lab, name) == 0
            assert sorted(lab.net[name].cmd("ls /sys/class/net").split()) == [f"{name}-eth0", "lo"]
        assert os.listdir("/run/netns") == []
        assert assert_stopped(lab, "h1", "h3")[0] == "s1"
    finally:
        for agent in lab.agents.values():
            agent.stop()
            agent.start()
        lab.wait_until_ready()


def stop_agent(lab, name):
    status = lab.agents[name].stop()
    wait_for(lambda: name not in [host["name"] for host in lab.network()["hosts"]], "it to leave")
    return status
