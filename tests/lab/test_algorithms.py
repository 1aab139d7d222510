"""Every kind of algorithm in the live controller."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from ncp_ryu import Refusal
from ncp_ryu.lab.lab import Lab
from ncp_ryu.lab.process import wait_for
from tests.lab.tools import assert_steered, holdings, request
from tests.placement.test_plugins import SPREAD

pytestmark = [pytest.mark.lab, pytest.mark.usefixtures("endpoints_known")]

PLUGINS = {
    "spread": SPREAD + "\nprint('chatter')\n",
    "raises": "def place(network, demand):\n    return network.nothing\n",
    "crashes": "import os\ndef place(network, demand):\n    os._exit(3)\n",
    "spins": (
        "import pathlib, os\n"
        "def place(network, demand):\n"
        "    pathlib.Path('/run/spinning').write_text(str(os.getpid()))\n"
        "    while True: pass\n"
    ),
}


@pytest.fixture(scope="module")
def shared_lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plugins")
    for name, code in PLUGINS.items():
        (folder / f"{name}.py").write_text(code)
    with Lab("ring,4", environment={"NCP_PLUGINS": ":".join(map(str, folder.iterdir()))}) as lab:
        yield lab


@pytest.mark.parametrize("algorithm", ["joint", "ga", "exact", "spread"])
def test_packets_follow_its_placement(lab, client, algorithm):
    chain = client.create(request("web", "h1", "h3", 5, 5, 3, algorithm=algorithm))
    assert (chain["algorithm"], chain.get("optimal")) == (algorithm, algorithm == "exact" or None)
    assert_steered(lab, chain, "h1", "h3")


@pytest.mark.parametrize(("algorithm", "words"), [("raises", "line 2"), ("crashes", "crashed")])
def test_a_faulty_plug_in_changes_nothing(lab, client, algorithm, words):
    before = holdings(lab)
    with pytest.raises(Refusal, match=words):
        client.create(request("web", "h1", "h3", 1, algorithm=algorithm))
    assert holdings(lab) == before
    assert client.create(request("web", "h1", "h3", 1, algorithm="spread"))["state"] == "active"


def test_the_controller_works_on_while_a_plug_in_spins(lab, client):
    with ThreadPoolExecutor(1) as pool, lab.client() as other:
        stuck = pool.submit(other.create, request("stuck", "h2", "h4", 1, algorithm="spins"))
        wait_for(lambda: os.path.exists("/run/spinning"), "the plug-in to start")
        assert_steered(lab, client.create(request("web", "h1", "h3", 1)), "h1", "h3")
        os.kill(int(Path("/run/spinning").read_text()), signal.SIGALRM)  # its deadline, early
        with pytest.raises(Refusal, match="did not decide in 30 s"):
            stuck.result()
