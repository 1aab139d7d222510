"""The page on deploying, with namespaces as its three machines."""

import json
import os
import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from ncp_ryu.lab.process import wait_for
from tests.docs.machines import three_machines
from tests.docs.manual import examples

pytestmark = pytest.mark.lab

BEFORE = ("deploy#start-the-controller sh", "deploy#make-the-switches sh")
AFTER = tuple(f"deploy#{s} sh" for s in ("add-a-compute-host", "add-the-endpoints"))
REQUEST = "deploy#request-a-chain sh"
KEYS = tuple(f"deploy#authenticate-the-switches sh{n}" for n in ("", " 2", " 3"))


@pytest.fixture
def machines(monkeypatch):
    for name in [name for name in os.environ if name.startswith("NCP_")]:
        monkeypatch.delenv(name)
    with three_machines() as machines:
        yield machines


def follow(machines, *blocks):
    """Run each block on the machines that its first line names, and give what the last printed."""
    for block in blocks:
        named = [machines[name] for name in re.findall(r"m\d", block.splitlines()[0])]
        with ThreadPoolExecutor() as pool:
            runs = [pool.submit(each.shell, block) for each in named]
        printed = "".join(each.result() for each in runs)
    return printed


def ask(machines, command):
    """What the client prints on m1, or None if it fails."""
    script = f"set -a; . /etc/ncp-ryu/environment; ncp {command} --json || echo null"
    return json.loads(machines["m1"].shell(script))


def reach_a_running_chain(machines, blocks):
    def whole():
        network = ask(machines, "network")
        return network and len(network["links"]) == 6 and network["hosts"]

    *preparation, request = blocks
    follow(machines, *preparation)
    wait_for(whole, "the network")
    printed = follow(machines, request)
    assert re.search(r"m2 +s2:\d+ +8", printed)
    assert "web: active" in printed
    assert "enforced by meters" in printed
    assert "ttl=63" in printed
    for each in machines.values():
        assert each.shell("ncp switch br0 --check") == "br0 is set up rightly.\n"


@examples(*BEFORE, "deploy#by-vxlan sh", *AFTER, REQUEST)
def test_machines_joined_by_vxlan(blocks, machines):
    reach_a_running_chain(machines, blocks)


@examples(*BEFORE, "deploy#by-cables sh", *AFTER, REQUEST, *KEYS)
def test_machines_joined_by_cables_and_then_authenticated(blocks, machines):
    controller, agent = machines["m1"].units, machines["m2"].units
    reach_a_running_chain(machines, blocks[:-3])
    follow(machines, *blocks[-3:])

    wait_for(lambda: (ask(machines, "chain show web") or {}).get("state") == "active", "the chain")
    assert "ttl=63" in machines["m1"].shell("ping -c 1 -w 10 10.0.0.3")
    assert controller["ncp-controller"].log().count("can pose as a switch") == 1, "only at first"
    log = agent["ncp-agent"].log()
    assert (log.count("started instance"), log.count("adopted instance")) == (1, 1)
