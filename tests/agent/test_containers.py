"""Functions from an image, under a real agent and podman, with a store of their own."""

import json
import os
import shutil
import signal
import tempfile
from pathlib import Path

import pytest

from ncp_ryu.errors import Refusal
from ncp_ryu.lab.isolation import blank_machine
from tests.agent.bench import listing, lossless, run, spec, until
from tests.agent.groups import cores_used, kill_agent, made, quota
from tests.agent.test_programs import is_gone, log

pytestmark = pytest.mark.lab
EXAMPLE = Path(__file__).parents[2] / "scripts/functions/container"
IMAGE = "ncp-bridge"


@pytest.fixture(scope="module", autouse=True)
def store():
    if not os.environ.get("CI") and not (shutil.which("podman") and shutil.which("busybox")):
        pytest.skip("needs podman and busybox-static")
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        settings = Path(folder, "storage.conf")
        settings.write_text(
            f'[storage]\ndriver="vfs"\ngraphroot="{folder}/images"\nrunroot="{folder}/run"\n'
        )
        patch.setenv("CONTAINERS_STORAGE_CONF", str(settings))
        run(EXAMPLE / "build")
        yield


def boot(bench, *flags, **entries):
    (bench.folder / "catalogue.json").write_text(json.dumps(entries))
    return bench.boot("--catalogue", bench.folder / "catalogue.json", *flags)


def shell(script, **fields):
    return {"image": IMAGE, "command": ["sh", "-c", script], **fields}


def containers():
    return run("podman", "ps", "--all", "--quiet").split()


def first_process(bench):
    return int(Path("/run/ncp-ryu", bench.namespace(), "pid").read_text())


def test_the_example_is_restarted_and_outlives_its_agent(cold, home):
    flags = ("--catalogue", EXAMPLE / "catalogue.yaml")
    assert "boxed-bridge" in cold.boot(*flags)["types"], cold.stderr()
    (wanted,) = cold.chain(("boxed-bridge", {}))
    assert cold.passes(*cold.pair())
    assert log(cold) == "ready: bridging for web\n"

    # It is shut at once, however long the runtime takes to notice.
    first = first_process(cold)
    monitor = int(Path(f"/proc/{first}/stat").read_text().split()[3])
    os.kill(monitor, signal.SIGSTOP)
    os.kill(first, signal.SIGKILL)
    until(lambda: not cold.passes(*cold.pair()))
    assert cold.controller.inbox.empty()
    os.kill(monitor, signal.SIGCONT)
    assert cold.event()["message"] == "localhost/ncp-bridge exited with status 137"
    assert cold.event()["state"] == "running"
    second = first_process(cold)
    with lossless(*cold.pair()):
        kill_agent(cold, home)
        assert cold.boot(*flags)["instances"] == [listing(wanted)]
    assert (first_process(cold), len(containers())) == (second, 1)

    with blank_machine():  # podman does not take a lab's /run for a reboot
        run("podman", "image", "inspect", IMAGE)
    assert run("podman", "ps", "--quiet").split() == containers()

    cold.controller.call("instance.stop", {"id": 1})
    assert is_gone(second)
    assert containers() == made(cold, home) == []


def test_a_silent_container_gets_its_params_and_its_share(cold, home):
    script = 'cat "$NCP_PARAMS_FILE"; echo; env; echo "$0"; while :; do :; done'
    entry = shell(script)
    entry["command"].append("--rm; $(id)")
    boot(cold, "--capacity", "8", "--cores", "1", mine=entry)
    wanted = {**spec(1, "mine", {"text": "'; $(reboot)\n"}), "cpu": 2}
    cold.controller.call("instance.start", wanted)
    cold.steer(1, 1)
    assert cold.passes(*cold.pair())
    until(lambda: log(cold).endswith("\n--rm; $(id)\n"))
    assert json.loads(log(cold).splitlines()[0]) == wanted["params"]
    assert "NCP_IN=in0 in1" in log(cold)
    assert "NCP_SOCKET" not in log(cold)
    assert quota(cold, home) == 0.25
    assert 0.1 < cores_used(cold) < 0.3

    # With no agent, the container ends with its namespace. The next agent clears the rest.
    first = first_process(cold)
    kill_agent(cold, home)
    run("ip", "netns", "delete", cold.namespace())
    until(lambda: is_gone(first))
    assert cold.boot()["instances"] == []
    assert containers() == made(cold, home) == []


def test_what_cannot_run_is_not_offered_or_leaves_nothing(cold, home):
    hello = boot(
        cold,
        absent={"image": "localhost/absent:1"},
        mute=shell("echo thinking; sleep 600", ready="ready", timeout=0.3),
        greedy=shell("dd if=/dev/zero of=/dev/null bs=64M count=1", ready="ready", memory="32M"),
    )
    assert hello["types"][5:] == ["mute", "greedy"]
    assert "not offering absent: the image localhost/absent:1 is not in" in cold.stderr()
    for kind, cause in (("mute", "did not print 'ready' within"), ("greedy", "status 137")):
        with pytest.raises(Refusal, match=cause):
            cold.chain((kind, {}))
    assert containers() == made(cold, home) == cold.leftovers() == []


def test_a_host_without_podman_says_so(cold):
    for tool in ("ip", "nft", "mount"):
        (cold.folder / tool).symlink_to(shutil.which(tool))
    cold.launch("--catalogue", EXAMPLE / "catalogue.yaml", PATH=str(cold.folder))
    assert "boxed-bridge" not in cold.accept().welcome()["types"]
    assert "not offering boxed-bridge: podman is not installed" in cold.stderr()
