"""The life of instances: start, rewire, stop, damage and adoption."""

import signal
import socket
from pathlib import Path

import pytest

from ncp_ryu.errors import Refusal
from ncp_ryu.model.labels import label, mac_text
from tests.agent.bench import CHAIN, PATIENCE, listing, lossless, readable, run, spec, until

pytestmark = pytest.mark.lab
NAT = ("nat", {"address": "192.0.2.7"})


def test_rewiring_loses_no_packet_and_no_state(bench):
    bench.chain(NAT)
    call = bench.controller.call
    client, server = bench.pair()
    with lossless(client, server):
        call("instance.start", spec(2, lanes=[(1, CHAIN)] * 2))
        for _ in range(5):
            call("instance.start", spec(1, *NAT, lanes=[(CHAIN, CHAIN), (CHAIN, 2)]))
            call("instance.start", spec(1, *NAT, lanes=[(CHAIN, 2), (CHAIN, CHAIN)]))
    before = bench.stats(2)["packets"]
    assert bench.passes(client, server)
    assert bench.stats(2)["packets"] == before + 1
    assert bench.stats(1)["packets"] > before


def test_other_params_replace_the_instance_and_bad_ones_leave_it(bench):
    bench.chain(("firewall", {}))
    pair = bench.pair()
    with pytest.raises(Refusal, match="accept or drop"):
        bench.controller.call("instance.start", spec(1, "firewall", {"default": "x"}))
    assert bench.passes(*pair)
    bench.controller.call("instance.start", spec(1, "firewall", {"default": "drop"}))
    assert not bench.passes(*pair)
    assert bench.stats()["packets"] == 1


def test_requests_for_one_instance_keep_their_order(bench):
    ask = bench.controller.ask
    answers = []
    for _ in range(4):
        for number in (1, 2, 3):
            answers += [ask("instance.start", spec(number)), ask("instance.stop", {"id": number})]
    answers += [ask("instance.start", spec(2)), ask("instance.stop", {"id": 77})]
    assert all(answer.result(PATIENCE) == {} for answer in answers)
    stats = bench.controller.call("instance.stats", {"ids": [1, 2, 3]})
    counters = ("packets", "bytes", "dropped", "probes_in", "probes_out")
    assert stats == [None, dict.fromkeys(counters, 0), None]
    assert {path.name for path in bench.leftovers()} == {bench.namespace(2)}


def test_a_failed_start_leaves_nothing(bench):
    taken = ["address", mac_text(label(1, 1, True)), "up", "type", "macvlan"]
    run("ip", "link", "add", "link", bench.interface, "name", "squatter", *taken)
    with pytest.raises(Refusal, match="already in use"):
        bench.controller.call("instance.start", spec(1))
    assert bench.leftovers() == []
    run("ip", "link", "delete", "squatter")
    bench.chain(("monitor", {}))
    assert bench.passes(*bench.pair())


@pytest.mark.parametrize("version", [4, 6])
def test_instances_outlast_their_link_going_down(bench, version):
    run("ip", "link", "set", bench.interface, "down")
    bench.chain(("monitor", {}))
    for side in (bench.interface, bench.wire, bench.interface):
        run("ip", "link", "set", side, "down")
        run("ip", "link", "set", side, "up")
        bench.steer(1, 1)
        client, server = bench.pair(version)
        until(lambda c=client, s=server: c.send(b"hello") and readable(s))
        assert bench.passes(server, client)
    assert bench.controller.inbox.empty()


def test_the_host_keeps_its_own_traffic(bench):
    bench.chain(("firewall", {"default": "drop"}))
    run("ip", "addr", "add", "10.5.0.1/24", "dev", bench.interface)
    run("ip", "-n", bench.source, "link", "set", "lane1", "arp", "on")
    run("ip", "-n", bench.source, "addr", "add", "10.5.0.2/24", "dev", "lane1")
    with socket.socket(type=socket.SOCK_DGRAM) as host:
        host.bind(("10.5.0.1", 0))
        with bench.within(bench.source), socket.socket(type=socket.SOCK_DGRAM) as client:
            assert bench.passes(client, host)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ("ip netns delete {}", "namespace"),
        ("ip -n {} link delete out1", "interface out1"),
        ("ip netns exec {} nft flush ruleset", "ruleset"),
        ("ip netns exec {} nft flush chain inet ncp judge", "ruleset"),
    ],
)
def test_damage_is_reported_and_a_start_mends_it(bench, damage, cause):
    (wanted,) = bench.chain(("firewall", {}))
    run(*damage.format(bench.namespace()).split())
    event = bench.event()
    assert (event["id"], event["state"]) == (1, "failed")
    assert cause in event["message"]
    bench.controller.close()
    assert bench.accept().welcome()["instances"] == [listing(wanted, "failed")]
    bench.controller.call("instance.start", wanted)
    assert bench.passes(*bench.pair())


@pytest.mark.parametrize("version", [4, 6])
def test_without_its_ruleset_an_instance_is_shut_even_with_no_agent(bench, version):
    bench.chain(("monitor", {}))
    bench.agent.kill()
    bench.agent.wait()
    run("ip", "netns", "exec", bench.namespace(), "nft", "flush", "ruleset")
    client, server = bench.pair(version)
    client.send(b"hello")
    counter = "IpInNoRoutes" if version == 4 else "Ip6InNoRoutes"
    counter = counter.replace("IpIn", "IpExtIn")
    nstat = ["ip", "netns", "exec", bench.namespace(), "nstat", "-as", counter]
    until(lambda: counter in run(*nstat))
    assert not readable(server)
    assert bench.boot()["instances"] == []
    assert bench.leftovers() == []


def test_a_new_agent_adopts_instances_and_no_packet_is_lost(bench):
    specs = bench.chain(NAT, ("dpi", {"patterns": ["evil"]}), ("ratelimit", {"rate": 100}))
    with lossless(*bench.pair()):
        bench.agent.kill()
        bench.agent.wait()
        run("ip", "netns", "add", bench.namespace(8))
        Path("/run/netns", bench.namespace(9)).touch()
        assert bench.boot()["instances"] == [listing(each) for each in specs]
        for each in specs:
            bench.controller.call("instance.start", each)
    assert {path.name for path in bench.leftovers()} == {bench.namespace(n) for n in (1, 2, 3)}
    assert bench.stats()["packets"] > 2


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGHUP])
def test_a_signal_says_bye_and_removes_everything(cold, number):
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)  # in case the tests run under nohup
    cold.boot()
    signal.signal(signal.SIGHUP, before)
    cold.chain(NAT, ("monitor", {}))
    cold.controller.ask("instance.start", spec(3))
    cold.agent.send_signal(number)
    cold.controller.expect("agent.bye")
    assert cold.agent.wait(PATIENCE) == 0
    assert cold.leftovers() == []
