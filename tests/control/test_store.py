"""The stored format, a disk that is full, and the order of writes."""

import resource
import shutil
import signal
import sqlite3
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from ncp_ryu.control.base.loop import Loop
from ncp_ryu.control.store.records import CountersRecord
from ncp_ryu.control.store.store import Store
from ncp_ryu.errors import Refusal
from tests.fake import invariants
from tests.fake.layouts import request

FORMATS = {n: Path(__file__).with_name("fixtures") / f"format-{n}.db" for n in (1, 2)}
"""Each written once, by `fill` on the square. Never write one again: a new format gets a file."""
FORMAT_1, NEWEST = FORMATS[1], FORMATS[max(FORMATS)]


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
    h2, h1 = net.endpoints["h2"], net.endpoints["h1"]
    h2.emit(h2.packet(h1))
    net.run()
    net.agents["e3"].say_goodbye()
    net.run(1)
    net.kill_agent("e3")
    del net.agents["e3"]
    net.run(1)


def restart_on(net, fixture, *statements):
    net.kill()
    for path in net.store.parent.iterdir():
        path.unlink()
    shutil.copyfile(fixture, net.store)
    with closing(sqlite3.connect(net.store)) as db, db:
        for statement in statements:
            assert db.execute(statement).rowcount
    net.start()


def stored(path, query):
    with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as db:
        return db.execute(query).fetchall()


@pytest.mark.parametrize("version", FORMATS)
def test_a_store_of_each_format_takes_up_its_network_without_a_change(build, square, version):
    net = build(square, switches={name: {"groups": False} for name in square.switches})
    fill(net)
    before, changes = net.snapshot(), net.changes
    restart_on(net, FORMATS[version])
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
    assert net.call("chain.stats", {"name": "down"})["packets"] == (version > 1)
    assert stored(net.store, "PRAGMA user_version") == [(max(FORMATS),)]


@pytest.mark.parametrize("version", FORMATS)
def test_each_fixture_holds_every_kind_of_record(version):
    with closing(sqlite3.connect(f"{FORMATS[version].as_uri()}?immutable=1", uri=True)) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (version,)
        kinds = {kind for (kind,) in db.execute("SELECT kind FROM records")}
    assert kinds == {
        "chain",
        "switch",
        "host",
        "endpoint",
        *["counters", "station"] * (version - 1),
    }


def edit(kind, change, name=None):
    name = f"'{name}'" if name else f"(SELECT min(name) FROM records WHERE kind = '{kind}')"
    return f"UPDATE records SET {change} WHERE kind = '{kind}' AND name = {name}"


def put(path, value):
    return edit("chain", f"body = json_set(body, '$.{path}', json('{value}'))", "plain")


def states(net):
    return {chain["name"]: chain["state"] for chain in net.call("chain.list")}


WHOLE = {**dict.fromkeys(["plain", "nat", "ipv6", "symmetric"], "active"), "down": "down"}


@pytest.mark.parametrize(
    "harm",
    [
        put("request.functions[0].params", '{"no_longer_allowed": 1}'),
        put("request.algorithm", '"Not A Word"'),
        put("route.legs", "[]"),
        put("route.lane", "5"),
        edit("host", "kind = 'hose'"),
        edit("switch", "name = 'sx'"),
        edit("switch", "body = json_set(body, '$.speeds', json('{}'))"),
        edit("endpoint", "name = '10.0.0.x'"),
        edit("endpoint", "body = json_set(body, '$.mac', -1)"),
        edit("station", "name = 'x@9999'"),
        edit("counters", "body = '[]'"),
    ],
)
def test_what_no_request_may_say_today_or_can_be_found_again_costs_no_chain(net, harm):
    fill(net)
    restart_on(net, NEWEST, harm)
    net.run(7)
    assert states(net) == WHOLE
    invariants.check(net)


UNREADABLE = {
    "cut short": edit("chain", "body = substr(body, 1, 90)", "plain"),
    "no text": edit("chain", "body = CAST(x'fffe' AS TEXT)", "plain"),
    "another name": put("request.name", '"another"'),
    "unknown field": put("request.colour", "1"),
    "priority": put("request.priority", "99999"),
    "address": put("request.source", '"fd00::1"'),
    "ports": put("request.match.destination_port", '"90-70000"'),
    "protocol": put("request.match.protocol", '"pigeon"'),
    "bandwidth": put("request.bandwidth", "-1"),
    "nat": put("request.functions[0].type", '"nat"'),
}


@pytest.mark.parametrize("harm", UNREADABLE)
def test_an_unreadable_chain_is_kept_and_shown_and_lets_nothing_pass(net, harm):
    fill(net)
    restart_on(net, FORMAT_1, UNREADABLE[harm])
    query = "SELECT hex(body) FROM records WHERE name = 'plain'"
    before = stored(net.store, query)
    h1, h2, _ = net.endpoints.values()
    for _ in net.changing(7):
        trace = net.trace(h1, h1.packet(h2, protocol=6, destination_port=80))
        assert trace.functions or trace.outcome == "dropped"
    assert states(net) == {**WHOLE, "plain": "down"}
    assert "its stored record cannot be read" in net.call("chain.get", {"name": "plain"})["reason"]
    with pytest.raises(Refusal, match="update it"):
        net.call("chain.create", request("plain"))
    assert stored(net.store, query) == before


@pytest.mark.parametrize(("method", "left"), [("delete", {}), ("update", {"plain": "active"})])
def test_an_unreadable_chain_can_be_deleted_or_replaced(net, method, left):
    fill(net)
    restart_on(net, FORMAT_1, UNREADABLE["cut short"])
    net.run(2)
    wanted = request("plain", 1, 3, priority=1) if left else {"name": "plain"}
    net.call(f"chain.{method}", wanted)
    for restart in (False, True):
        if restart:
            net.kill()
            net.start()
        net.run(2)
        assert states(net) == {**{n: s for n, s in WHOLE.items() if n != "plain"}, **left}
        invariants.check(net)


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


class Slow:
    """A backend that takes two records at a time, and answers when it is told to."""

    def __init__(self):
        self.loop, self.written, self.asked = Loop(), [], None
        self.store = Store(self.loop, self)

    def read(self):
        return {}

    def fits(self, count, size):
        return count <= 2

    def commit(self, bodies, done):
        assert not self.asked
        self.asked = [name for _, name in bodies], done

    def answer(self, refusal=None, at=0):
        self.loop.run(at)
        (names, done), self.asked = self.asked, None
        self.written += [] if refusal else [names]
        done(refusal)

    def note(self, names):
        for name in names:
            self.store.note(CountersRecord, name, CountersRecord(1, {}, []), delay=0)

    def write(self, name):
        return self.store.write(CountersRecord, name, None)


def test_the_backend_gets_changes_in_order_and_merged_only_within_a_batch():
    slow = Slow()
    slow.note("aabca")
    written = slow.write("d")
    while not written.done:
        slow.answer()
    assert slow.written == [["a", "b"], ["c", "a"], ["d"]]


def test_no_write_overtakes_a_note_that_was_refused():
    slow = Slow()
    slow.note("a")
    writes = [slow.write(name) for name in "bcd"]
    slow.answer(Refusal("busy", "full"))
    assert [str(write.error) for write in writes] == ["full"] * 3
    assert not slow.asked
    slow.answer(at=5)
    assert slow.written == [["a"]]
