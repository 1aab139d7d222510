"""A store that cannot be read is a clear error, and is left exactly as it is."""

import shutil
import sqlite3
from contextlib import closing

import pytest

from ncp_ryu.cli.output import chain_text
from tests.control.test_store import FORMAT_1


def sql(*statements):
    def harm(path):
        with closing(sqlite3.connect(path)) as db, db:
            for statement in statements:
                assert db.execute(statement).rowcount

    return harm


DAMAGE = {
    "garbage": (lambda path: path.write_bytes(b"no database " * 500), "is damaged"),
    "truncated": (lambda path: path.write_bytes(path.read_bytes()[:9000]), "is damaged"),
    "foreign": (sql("PRAGMA application_id = 7"), "not written by ncp-ryu"),
    "empty": (lambda path: path.write_bytes(b""), "not written by ncp-ryu"),
    "no table": (sql("DROP TABLE records"), "no such table"),
    "newer": (sql("PRAGMA user_version = 99"), "format 99, from a newer release"),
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


def test_one_unreadable_chain_is_listed_with_the_others(start, store):
    sql("UPDATE records SET body = '{' WHERE name = 'ipv6'")(store)
    with start().ready().client() as client:
        chains = {chain["name"]: chain for chain in client.chains()}
    assert len(chains) == 5
    assert "its stored record cannot be read" in chain_text(chains["ipv6"])
