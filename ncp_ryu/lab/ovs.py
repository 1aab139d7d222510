"""A private Open vSwitch, and what its switches hold."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path

from ncp_ryu.lab.process import Daemon, run, wait_for

FOLDER_VARIABLES = ("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR")


@contextmanager
def running(folder: Path) -> Iterator[Daemon]:
    """Run the database and ovs-vswitchd, which is yielded. FOLDER_VARIABLES must name `folder`."""
    database = str(folder / "conf.db")
    run("ovsdb-tool", "create", database)
    server = Daemon(
        "ovsdb-server", ["ovsdb-server", database, f"--remote=punix:{folder}/db.sock"], folder
    )
    switches = Daemon("ovs-vswitchd", ["ovs-vswitchd", "--pidfile", "-vsyslog:off"], folder)
    with ExitStack() as undo:
        undo.callback(server.kill)
        server.start("-vsyslog:off")

        def listening() -> bool:
            server.check()
            return (folder / "db.sock").exists()

        wait_for(listening, "ovsdb-server", progress=server.size)
        run("ovs-vsctl", "--retry", "--timeout=30", "--no-wait", "init")
        undo.callback(switches.kill)
        switches.start()
        yield switches


def controllers(switch: str) -> list[str]:
    """The rows of the database that tell a switch whom to call."""
    return run("ovs-vsctl", "--bare", "--columns=controller", "list", "Bridge", switch).split()


def call_every_second(switches: Iterable[str]) -> None:
    """Limit their back-off. Some versions heed that only if it changes while they are connected."""
    rows = [row for switch in switches for row in controllers(switch)]
    for backoff in (1001, 1000):
        commands = [("--", "set", "Controller", row, f"max_backoff={backoff}") for row in rows]
        run("ovs-vsctl", *chain.from_iterable(commands))


def ofctl(*arguments: object) -> str:
    return run("ovs-ofctl", "--protocols=OpenFlow13", *arguments)


def flows(switch: str) -> list[str]:
    """A switch's rules without their counters, sorted, so that two dumps can be compared."""
    return sorted(map(str.strip, ofctl("--no-stats", "dump-flows", switch).splitlines()))


def meters(switch: str) -> list[str]:
    entries = ofctl("dump-meters", switch).split("meter=")[1:]
    return sorted("meter=" + " ".join(entry.split("OFPST")[0].split()) for entry in entries)


def groups(switch: str) -> list[str]:
    lines = map(str.strip, ofctl("dump-groups", switch).splitlines())
    return sorted(line for line in lines if line.startswith("group_id="))
