"""What podman is asked, to run an image of its local store as a catalogue program."""

from __future__ import annotations

import json
import re
import shutil
from collections.abc import Iterable
from pathlib import Path

from ncp_ryu.agent.catalogue import Entry
from ncp_ryu.agent.cgroups import ROOT, Group
from ncp_ryu.agent.system import Command
from ncp_ryu.errors import NcpError


def require(entry: Entry, group: Group) -> None:
    """Raise NcpError with the cause if this host cannot run the entry's image."""
    for tool in ("podman",) if group.unified else ("podman", "runc"):
        if not shutil.which(tool) and not shutil.which(tool, path="/usr/sbin:/sbin"):
            raise NcpError(f"{tool} is not installed; run `sudo apt install podman runc`")
    try:
        found = Command((*_podman(group), "image", "inspect", "--", entry.image)).run()
    except NcpError as error:
        cause = f"the image {entry.image} is not in root's podman store, and is never pulled"
        raise NcpError(f"{cause} ({error})") from None
    config = json.loads(found)[0].get("Config") or {}
    if not (entry.command or config.get("Entrypoint") or config.get("Cmd")):
        raise NcpError(f"the image {entry.image} names no program; give the entry a `command`")


def job(entry: Entry, group: Group, params: Path, variables: Iterable[str]) -> dict[str, object]:
    """How a keeper runs the container in its own network namespace, and clears it away."""
    folder = params.parent
    name, pidfile = re.sub(r"[^\w.-]", "_", folder.name), folder / "pid"
    # Only the container joins the group, so podman's own work takes nothing from its share.
    # In version 1, runc looks for a relative parent beneath its own group in each hierarchy.
    parent = Path("/", Path(group.folders[""]).relative_to(ROOT)) if group.unified else folder.name
    run = [
        *("run", "--pull=never", f"--name={name}", "--replace", f"--pidfile={pidfile}"),
        *("--network=host", "--cap-add=NET_ADMIN,NET_RAW", "--http-proxy=false"),
        *("--cgroups=no-conmon", f"--cgroup-parent={parent}", "--pids-limit=0"),
        *("--log-driver=none", "--stop-timeout=0", "--no-healthcheck", "--sdnotify=ignore"),
        f"--volume={params}:{params}:ro,z",
        *(f"--env={variable}" for variable in variables),
    ]
    return {
        "command": [*_podman(group), *run, "--", entry.image, *entry.command],
        "clear": [*_podman(group), "rm", "--force", "--ignore", "--volumes", name],
        "pidfile": str(pidfile),
        "title": entry.image,
        "join": [],
    }


def _podman(group: Group) -> list[str]:
    return ["podman", "--cgroup-manager=cgroupfs", *([] if group.unified else ["--runtime=runc"])]
