"""Stateful functions, replies, users' own functions and counters, with packets."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from ncp_ryu import Refusal
from ncp_ryu.lab.process import wait_for
from ncp_ryu.lab.wire import Route, trace, udp_pair
from ncp_ryu.topologies.networks import ComputeHost, Endpoint, Layout, Link
from tests.lab.tools import (
    assert_steered,
    assert_stopped,
    assert_tcp_works,
    connected,
    download,
    function,
    holdings,
    request,
    udp,
)

pytestmark = [pytest.mark.lab, pytest.mark.usefixtures("endpoints_known")]

LAYOUT = Layout(
    switches=("s1", "s2", "s3"),
    links=(Link("s1", "s2", 100, 2), Link("s2", "s3", 100, 3)),
    hosts=(ComputeHost("e1", "s1", 4), ComputeHost("e2", "s2", 6)),
    endpoints=(Endpoint(1, "s1"), Endpoint(2, "s2"), Endpoint(3, "s3")),
)
CATALOGUE = Path(__file__).parents[2] / "scripts/functions/catalogue.yaml"
OPTIONS = {"agent_arguments": {"e2": ["--catalogue", str(CATALOGUE)]}}


def nat(address, cpu=1):
    return function("nat", cpu, address=address)


def reserved(client):
    return {(x["source"], x["target"]): x["reserved"] for x in client.network()["links"]}


def test_replies_cross_the_same_instances_backwards(lab, client):
    chain = client.create(request("both", "h3", "h2", 3, 3, 1, symmetric=True))
    assert_steered(lab, chain, "h3", "h2")
    assert trace(lab, "h2", "h3").route == Route.reported(chain).backwards()
    assert [f["packets"] for f in client.stats("both")["functions"]] == [2, 2, 2]
    assert reserved(client) == {
        ("s3", "s2"): 10,
        ("s2", "s3"): 10,
        ("s2", "s1"): 20,
        ("s1", "s2"): 20,
    }


def test_a_firewall_lets_in_replies_and_nothing_else(lab, client):
    wall = function("firewall", rules=[{"action": "accept", "source": "10.0.0.1"}], default="drop")
    client.create(request("wall", "h1", "h3", functions=[wall], symmetric=True))
    assert_tcp_works(lab, "h1", "h3")
    assert assert_stopped(lab, "h3", "h1") == ["s3", "s2", "s1", "e1"]


@pytest.mark.parametrize(("cpu", "hosts"), [(0.5, 1), (1.5, 2)])
@pytest.mark.parametrize("prefix", ["10.0.0.", "fd00::"])
def test_a_download_crosses_nat_firewall_monitor_firewall_nat(lab, client, cpu, hosts, prefix):
    inner, outer = prefix + "101", f"{prefix}{110 + hosts}"
    walls = [
        function("firewall", cpu, rules=[{"action": "accept", "source": inner}], default="drop")
        for _ in range(2)
    ]
    functions = [nat(inner, cpu), walls[0], function("monitor", cpu), walls[1], nat(outer, cpu)]
    ends = {"source": prefix + "1", "destination": prefix + "3"}
    chain = client.create(
        {**request("voip", "h1", "h3", functions=functions, bandwidth=50), **ends}
    )
    assert len({chain["functions"][at]["host"] for at in (0, 4)}) == hosts
    with connected(lab, "h1", "h3", prefix + "3") as (near, far):
        assert far.getpeername()[0] == outer
        download(far, near, 1_000_000)


def test_the_controller_answers_arp_for_a_nat_address_and_refuses_a_clash(lab, client):
    client.create(request("first", "h1", "h3", functions=[nat("10.0.0.120")]))
    lab.net["h2"].cmd("ping -c 1 -W 0.3 10.0.0.120")
    assert "lladdr 0a:4e:44:" in lab.net["h2"].cmd("ip neighbour show 10.0.0.120")

    lab.net["h2"].cmd("ip address add 10.0.0.121/8 dev h2-eth0")  # and it says nothing
    for address, words in (("120", "chain 'first'"), ("3", "an endpoint"), ("121", "an endpoint")):
        with pytest.raises(Refusal, match=words) as refused:
            client.create(request("second", "h2", "h1", functions=[nat(f"10.0.0.{address}")]))
        assert refused.value.reason == "overlap"


def test_patterns_stay_data(lab, client, tmp_path):
    patterns = [f"'; touch {tmp_path}/x #", '" accept\nflush ruleset', "$(id) `id` |41| \\ é"]
    client.create(request("dpi", "h1", "h3", functions=[function("dpi", patterns=patterns)]))
    with udp_pair(lab, "h1", "h3", 9000) as (out, end):
        for pattern in patterns:
            out.send(f"<{pattern}>".encode())
            out.send(pattern[1:].encode())
        end.settimeout(10)
        assert [end.recv(999).decode() for _ in patterns] == [text[1:] for text in patterns]
    assert client.stats("dpi")["functions"][0]["dropped"] == 3
    assert not os.listdir(tmp_path)


def test_a_rate_limit_drops_what_is_over_its_rate(lab, client):
    client.create(request("slow", "h1", "h3", functions=[function("ratelimit", rate="1 Mb/s")]))
    with udp_pair(lab, "h1", "h3", 9000) as (out, end):
        for _ in range(50):
            out.send(bytes(1400))
        end.settimeout(10)
        assert end.recv(2000)
        wait_for(lambda: client.stats("slow")["functions"][0]["dropped"] >= 10, "drops")


def test_a_users_function_goes_to_the_host_that_has_it_and_is_restarted(lab, client):
    types = {host["name"]: host["types"] for host in client.network()["hosts"]}
    assert set(types["e2"]) - set(types["e1"]) == {"bridge", "copier", "remark"}
    chain = client.create(request("mine", "h1", "h3", functions=[function("remark", dscp=34)]))
    assert chain["functions"][0]["host"] == "e2"  # though e1 is nearer and tighter
    assert assert_steered(lab, chain, "h1", "h3").frames[-1].data[15] >> 2 == 34

    def log():
        return client.call("chain.log", {"name": "mine", "function": 1})["log"]

    with lab.client() as listener:
        events = listener.events()
        [namespace] = os.listdir("/run/netns")
        for pid in lab.net["e2"].cmd(f"ip netns pids {namespace}").split():
            if b"remark.py" in Path(f"/proc/{pid}/cmdline").read_bytes()[-12:]:
                os.kill(int(pid), signal.SIGKILL)
        assert [next(events)["type"] for _ in range(2)] == ["chain.pending", "chain.active"]
    assert log().count("ready") == 2
    assert assert_steered(lab, chain, "h1", "h3").frames[-1].data[15] >> 2 == 34


def test_max_delay_is_honoured_and_the_delay_reported(lab, client):
    before = holdings(lab)
    with pytest.raises(Refusal, match="take 7 ms, but max_delay is 6 ms") as refused:
        client.create(request("quick", "h3", "h2", 1, max_delay=6))
    assert refused.value.reason == "too_slow"
    assert holdings(lab) == before
    assert client.create(request("quick", "h1", "h3", 1, max_delay=5))["delay"] == 5


def test_counters_are_those_of_the_packets_sent(lab, client):
    wall = function("firewall", rules=[{"action": "drop", "destination_port": 23}])
    asked = request(
        "count", "h1", "h3", functions=[wall, function("monitor")], match={"protocol": "udp"}
    )
    client.create(asked)

    def send(port, count):
        with udp_pair(lab, "h1", "h3", port) as (out, _):
            for _ in range(count):
                out.send(bytes(100))

    def figures():
        stats = client.stats("count")
        parts = [stats, *stats["functions"]]
        return [(part["packets"], part["bytes"], part["dropped"]) for part in parts]

    send(23, 4)
    send(24, 6)
    expected = [(10, 1420, 4), (10, 1280, 4), (6, 768, 0)]
    wait_for(lambda: figures() == expected, f"the counters to read {expected}")

    # They carry over when the entry rule is replaced by another.
    client.update({**asked, "match": udp(24)})
    send(24, 1)
    expected = [(11, 1562, 4), (11, 1408, 4), (7, 896, 0)]
    wait_for(lambda: figures() == expected, f"the counters to read {expected}")
    show = [sys.executable, "-m", "ncp_ryu", "chain", "show", "count"]
    assert "1408" in subprocess.check_output(show, text=True).replace(",", "")
    assert json.loads(subprocess.check_output([*show, "--json"]))["stats"]["packets"] == 11
