"""The manual's examples that need switches, in one lab."""

import json
import os
import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest
import yaml

from ncp_ryu.lab.lab import FOLDER, Lab
from ncp_ryu.lab.process import Daemon, wait_for
from ncp_ryu.model.request import Request
from ncp_ryu.topologies.networks import ComputeHost, Endpoint, Layout, Link
from tests.docs.manual import BLOCKS, ROOT, examples, session, shell
from tests.lab.tools import assert_steered, function, request

pytestmark = pytest.mark.lab

LAYOUT = Layout(
    switches=("s1", "s2", "s3"),
    links=(Link("s1", "s2", 100), Link("s2", "s3", 100)),
    hosts=(ComputeHost("e1", "s1", 8),),
    endpoints=(Endpoint(1, "s1"), Endpoint(2, "s2"), Endpoint(3, "s3")),
)


@pytest.fixture(scope="module")
def shared_lab(tmp_path_factory):
    """A lab with the manual's config file, plug-in and catalogue."""
    folder = tmp_path_factory.mktemp("manual")
    (folder / "spread.py").write_text(BLOCKS["plugins#placement-plug-ins python"].text)
    (folder / "catalogue.yaml").write_text(BLOCKS["functions#your-own-functions yaml"].text)
    shutil.copy(ROOT / "scripts/functions/remark.py", folder)
    with Lab(
        LAYOUT,
        config=yaml.safe_load(BLOCKS["commands#the-config-file yaml"].text),
        agent_arguments={"e1": ["--catalogue", str(folder / "catalogue.yaml")]},
        environment={"NCP_PLUGINS": str(folder / "spread.py")},
    ) as lab:
        assert lab.net.pingAll(timeout=5) == 0
        yield lab


def keys(value, place=""):
    """Every key of a JSON value, with the keys above it. Requests and names are not looked into."""
    if isinstance(value, list):
        return {key for each in value for key in keys(each, place)}
    if isinstance(value, dict) and place not in (".request", ".names"):
        return {place}.union(*(keys(each, f"{place}.{key}") for key, each in value.items()))
    return {place}


@examples("README#ncp-ryu console")
def test_the_first_chain(blocks, lab, client):
    printed = ""
    for line in blocks[0].splitlines():
        _prompt, where, command = line.split(" ", 2)
        if where != "sh":  # as Mininet does, put addresses for names
            command = re.sub(r"\bh\d\b", lambda name: lab.net[name[0]].IP(), command)
            command = f"mnexec -a {lab.net[where].pid} {command}"
        printed += shell(command)
    assert " 0% packet loss" in printed
    assert "whole chain" in printed
    assert_steered(lab, client.get("web"), "h1", "h3")


@examples("commands#giving-a-chain yaml", "commands#giving-a-chain sh")
def test_a_file_and_flags_give_the_same_chain(blocks, client):
    Path("web.yaml").write_text(blocks[0])
    printed = shell("ncp chain create web.yaml")
    assert printed.startswith("web: active")
    assert shell(blocks[1]) == printed  # a different one would be refused


@examples(
    "commands#keeping-chains-in-a-file yaml",
    "commands#keeping-chains-in-a-file console",
    "commands#drawing-the-network sh",
)
def test_apply_and_draw(blocks, client):
    shell(BLOCKS["commands#giving-a-chain sh"].text)
    Path("chains.yaml").write_text(blocks[0])
    for command, printed in session(blocks[1]):
        assert shell(command) == printed
    shell(blocks[2])
    assert Path("network.pdf").read_bytes().startswith(b"%PDF")


@examples("commands#the-config-file yaml")
def test_the_config(blocks, client):
    links = {(k["source"], k["target"]): k for k in client.network()["links"]}
    edge = yaml.safe_load(blocks[0])["edges"][0]
    assert edge.items() <= links["s1", "s2"].items()
    assert links["s2", "s3"]["bandwidth"] == 1000


@pytest.mark.skipif(not shutil.which("socat"), reason="the example needs socat")
@examples("protocol#the-northbound-protocol sh")
def test_socat(blocks, client, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    Path(".local/state").mkdir(parents=True)
    os.symlink(FOLDER, ".local/state/ncp-ryu")
    assert json.loads(shell(blocks[0]))["result"] == client.network()


@examples(*(f"protocol#{s} json" for s in ("a-request", "a-chain", "counters", "the-network")))
def test_results_have_the_documented_keys(blocks, client):
    asked, chain, counters, network = map(json.loads, blocks)
    assert keys(client.create(asked)) == keys(chain)
    assert keys(client.stats("web")) == keys(counters)
    assert keys(client.network()) == keys(network)
    page = (ROOT / "docs/protocol.md").read_text()
    assert [field for field in Request.model_fields if f"`{field}`" not in page] == []


@examples("python#the-client python")
def test_the_python_client(blocks, client):
    assert shell(shlex.join([sys.executable, "-c", blocks[0]])) == "['e1', 'e1']\n"


@examples("trace#why-does-my-packet-not-arrive console")
def test_a_trace(blocks, client):
    wall = function("firewall", rules=[{"action": "drop", "destination_port": 23}])
    client.create(request("web", "h1", "h2", functions=[function("monitor"), wall]))
    [(command, printed)] = session(blocks[0])
    seen = shell(f"{command} || echo status $?")
    port = re.compile(r"source_port=\d+")
    assert port.sub("", seen) == port.sub("", printed) + "status 1\n"


@examples("plugins#placement-plug-ins sh")
def test_a_plugin_in_simulator_and_controller(blocks, client):
    simulate, controller = blocks[0].splitlines()
    shutil.copy(os.environ["NCP_PLUGINS"], ".")
    shell("ncp workload ring --requests 5 -o requests.jsonl")
    assert json.loads(shell(f"{simulate} --json"))["accepted"] > 0
    assert controller.startswith("NCP_PLUGINS=spread.py ncp controller ")  # as the lab runs it
    assert client.create(request("web", "h1", "h2", 1, algorithm="spread"))["algorithm"] == "spread"


@examples("functions#your-own-functions yaml", "functions#inside-an-instance sh")
def test_a_catalogue_and_a_look_inside(blocks, lab, client):
    chain = client.create(request("web", "h1", "h2", functions=[function("remark", dscp=46)]))
    assert chain["state"] == "active"
    [instance] = lab.instances()
    script = re.sub(r"ncp-e1-eth0-\d+-\d+", instance, blocks[1])
    assert "table inet ncp" in shell(f"mnexec -a {lab.net['e1'].pid} sh -ec {shlex.quote(script)}")


@examples("functions#functions-and-the-agent sh")
def test_an_agent(blocks, lab, client):
    lab.agents["e1"].stop()
    wait_for(lambda: not client.network()["hosts"], "the lab's own agent to go")
    _sudo, _ncp, *arguments = shlex.split(blocks[0])
    command = ["mnexec", "-a", str(lab.net["e1"].pid), sys.executable, "-m", "ncp_ryu", *arguments]
    agent = Daemon("manual", command, FOLDER)
    agent.start()
    try:
        wait_for(lambda: client.network()["hosts"], "the agent")
        assert [(h["name"], h["capacity"]) for h in client.network()["hosts"]] == [("e1", 8)]
    finally:
        agent.stop()
        lab.agents["e1"].start()
        lab.wait_until_ready()


@pytest.mark.skipif(not shutil.which("curl"), reason="the example needs curl")
@examples("http#rest-metrics-and-health sh", "http#errors json", "http#metrics yaml")
def test_rest(blocks, client, monkeypatch):
    monkeypatch.setenv("no_proxy", "localhost")
    printed = shell(blocks[0].replace("\ncurl", "\nprintf '\\0'; curl"))
    made, stats, trace, gone = map(json.loads, printed.split("\0"))
    assert (made["state"], stats["name"], trace["ok"]) == ("active", "web", True)
    assert gone["state"] == "deleted"
    lacking = blocks[0].split("\ncurl")[0].replace('"bandwidth": 10,', "")
    assert json.loads(shell(lacking)) == json.loads(blocks[1])
    [target] = yaml.safe_load(blocks[2])["scrape_configs"][0]["static_configs"][0]["targets"]
    assert "# TYPE ncp_" in shell(f"curl {target}/metrics")
