"""What a lab needs from this machine, and what the kernel offers."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
from functools import cache
from importlib.util import find_spec
from typing import NamedTuple

from ncp_ryu.errors import NcpError
from ncp_ryu.lab.isolation import search_path

_PROGRAMS = {
    "mininet": ("mnexec",),
    "openvswitch-switch": ("ovs-vswitchd", "ovsdb-server", "ovs-vsctl", "ovs-ofctl"),
    "nftables": ("nft",),
    "iptables": ("iptables",),
    "iproute2": ("ip", "tc"),
    "net-tools": ("ifconfig",),
    "ethtool": ("ethtool",),
    "iputils-ping": ("ping",),
    "util-linux": ("unshare",),
}
"""Debian's packages, and the programs that we run from each."""

_VETH = "ip link add name one type veth peer name two"
_KERNEL = {
    "veth": _VETH,
    "macvlan": f"{_VETH} && ip link add name three link one type macvlan",
    "nf_tables": "nft add table inet probe",
}
"""Kernel modules, and a command that works only with each."""


class Check(NamedTuple):
    name: str
    ok: bool
    problem: str
    fix: str
    required: bool = True


def needs() -> list[Check]:
    """Everything without which no lab runs. The kernel is tried only once the rest is there."""
    checks = [
        Check("Linux", sys.platform == "linux", "labs need Linux", "use a Linux virtual machine"),
        Check("root", os.geteuid() == 0, "labs need root", f"sudo {sys.executable} -m ncp_ryu ..."),
        Check(
            "Mininet for Python",
            find_spec("mininet") is not None,
            "this Python cannot import mininet",
            f"{sys.executable} -m pip install mininet",
        ),
    ]
    for package, programs in _PROGRAMS.items():
        absent = [name for name in programs if not shutil.which(name, path=search_path())]
        problem = f"cannot find {', '.join(absent)}"
        checks.append(Check(package, not absent, problem, f"sudo apt-get install {package}"))
    if all(check.ok for check in checks):
        problem = "root may not make namespaces here"
        fix = "start the container with --privileged"
        checks.append(Check("namespaces", _works("true"), problem, fix))
    if all(check.ok for check in checks):
        checks += [
            Check(module, _works(probe), f"the kernel lacks {module}", f"sudo modprobe {module}")
            for module, probe in _KERNEL.items()
        ]
    return checks


def comforts() -> list[Check]:
    """What a lab uses if the kernel has it."""
    found = (
        ("openvswitch", has_kernel_datapath(), "switches use the slower userspace datapath"),
        ("sch_htb", has_qdisc("htb"), "links cannot be shaped to their bandwidth"),
        ("sch_netem", has_qdisc("netem"), "link delay is accounted for but not emulated"),
    )
    return [
        Check(module, ok, problem, f"sudo modprobe {module}", required=False)
        for module, ok, problem in found
    ]


def require() -> None:
    """Raise an error that names all that is missing, and the commands that mend it."""
    if missing := [f"{check.problem} ({check.fix})" for check in needs() if not check.ok]:
        raise NcpError("this machine cannot run a lab: " + "; ".join(missing))


def has_kernel_datapath() -> bool:
    return os.path.isdir("/sys/module/openvswitch") or _works("modprobe openvswitch")


def has_qdisc(name: str) -> bool:
    return _works(f"tc qdisc add dev lo root {name}")


def has_vlan_interfaces() -> bool:
    return _works(f"{_VETH} && ip link add name three link one type vlan id 2")


@cache
def _works(script: str) -> bool:
    """Whether one of the fixed commands above succeeds, in namespaces that end with it."""
    command = ["unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "sh", "-c", script]
    try:
        done = subprocess.run(command, capture_output=True, env={"PATH": search_path()})
    except OSError:
        return False
    return done.returncode == 0
