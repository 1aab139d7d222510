"""The stored format, and a disk that is full."""

import resource
import shutil
import signal
import sqlite3
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from ncp_ryu.errors import Refusal
from tests.fake import invariants
from tests.fake.layouts import request

FORMAT_1 = Path(__file__).with_name("fixtures") / "format-1.db"
"""Written once, by `fill` on the square. Never write it again: a new format gets a new file."""


def fill(net):
    nat = [{"type": "nat", "cpu": 0.5, "params": {"address": "10.0.1.1"}}]
    firewall = {"type": "firewall", "cpu": 0.1, "bandwidth": 5, "params": {"default": "accept"}}
    net.add_host("e3", "s3", 20)
    net.run(1)
    for wanted in (
        request("plain", match={"protocol": "tcp", "destination_port": "80-90"}, cpus=[1, 2]),
        request("nat", 1, 3, functions=nat),
        request("ipv6", 2, 3, version=6, functions=[firewall], priority=3, max_delay=50),
        request("symmetric", 3, 2, symmetric=True, on_failure="bypass"),
        request("down", 2, 1, cpus=[15]),
    ):
        net.call("chain.create", wanted)
    net.agents["e3"].say_goodbye()
    net.run(1)
    net.kill_agent("e3")
    del net.agents["e3"]
    net.run(1)


def test_a_store_of_format_1_takes_up_its_network_without_a_change(net):
    fill(net)
    before, changes = net.snapshot(), net.changes
    net.kill()
    for path in net.store.parent.iterdir():
        path.unlink()
    shutil.copyfile(FORMAT_1, net.store)
    net.start()
    net.run(6)
    assert {chain["name"]: chain["state"] for chain in invariants.check(net)} == {
        **dict.fromkeys(["plain", "nat", "ipv6", "symmetric"], "active"),
        "down": "down",
    }
    after = net.snapshot()
    for chain in (*before["chains"], *after["chains"]):
        chain.pop("reason", None)  # its wording is no part of the format
    assert after == before
    assert net.changes == changes


def test_the_fixture_holds_every_kind_of_record():
    with closing(sqlite3.connect(f"{FORMAT_1.as_uri()}?immutable=1", uri=True)) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (1,)
        kinds = {kind for (kind,) in db.execute("SELECT kind FROM records")}
    assert kinds == {"chain", "switch", "host", "endpoint"}


@contextmanager
def no_room():
    """The kernel refuses to write to any file."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize(
    ("method", "params"),
    [
        ("chain.create", request("other", 3, 2)),
        ("chain.update", request(cpus=[2, 5])),
        ("chain.delete", {"name": "web"}),
    ],
)
def test_a_full_disk_refuses_and_changes_nothing(net, method, params):
    net.call("chain.create", request())
    before = net.snapshot()
    with no_room(), pytest.raises(Refusal, match="cannot write to") as caught:
        net.call(method, params)
    assert caught.value.reason == "busy"
    assert net.snapshot() == before
    net.kill()
    net.start()
    net.run(1)
    assert net.snapshot() == before
    net.call(method, params)
    invariants.check(net)


@pytest.mark.parametrize("room_in_time", [True, False])
def test_repairs_go_on_while_the_disk_is_full(net, room_in_time):
    host = net.call("chain.create", request())["functions"][0]["host"]
    with no_room():
        net.cut(*net.between(host))
        net.run(1)
    (mended,) = invariants.check(net)
    assert mended["state"] == "active"
    net.run(5 * room_in_time)
    changes = net.changes
    net.kill()
    net.start()
    for _ in net.changing(2):
        invariants.check_no_slip(net, request())
    assert invariants.check(net) == [mended]
    assert net.changes == changes or not room_in_time
