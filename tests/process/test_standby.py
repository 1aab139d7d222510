"""Real controllers on a real etcd of three members. tests/lab has them with real switches."""

import signal
from contextlib import suppress
from pathlib import Path

from ncp_ryu import NcpError
from ncp_ryu.control.store import sqlite
from ncp_ryu.errors import Refusal
from ncp_ryu.lab.process import wait_for
from tests.fake.layouts import request
from tests.process.conftest import free_port, private_etcd
from tests.process.edge import MASTER, SLAVE, Edge
from tests.process.test_etcd import ncp_copy
from tests.web.conftest import fetch

FROM_ELSEWHERE = 1 << 60
"""A generation that a switch remembers from another controller, far ahead of the clock."""


def call(manager, method, params=None):
    with manager.client() as client:
        return client.call(method, params or {})


def refusal(manager, method="chain.list", params=None):
    """The message, if it answers `standby`."""
    try:
        call(manager, method, params)
    except Refusal as error:
        return str(error) if error.reason == "standby" else ""
    except NcpError:
        assert manager.process.poll() is None, manager.log
    return ""


def generation(manager):
    with suppress(NcpError):
        return call(manager, "leader.get")["generation"]


def take_over(edge, manager):
    """Wait until it leads with all chains active, and give its generation."""
    joined = None

    def serves():
        nonlocal joined
        with suppress(NcpError):
            if (now := generation(manager)) and now != joined:
                edge.join(manager)
                joined = now
            active = all(chain["state"] == "active" for chain in call(manager, "chain.list"))
            return active and call(manager, "network.get")["hosts"] and joined

    return wait_for(serves, "a takeover", 60)


def health(manager):
    return fetch(int(manager.environment["NCP_HTTP"].split(":")[1]), "GET", "/healthz")


def test_a_site_goes_from_leader_to_leader_and_no_rule_is_sent_again(start, folder):
    def on_etcd(name):
        http = f"127.0.0.1:{free_port()}"
        return start(state=folder / name, NCP_STORE=etcd.store(), NCP_HTTP=http)

    with private_etcd(folder, 3) as etcd:
        edge, first = Edge(FROM_ELSEWHERE), on_etcd("first")
        wait_for(lambda: edge.connect(first), "the first to listen")
        generations = [take_over(edge, first)]
        second = on_etcd("second")
        chain = call(first, "chain.create", request())
        wait_for(lambda: edge.connect(second), "the second to listen")
        wait_for(lambda: first.address in refusal(second), "the second to name the leader")
        wait_for(lambda: edge.roles == {first.port: MASTER, second.port: SLAVE}, "the roles")
        assert refusal(second, "agent.hello") and refusal(second, "events.subscribe")
        assert health(first) == (200, {"status": "ok", "role": "leader", "quorum": True})
        assert health(second) == (200, {"status": "ok", "role": "standby", "quorum": True})
        changes, calls = edge.switch.changes, edge.agent.calls["instance.start"]

        first.process.send_signal(signal.SIGSTOP)
        generations.append(take_over(edge, second))
        first.process.send_signal(signal.SIGCONT)
        assert refusal(first, "chain.delete", {"name": "web"})
        wait_for(lambda: second.address in refusal(first), "the first to stand by")
        assert edge.roles == {first.port: SLAVE, second.port: MASTER}

        second.process.terminate()
        generations.append(take_over(edge, first))
        assert second.failure()[0] == 0
        assert second.log.splitlines()[-1].endswith("is over")  # it did not just exit

        for member in etcd.members[:2]:
            member.kill()
        assert "no quorum" in refusal(first, "chain.create", request("late", 2, 1))
        assert health(first) == (200, {"status": "ok", "role": "standby", "quorum": False})
        etcd.members[0].start()
        generations.append(take_over(edge, first))

        assert call(first, "chain.list") == [chain]
        assert generations == sorted(set(generations))
        assert (edge.switch.changes, edge.agent.calls["instance.start"]) == (changes, calls)
        assert "Traceback" not in first.log

        assert "stop all of that site's" in ncp_copy(etcd.store(), etcd.store() + "/").output
        assert ncp_copy(etcd.store(), folder / "back").exit_code == 0
        assert ("chain", "web") in sqlite.load(folder / "back" / "ncp.db")[1]
        (candidate,) = children(first)
        first.process.kill()
        wait_for(lambda: is_gone(candidate), "the candidate to follow its controller")


def children(manager):
    files = Path("/proc").glob("[0-9]*/stat")
    return [file for file in files if stat(file)[1:2] == [str(manager.process.pid)]]


def is_gone(file):
    return stat(file)[:1] in ([], ["Z"])


def stat(file):
    with suppress(OSError):
        return file.read_text(errors="replace").rpartition(")")[2].split()
    return []
