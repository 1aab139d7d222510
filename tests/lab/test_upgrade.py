"""The manual's upgrade, from the first release to this checkout, under traffic."""

import os
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import pytest

from ncp_ryu.lab import ovs
from ncp_ryu.lab.lab import FOLDER, Lab
from ncp_ryu.lab.process import wait_for
from tests.lab.tools import (
    assert_never_backwards,
    function,
    request,
    rules,
    streaming,
    udp,
    wait_until_as_before,
)

pytestmark = pytest.mark.lab

OLD = "8321b1d"
ROOT = Path(__file__).parents[2]
BANNER = f"this is ncp-ryu {OLD}"
SIX = {"source": "fd00::2", "destination": "fd00::3"}
CHAINS = [
    request("plain", "h1", "h3", 5, 5, match=udp(9000)),  # too large for one host
    request("both", "h1", "h2", functions=[function("firewall")], symmetric=True, match=udp(9001)),
    request("nat", "h1", "h3", functions=[function("nat", address="10.0.1.1")], match=udp(9002)),
    {**request("six", "h2", "h3", 1, match=udp(9003)), **SIX},
    request("range", "h3", "h2", 1, match=udp("9004-9100"), priority=7),
    request("own", "h3", "h1", functions=[function("remark", dscp=34)], match=udp(9200)),
]
STREAMS = [
    ("h1", "h3", {"port": 9000}, 2),
    ("h1", "h2", {"port": 9001, "echo": True}, 2),
    ("h1", "h3", {"port": 9002, "echo": True}, 2),
    ("h2", "h3", {"port": 9003, "ipv6": True}, 1),
    ("h3", "h2", {"port": 9050}, 1),
    ("h3", "h1", {"port": 9200}, 1),
    ("h2", "h1", {"port": 9201, "echo": True}, 0),
]


@pytest.fixture
def old_release(tmp_path):
    """A folder in which `python -m ncp_ryu` is the old release, and says so in its log."""
    command = ["git", "-c", f"safe.directory={ROOT}", "-C", ROOT, "archive", OLD]
    folders = ["ncp_ryu", "topologies", "scripts/functions"]
    archive = subprocess.run([*command, *folders], capture_output=True)
    if archive.returncode:
        give_up = pytest.fail if os.environ.get("CI", "").lower() == "true" else pytest.skip
        give_up(f"this checkout lacks commit {OLD}: {archive.stderr.decode().strip()}")
    subprocess.run(["tar", "-x", "-C", tmp_path], input=archive.stdout, check=True)
    (tmp_path / "ncp_ryu/_vendor").symlink_to(ROOT / "ncp_ryu/_vendor")
    with (tmp_path / "ncp_ryu/__init__.py").open("a") as package:
        package.write(f"print({BANNER!r}, flush=True)\n")
    return tmp_path


def store_format():
    with closing(sqlite3.connect(f"file:{FOLDER}/state/ncp.db?mode=ro", uri=True)) as store:
        return store.execute("PRAGMA user_version").fetchone()[0]


def processes(lab):
    """Each instance's namespace, by inode, and the programs in it."""
    found = {}
    for name, agent in lab.agents.items():
        for namespace in lab.instances(name):
            inode = os.stat(f"/proc/{agent.pid}/root/run/netns/{namespace}").st_ino
            found[namespace] = inode, lab.net[name].cmd(f"ip netns pids {namespace}").split()
    return found


def test_an_upgrade_keeps_every_chain_and_loses_no_packet(old_release, monkeypatch):
    catalogue = ["--catalogue", str(old_release / "scripts/functions/catalogue.yaml")]
    monkeypatch.chdir(old_release)
    with Lab("ring,3", agent_arguments={"e2": catalogue}, config={"names": None}) as lab:
        monkeypatch.chdir(ROOT)
        ovs.call_every_second(lab.layout.switches)
        daemons = [lab.controller, *lab.agents.values()]
        with lab.client() as client:
            chains = sorted(map(client.create, CHAINS), key=lambda chain: chain["name"])
        readings = {chain["name"]: [] for chain in chains}

        def check():
            wait_until_as_before(lab, chains)
            for stream in streams:
                stream.wait(5)
            assert processes(lab) == instances
            with lab.client() as client:
                for name, earlier in readings.items():
                    earlier.append(client.stats(name))

        instances = processes(lab)
        with streaming(lab, STREAMS, rate=200) as streams:
            with lab.client() as client:
                wait_for(lambda: all(client.stats(n)["packets"] for n in readings), "the counters")
            check()
            old_rules, old_logs = rules(lab), [daemon.log() for daemon in daemons]
            assert all(BANNER in log for log in old_logs)
            assert store_format() == 1

            assert lab.controller.stop() == 0
            lab.start_controller()
            check()
            assert store_format() > 1

            for agent in lab.agents.values():
                with lab.client(timeout=30) as subscriber:
                    events = subscriber.events()
                    agent.kill()
                    agent.start()
                    next(event for event in events if event["type"] == "host.up")
                check()

        assert [stream.lost for stream in streams] == [0] * len(streams)
        for each in readings.values():
            assert_never_backwards(each)
        for daemon, old_log in zip(daemons, old_logs):
            assert daemon.log().count(BANNER) == old_log.count(BANNER)
            assert "Traceback" not in daemon.log()

        # What a wiped switch is given is the new pipeline and nothing else.
        upgraded = rules(lab)
        assert upgraded != old_rules
        for switch in lab.layout.switches:
            ovs.ofctl("del-flows", switch)
        wait_for(lambda: rules(lab) == upgraded, "the same rules as after the upgrade", 10)
