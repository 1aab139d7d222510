"""`ncp demo`, `ncp lab`, `ncp doctor` and plain `mn`, run as docs/lab.md says."""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from click.testing import CliRunner

from ncp_ryu import Client
from ncp_ryu.cli import main
from ncp_ryu.lab import isolation, ovs
from ncp_ryu.lab.process import Daemon, run, wait_for
from tests.lab.tools import Terminal

pytestmark = pytest.mark.lab

ROOT = Path(__file__).parents[2]
NCP = [sys.executable, "-m", "ncp_ryu"]


def section(title):
    return (ROOT / "docs/lab.md").read_text().split(f"\n## {title}\n")[1].split("\n## ")[0]


def manual(title):
    """The shell commands, without sudo, and the Mininet commands of a section of the manual."""
    text = re.sub(r"\\\n +", "", section(title))
    shell = [
        shlex.split(line, comments=True)
        for line in re.findall(r"^\$ sudo (.*)", text, re.MULTILINE)
    ]
    return shell, re.findall(r"^mininet> (.*)", text, re.MULTILINE)


@pytest.fixture(autouse=True)
def nothing_is_left(tmp_path, monkeypatch):
    """Whatever the test starts, the machine is afterwards as it was."""
    for name in ("HOME", "TMPDIR"):
        monkeypatch.setenv(name, str(tmp_path))

    def state():
        return {
            "processes": [name for name in os.listdir("/proc") if name.isdigit()],
            "interfaces": run("ip", "-brief", "link"),
            "mounts": Path("/proc/self/mountinfo").read_text(),
            "files": {*Path("/run/netns").iterdir(), *Path("/run").iterdir(), *tmp_path.iterdir()}
            - {tmp_path / ".mininet_history"},
            "sysctls": Path("/proc/sys/kernel/pty/max").read_text(),
        }

    before = state()
    yield
    wait_for(lambda: set(state()["processes"]) <= set(before["processes"]), "processes to end")
    assert {**state(), "processes": None} == {**before, "processes": None}


def test_demo_shows_the_whole_job():
    done = subprocess.run([*NCP, "demo"], capture_output=True, text=True, stdin=subprocess.DEVNULL)
    assert done.returncode == 0, done.stderr
    assert "camera: active" in done.stdout
    assert "h1 > s1 > e1 > s1 > s5 > e5 > s5 > s7 > h7" in done.stdout
    assert "h1 > s1 > e1, and no further" in done.stdout
    assert "greedy: no_capacity" in done.stdout


def test_demo_fails_when_the_report_differs_from_the_wire(monkeypatch):
    create = Client.create

    def misreport(client, request):
        chain = create(client, request)
        if chain["name"] == "voice":
            chain["legs"][-1]["path"].insert(1, "s7")
        return chain

    monkeypatch.setattr(Client, "create", misreport)
    result = CliRunner().invoke(main, ["demo", "--json"])
    assert result.exit_code == 1
    report, _ = json.JSONDecoder().raw_decode(result.output[result.output.index("{") :])
    assert not report["ok"]
    assert [fault.split(":")[0] for fault in report["faults"]] == ["voice"]
    assert [packet["delivered"] for packet in report["packets"]] == [True, True, True, False, True]
    assert report["refusal"]["reason"] == "no_capacity"


@pytest.mark.parametrize("moment", ["Starting", r"4\. Packets"])
def test_ctrl_c_ends_the_demo(moment):
    with Terminal([*NCP, "demo"]) as terminal:
        terminal.expect(moment)
        wait_for(lambda: "ovs-vswitchd" in programs(), "the switches")
        terminal.press("\x03")
        assert terminal.process.wait(30) == 130
        assert "ovs-vswitchd" not in programs()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_ends_a_lab_with_running_functions(number):
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([*NCP, "lab", "ring,3"], text=True, **pipes) as process:
        address = next(line for line in process.stderr if "NCP_SOCKET" in line).split("=")[1]
        with Client(address.strip()) as client:  # as from another terminal
            functions = [{"type": "monitor", "cpu": 1}]
            ends = {"source": "10.0.0.1", "destination": "10.0.0.2"}
            client.create({"name": "left", "bandwidth": 1, "functions": functions, **ends})
        print("h1 ping h2", file=process.stdin, flush=True)
        next(line for line in process.stdout if "bytes from" in line)
        process.send_signal(number)
        assert process.wait(30) in (128 + number, -signal.SIGKILL)
        assert "Traceback" not in process.stderr.read()


def test_the_manuals_lab_with_commands_from_a_pipe():
    [command], lines = manual("ncp lab")
    done = subprocess.run(command, input="\n".join(lines), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "*** Results: 0% dropped (12/12 received)" in done.stdout
    assert "web: active" in done.stdout
    assert " 0% packet loss" in done.stdout
    assert "ttl=62" in done.stdout


def test_the_manuals_appliance():
    page = (ROOT / "docs/appliances.md").read_text()
    command = [*NCP, *re.search("`sudo ncp (lab .*?)`", page)[1].split()]
    lines = re.findall(r"^mininet> (.*)", page, re.MULTILINE)
    done = subprocess.run(command, input="\n".join(lines), capture_output=True, text=True)
    assert " 0% packet loss" in done.stdout, done.stderr
    assert re.search("ends with `(.*)`", page)[1] in done.stdout


def test_ctrl_c_at_the_prompt_interrupts_only_the_command():
    with Terminal([*NCP, "lab", "paper"]) as terminal:
        terminal.expect("mininet> ")
        terminal.press("h1 ping h3\n")
        terminal.expect("bytes from")
        terminal.press("\x03")
        terminal.expect("mininet> ")
        assert re.search(r"e4 +s4:2 +300", terminal.enter("sh ncp network"))
        assert "bits/sec" in terminal.enter("iperf")
        terminal.press("\x04")
        assert terminal.process.wait(30) == 0


def test_the_manuals_plain_mininet(monkeypatch):
    (controller_command, mn), lines = manual("Plain Mininet")
    folder = Path("/run/plain")
    for name in (*ovs.FOLDER_VARIABLES, "NCP_STATE_DIR"):
        monkeypatch.setenv(name, str(folder))
    with isolation.blank_machine():
        folder.mkdir()
        # Left to itself, mn raises the machine's sysctls, and after an error kills by name.
        tame = folder / "tame.py"
        tame.write_text("import mininet.net\nmininet.net.Mininet.inited = True\ncleanup = print\n")
        controller = Daemon("controller", controller_command, folder)
        with ovs.running(folder), Terminal([*mn, "--custom", str(tame)], cwd=ROOT) as terminal:
            controller.start()
            try:
                printed = terminal.expect("mininet> ")
                wait_for((folder / "ncp.sock").exists, "the controller")
                with Client() as client:
                    wait_for(lambda: len(client.network()["links"]) == 8, "the links")
                    for line in lines:
                        printed += terminal.enter(line)
                        if "ncp agent" in line:
                            wait_for(lambda: client.network()["hosts"], "the agent")
                terminal.press("exit\n")
                terminal.expect("completed in")
            finally:
                controller.stop()
    assert "*** Results: 0% dropped (12/12 received)" in printed
    assert "web: active" in printed
    assert "ttl=63" in printed


def test_the_manuals_python():
    script = section("Labs from Python").split("```python")[1].split("```")[0]
    path, loss = run(sys.executable, "-c", script).splitlines()
    assert f"# {path}" in script
    assert loss.startswith("0 packets lost")


def test_doctor_is_content_here():
    result = CliRunner().invoke(main, ["doctor", "--json"])
    assert (result.exit_code, json.loads(result.output)["ok"]) == (0, True)


def programs():
    names = []
    for file in Path("/proc").glob("[0-9]*/comm"):
        with suppress(OSError):
            names.append(file.read_text().strip())
    return names
