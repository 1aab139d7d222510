"""A site's keys in a real etcd: the fence, lost answers, etcd's limits, logins and copies."""

import os
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import pytest
from click.testing import CliRunner

from ncp_ryu.cli import main
from ncp_ryu.control.store import sqlite
from ncp_ryu.errors import InputError, NcpError
from ncp_ryu.lab.process import wait_for
from ncp_ryu.standby import candidate, copy, pulse, site
from ncp_ryu.standby.address import parse
from ncp_ryu.standby.etcd import Etcd, Rejected, Unanswered
from ncp_ryu.standby.site import Fenced, Site, TooLarge, Writer
from tests.control.test_store import FORMAT_1, UNREADABLE, stored
from tests.process.conftest import private_etcd
from tests.process.test_access import certificate

WEB = ("chain", "web")


@pytest.fixture(scope="module")
def etcd(tmp_path_factory):
    """With lower limits than usual."""
    flags = ["--max-txn-ops=40", "--max-request-bytes=100000"]
    with private_etcd(tmp_path_factory.mktemp("etcd"), 1, *flags) as etcd:
        yield etcd


@pytest.fixture
def url(etcd, tmp_path):
    return etcd.store(tmp_path.name)


def open_site(url):
    return Site(Etcd(parse(url, "NCP_STORE"), timeout=10))


def claim(place):
    writer = Writer(place, place.meta())
    assert writer.claim("2")
    return writer


def test_only_one_of_two_rivals_wins_and_a_writer_that_was_replaced_changes_nothing(url):
    place = open_site(url)
    old, rival = (Writer(place, place.meta()) for _ in range(2))
    assert old.claim("2") and not rival.claim("2")
    old.write({WEB: b"old"})
    new = claim(place)
    assert new.generation > old.generation
    for bodies in ({WEB: None}, {}):
        with pytest.raises(Fenced):
            old.write(bodies)
    assert place.records() == {WEB: b"old"}


def test_a_leader_whose_lease_has_ended_changes_nothing_even_with_no_successor(url):
    place = open_site(url)
    lease = place.etcd.call("lease/grant", {"TTL": 600})["ID"]
    writer = Writer(place, place.meta())
    assert writer.claim("2", "me", lease)
    place.etcd.call("lease/revoke", {"ID": lease})
    with pytest.raises(Fenced):
        writer.write({WEB: b"late"})
    assert place.records() == {}


@pytest.mark.parametrize("arrived", [True, False])
def test_a_write_that_timed_out_is_made_once_and_never_undoes_a_later_one(url, arrived):
    place, delayed = open_site(url), []
    writer, call = claim(place), place.etcd.call

    def time_out(path, request, timeout):
        del place.etcd.call
        delayed.append(request)
        if arrived:
            call(path, request)
        raise Unanswered("no answer in time")

    place.etcd.call = time_out
    writer.write({WEB: b"first"})
    assert place.records() == {WEB: b"first"}
    writer.write({WEB: b"second"})
    call("kv/txn", *delayed)
    assert place.records() == {WEB: b"second"}


def test_lower_limits_split_a_write_and_refuse_only_a_record_that_cannot_fit(url, monkeypatch):
    monkeypatch.setattr(site, "_PAGE", 7)
    place = open_site(url)
    writer, records = claim(place), {("chain", f"c{n}"): b"%d" % n * 2000 for n in range(100)}
    writer.write(records)
    with pytest.raises(TooLarge):
        writer.write({WEB: bytes(200_000)})
    writer.write({WEB: b"small"})
    assert place.records() == {**records, WEB: b"small"}


def test_the_history_is_compacted_as_the_leader_writes(url, monkeypatch):
    monkeypatch.setattr(candidate, "HISTORY_BYTES", 1000)
    place = open_site(url)
    writer, revisions = claim(place), []
    history = candidate.History(place.etcd, writer.revision)
    for _ in range(3):
        writer.write(bodies := {WEB: bytes(1000)})
        history.trim(bodies, writer.revision)
        revisions.append(writer.revision)
    assert place.records(revisions[1])
    with pytest.raises(Rejected, match="compacted"):
        place.records(revisions[0])


def test_a_full_database_refuses_only_what_it_has_not_written(tmp_path):
    with private_etcd(tmp_path, 1, "--quota-backend-bytes=500000") as etcd:
        place = open_site(etcd.store())
        writer, written = claim(place), {}
        with pytest.raises(Rejected, match=r"space exceeded.*etcdctl"):
            for number in range(10_000):
                writer.write(bodies := {("chain", str(number)): bytes(50_000)})
                written.update(bodies)
        assert place.records() == written


def test_tls_and_a_login_whose_token_expires(tmp_path, monkeypatch):
    (cert, key), (other, _) = certificate(tmp_path, "etcd"), certificate(tmp_path, "other")
    anonymous = ["-subj", "/O=ncp", "-addext", "subjectAltName=IP:127.0.0.1"]
    command = ["openssl", "req", "-x509", "-key", key, "-days", "1", "-out", cert, *anonymous]
    subprocess.run(command, check=True, capture_output=True)
    flags = [f"--cert-file={cert}", f"--key-file={key}", f"--trusted-ca-file={cert}"]
    flags += ["--client-cert-auth", "--bcrypt-cost=4", "--auth-token-ttl=1"]

    def with_settings(name="ncp", **settings):
        with monkeypatch.context() as patch:
            for setting, value in {"CA": cert, "CERT": cert, "KEY": key, **settings}.items():
                patch.setenv(f"NCP_ETCD_{setting}", value)
            return open_site(etcd.store(name))

    with private_etcd(tmp_path, 1, *flags) as etcd:
        admin, login = with_settings(), {"USER": "ncp", "PASSWORD": "hunter2"}
        keys = {"permType": "READWRITE", "key": admin.key(""), "range_end": admin.key("~")}
        for name in ("root", "ncp"):
            admin.etcd.call("auth/user/add", {"name": name, "password": "hunter2"})
            admin.etcd.call("auth/role/add", {"name": name})
            admin.etcd.call("auth/user/grant", {"user": name, "role": name})
        admin.etcd.call("auth/role/grant", {"name": "ncp", "perm": keys})
        admin.etcd.call("auth/enable", {})

        place = with_settings(**login)
        writer, token = claim(place), place.etcd._token
        while place.etcd._token == token:
            time.sleep(2.1)  # to ask would prolong the token
            writer.write({WEB: b"kept"})
        assert place.records() == {WEB: b"kept"}
        for wrong, words in (
            (with_settings(), "set NCP_ETCD_USER"),
            (with_settings(USER="ncp", PASSWORD="hunter3"), "check NCP_ETCD_USER"),
            (with_settings("theirs", **login), "readwrite"),
            (with_settings(CA=other), "check against NCP_ETCD_CA"),
            (with_settings(CERT="", KEY=""), "NCP_ETCD_CERT"),
            (with_settings(CA="", CERT="", KEY=""), "set NCP_ETCD_CA"),
        ):
            with pytest.raises(NcpError, match=words) as caught:
                wrong.meta()
            assert "hunter" not in f"{caught.value} {wrong.etcd.address!r}"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("etcd://root:hunter2@127.0.0.1:2379/site", "NCP_ETCD_PASSWORD"),
        ("sqlite", "must be etcd://HOST:PORT"),
        ("etcd://127.0.0.1:2379", "must be etcd://HOST:PORT"),
        ("etcd://127.0.0.1:2379/a/b", "NAME of letters"),
        ("etcd://127.0.0.1/site", "must be HOST:PORT, not '127.0.0.1'"),
        ("etcd://127.0.0.1:2379,/site", "must be HOST:PORT, not ''"),
        ("etcd://127.0.0.1:99999/site", "must be HOST:PORT"),
    ],
)
def test_a_wrong_address_is_explained(text, words):
    with pytest.raises(InputError, match=words) as caught:
        parse(text, "NCP_STORE")
    assert "hunter2" not in str(caught.value)


def test_members_may_be_names_or_ipv6_addresses():
    address = parse("etcd://localhost:1, [::1]:2/my-site/", "NCP_STORE")
    assert (address.members, address.name) == ((("localhost", 1), ("::1", 2)), "my-site")


def ncp_copy(*arguments):
    return CliRunner().invoke(main, ["store", "copy", *map(str, arguments)])


def contents(folder):
    query = "SELECT kind, name, typeof(body), hex(body) FROM records ORDER BY 1, 2"
    return stored(folder / "ncp.db", query), stored(folder / "ncp.db", "PRAGMA user_version")


def test_a_copy_there_and_back_is_whole_and_overwrites_only_when_told(url, tmp_path):
    here, back = tmp_path, tmp_path / "back"
    shutil.copyfile(FORMAT_1, here / "ncp.db")
    with closing(sqlite3.connect(here / "ncp.db")) as db, db:
        db.execute(UNREADABLE["no text"])
        db.execute("INSERT INTO records VALUES ('a/b%2F', 'ü/', '')")
    assert "there is no site" in ncp_copy(url, back).output
    assert "chains: 5" in ncp_copy(here, url).output
    assert ncp_copy(url, back).exit_code == 0
    assert contents(back) == contents(here)

    claim(open_site(url)).write({WEB: b"only in etcd"})
    for source, target in ((here, url), (url, back)):
        refused = ncp_copy(source, target)
        assert refused.exit_code == 1 and "--replace" in refused.output
    assert ncp_copy(url, back, "--replace").exit_code == 0
    assert WEB in sqlite.load(back / "ncp.db")[1]
    assert ncp_copy(here, url, "--replace").exit_code == 0
    assert copy.load(parse(url, "FROM")) == sqlite.load(here / "ncp.db")


def test_a_copy_that_was_cut_short_is_no_site_until_it_is_run_again(url, monkeypatch):
    def cut(*_):
        raise Unanswered("no answer in time")

    address = parse(url, "TO")
    with monkeypatch.context() as patch, pytest.raises(NcpError, match="cut short"):
        patch.setattr(Writer, "write", cut)
        copy.save(address, 2, {WEB: b"{}"}, replace=False)
    with pytest.raises(NcpError, match="not finished"):
        copy.load(address)
    copy.save(address, 2, {WEB: b"{}"}, replace=False)
    assert copy.load(address) == (2, {WEB: b"{}"})


def test_a_controller_with_chains_in_its_folder_waits_for_the_copy(start, folder, url):
    shutil.copyfile(FORMAT_1, folder / "ncp.db")
    manager = start(NCP_STORE=url)
    wait_for(lambda: f"ncp store copy {folder} {url}" in manager.log, "the advice")
    assert ncp_copy(folder, url).exit_code == 0
    with manager.ready().client() as client:
        assert len(client.chains()) == 5


def test_a_busy_controller_is_fit_to_lead_and_a_still_or_stuck_one_is_not(monkeypatch):
    def a_while_later():
        nonlocal now
        now += pulse.FROZEN + 1
        return beat.trouble(process.pid)

    now = 0.0
    monkeypatch.setattr(pulse, "time", type("Clock", (), {"monotonic": lambda: now}))
    with open(os.memfd_create("pulse"), "rb") as memory:
        beat = pulse.Pulse(memory.fileno())
    script = "import time\nwhile input():\n end = time.process_time() + 0.05\n"
    script += " while time.process_time() < end: pass\n print(flush=True)"
    with subprocess.Popen(
        [sys.executable, "-c", script], stdin=-1, stdout=-1, bufsize=0
    ) as process:
        for stuck in (False, False, True):
            process.stdin.write(b"work\n")
            process.stdout.readline()
            now += pulse.STUCK * stuck
            assert a_while_later() == ("its loop was stuck for 60 s" if stuck else None)
        wait_for(lambda: "frozen" in a_while_later(), "it to count as frozen")
        beat.beat()
        assert a_while_later() is None
        process.stdin.write(b"\n")
