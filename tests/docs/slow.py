"""The manual's examples with a standby. They are run only when pytest is given this file."""

import re
import subprocess

import pytest

from ncp_ryu.lab.process import wait_for
from tests.docs.manual import BLOCKS
from tests.docs.test_deploy import AFTER, BEFORE, REQUEST, ask, follow, reach_a_running_chain
from tests.docs.test_deploy import machines as machines
from tests.lab.test_commands import manual

pytestmark = pytest.mark.lab


def test_a_lab_with_a_standby():
    [command], lines = manual("A standby")
    done = subprocess.run(command, input="\n".join(lines), capture_output=True, text=True)
    print(done.stderr, done.stdout)
    assert done.returncode == 0
    assert len(re.findall(r"c\d took over from c\d", done.stdout)) == 2
    assert "mail: active" in done.stdout
    assert "ttl=63" in done.stdout
    assert re.search(r"(?m)^mail .*\nweb ", done.stdout)


def test_a_running_site_gains_standbys_and_loses_a_machines_controller(machines):
    plain = (*BEFORE, "deploy#by-cables sh", *AFTER, REQUEST)
    reach_a_running_chain(machines, [BLOCKS[name].text for name in plain])
    follow(machines, *(each.text for name, each in BLOCKS.items() if "#add-standby" in name))

    def active():
        return (ask(machines, "chain show web") or {}).get("state") == "active"

    wait_for(active, "the chain")
    [units] = [m.units for m in machines.values() if "leading" in m.units["ncp-controller"].log()]
    units["ncp-controller"].kill()
    units["etcd"].kill()
    wait_for(active, "the chain")
    assert "ttl=63" in machines["m1"].shell("ping -c 1 -w 10 10.0.0.3")
    assert machines["m2"].units["ncp-agent"].log().count("started instance") == 1
