"""A store that cannot be read is a clear error, and is left exactly as it is."""

import shutil
import sqlite3
from contextlib import closing

import pytest

from ncp_ryu.control.base.loop import Loop
from ncp_ryu.control.controller import Controller
from ncp_ryu.errors import NcpError
from ncp_ryu.model.config import Config
from tests.control.test_store import FORMAT_1


def sql(*statements):
    def harm(path):
        with closing(sqlite3.connect(path)) as db, db:
            for statement in statements:
                assert db.execute(statement).rowcount

    return harm


def edit(kind, change):
    first = f"SELECT min(name) FROM records WHERE kind = '{kind}' AND name != 'down'"
    return sql(f"UPDATE records SET {change} WHERE kind = '{kind}' AND name = ({first})")


DAMAGE = {
    "garbage": (lambda path: path.write_bytes(b"no database " * 500), "is damaged"),
    "truncated": (lambda path: path.write_bytes(path.read_bytes()[:9000]), "is damaged"),
    "foreign": (sql("PRAGMA application_id = 7"), "not written by ncp-ryu"),
    "bad record": (edit("chain", "body = '{\"number\": 1'"), "the record of chain 'ipv6'"),
    "newer": (sql("PRAGMA user_version = 2"), "format 2, from a newer release"),
}
SUBTLE = {
    "empty": lambda path: path.write_bytes(b""),
    "no table": sql("DROP TABLE records"),
    "kind": edit("host", "kind = 'hose'"),
    "switch name": edit("switch", "name = 'sx'"),
    "endpoint name": edit("endpoint", "name = '10.0.0.x'"),
    "chain name": edit("chain", "name = 'another'"),
    "peer on no port": edit("switch", "body = json_set(body, '$.speeds', json('{}'))"),
    "legs": edit("chain", "body = json_set(body, '$.route.legs', json('[]'))"),
    "hosts": edit("chain", "body = json_set(body, '$.route.hosts', json('[]'))"),
    "lane": edit("chain", "body = json_set(body, '$.route.lane', 5)"),
    "mac": edit("endpoint", "body = json_set(body, '$.mac', -1)"),
}


@pytest.fixture
def store(folder):
    return shutil.copyfile(FORMAT_1, folder / "ncp.db")


def test_the_chains_of_a_sound_store_are_there_before_any_switch(start, store):
    with start().ready().client() as client:
        states = [chain["state"] for chain in client.chains()]
    assert sorted(states) == ["down", *["pending"] * 4]


@pytest.mark.parametrize("damage", DAMAGE)
def test_the_controller_says_what_is_wrong_and_exits(start, store, damage):
    harm, words = DAMAGE[damage]
    harm(store)
    before = store.read_bytes()
    status, said = start().failure()
    assert status == 1
    assert f"the store {store}" in said
    assert words in said
    assert store.read_bytes() == before


@pytest.mark.parametrize("damage", SUBTLE)
def test_records_that_make_no_sense_are_damage_too(store, damage):
    SUBTLE[damage](store)
    before = store.read_bytes()
    with closing(Loop()) as loop, pytest.raises(NcpError, match=f"the store {store}"):
        Controller(loop, Config(), store, offload=None)
    assert store.read_bytes() == before
