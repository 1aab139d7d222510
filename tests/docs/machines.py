"""Namespaces that stand in for separate machines, each with its own files and Open vSwitch."""

import re
import shlex
import signal
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ncp_ryu.lab import isolation, machine, ovs
from ncp_ryu.lab.process import Daemon, run, wait_for

HOME = Path("/run/machines")
_DATAPATH = "datapath_type=system" if machine.has_kernel_datapath() else "datapath_type=netdev"

# The machines share one set of users and have no ssh or systemd. `Machine.shell` does the work of
# systemctl, which is always the last command of a block.
_STAND_INS = f"""
useradd() {{ :; }}
chown() {{ test -e "$2"; }}
scp() {{ for file in "${{@:1:$#-1}}"; do cp -p "{HOME}/m${{file#192.0.2.}}" "${{@: -1}}"; done; }}
systemctl() {{ echo "systemctl $*"; }}
"""


class Machine:
    def __init__(self, number, undo):
        self.name = f"m{number}"
        self.folder = HOME / f"{self.name}:"  # so that HOST:/PATH names its files
        self.units = {}
        self._undo = undo
        self._own = {"N": str(number), **dict.fromkeys(ovs.FOLDER_VARIABLES, str(self.folder))}
        for folder in ("etc/systemd/system", "etc/sysctl.d", "etc/default"):
            (self.folder / folder).mkdir(parents=True)
        run("ip", "netns", "add", self.name)
        self._inside = ["nsenter", f"--net=/run/netns/{self.name}", "env"]

    def boot(self):
        """Start Open vSwitch, and put the management address on the card `lan`."""
        self.shell("ip link set lo up; ovsdb-tool create")
        self._daemon("ovsdb-server", ["ovsdb-server", f"--remote=punix:{self.folder}/db.sock"])
        wait_for((self.folder / "db.sock").exists, "the database")
        self.shell("ovs-vsctl --retry --no-wait init")
        self._daemon("ovs-vswitchd", ["ovs-vswitchd", "--pidfile"])
        if machine.has_kernel_datapath():
            self.shell("ip link set lan name eth0")
        else:  # this datapath ends tunnels only on a bridge
            self.shell("ovs-vsctl add-br eth0 -- add-port eth0 lan -- set bridge eth0 " + _DATAPATH)
            self.shell("ip link set lan up arp off")
        self.shell("ip address add 192.0.2.$N/24 dev eth0; ip link set eth0 up")

    def shell(self, script):
        """Run a script, with this machine's /etc and /var/lib. MTU stays set for the next one."""
        script = self._local(script).replace("set bridge br0", f"set bridge br0 {_DATAPATH}")
        script = _STAND_INS + re.sub(r"(?<=:)" + re.escape(str(self.folder)), "", script)
        command = self._command(["bash", "-e", "-o", "pipefail", "-c", script])
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
        assert done.returncode == 0, f"{self.name}: {script}\n{done.stdout}{done.stderr}"
        self._own.update(re.findall(r"(?m)^(MTU)=(\d+)$", script))
        for verb, unit in re.findall(r"(?m)^systemctl (.*) (\S+)$", done.stdout):
            if unit == "etcd":  # Debian's unit only reads this file
                settings = (self.folder / "etc/default/etcd").read_text().split()
                self.units[unit] = self._daemon(unit, [*settings, "etcd"])
            elif verb == "stop":
                self.units[unit].stop()
            else:
                self._start(unit, restart=verb == "restart")
        return done.stdout

    def _start(self, name, restart):
        """Do with a unit what systemd would, apart from its user and its protections."""
        text = self._local((self.folder / f"etc/systemd/system/{name}.service").read_text())
        unit = dict(re.findall(r"(?m)^(\w+)=(.*)", text))
        if restart:
            self.units[name].signal(signal.Signals[unit.get("RestartKillSignal", "SIGTERM")])
            wait_for(lambda: not self.units[name].pid, f"{name} to end")
        lines = f"{unit.get('Environment', '')}\n{Path(unit['EnvironmentFile']).read_text()}"
        settings = dict(word.split("=", 1) for word in shlex.split(lines))
        line = re.sub(r"\$(\w+)", lambda found: settings[found[1]], unit["ExecStart"])
        words = [f"{key}={value}" for key, value in settings.items()]
        self.units[name] = self._daemon(name, [*words, *shlex.split(line)])

    def _local(self, text):
        return re.sub(r"(?=/etc/|/var/lib/)", str(self.folder), text)

    def _command(self, words):
        return [*self._inside, *(f"{key}={value}" for key, value in self._own.items()), *words]

    def _daemon(self, name, words):
        daemon = Daemon(name, self._command(words), self.folder)
        daemon.start()
        self._undo.callback(daemon.stop if name == "ncp-agent" else daemon.kill)
        return daemon


@contextmanager
def three_machines():
    """m1 to m3 by name. Each has `eth0` on one LAN, and `eth1` and `eth2` cabled to the others."""
    with isolation.blank_machine(), ExitStack() as undo:
        machines = {each.name: each for each in (Machine(n, undo) for n in (1, 2, 3))}
        run("ip", "link", "add", "name", "lan", "up", "type", "bridge")
        for name, following in zip(machines, ("m2", "m3", "m1")):
            for link in (
                f"name {name} up master lan type veth peer name lan netns {name}",
                f"name eth1 netns {name} type veth peer name eth2 netns {following}",
            ):
                run("ip", "link", "add", *link.split())
        try:
            for each in machines.values():
                each.boot()
            yield machines
        finally:
            for log in sorted(HOME.glob("*/*.log")):  # pytest shows them if the test fails
                print(f"--- {log}", *log.read_text().splitlines()[-25:], sep="\n")
