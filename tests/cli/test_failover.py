"""Clients and commands that are given several controllers."""

import json
import tempfile
from concurrent.futures import ThreadPoolExecutor

import pytest

from ncp_ryu import Client, NcpError, Refusal, settings
from ncp_ryu.errors import InputError
from ncp_ryu.lab.process import wait_for
from ncp_ryu.northbound import failover
from tests.cli.site import DIE, FREEZE, Mock

WEB = {"name": "web", "state": "active"}


@pytest.fixture
def site(controller, monkeypatch):
    with tempfile.TemporaryDirectory() as folder:
        mocks = [Mock(f"{folder}/{name}") for name in ("a,1", "b", "c")]
        monkeypatch.setenv("NCP_SOCKET", ",".join(each.address for each in mocks))
        yield mocks
        for each in mocks:
            each.die()


@pytest.fixture
def later():
    with ThreadPoolExecutor() as pool:
        yield pool.submit


@pytest.mark.parametrize(
    ("text", "addresses"),
    [
        ("unix:/a,b", ["unix:/a,b"]),
        ("unix:/a,b,TCP:m2:1, tcp:[::1]:2", ["unix:/a,b", "tcp:m2:1", "tcp:[::1]:2"]),
        ("tcp:m1:1,tcp:m1:1", ["tcp:m1:1"]),
    ],
)
def test_a_comma_separates_only_before_a_scheme(text, addresses):
    assert list(map(str, settings.socket_addresses(text))) == addresses


@pytest.mark.parametrize("text", ["tcp:m1:1,m2:1", "tcp:m1:1,", "tcp:m1:1,unix:", ",tcp:m1:1"])
def test_a_wrong_list(text):
    with pytest.raises(InputError, match="NCP_SOCKET must be unix:PATH or tcp:HOST:PORT, not"):
        settings.socket_addresses(text)


def test_a_controller_takes_one_address(monkeypatch):
    with pytest.raises(InputError, match="give it its own with --socket"):
        settings.socket_address("unix:a,unix:b")
    monkeypatch.delenv("NCP_SOCKET", raising=False)
    monkeypatch.setenv("NCP_STATE_DIR", "/a,unix:b")
    assert settings.socket_address().host == "/a,unix:b/ncp.sock"


def test_the_leader_is_found_behind_a_frozen_and_a_dead_one(site, ncp):
    site[0].frozen = True
    site[1].die()
    site[2].lead(1)
    site[2].answers["chain.list"] = []
    assert ncp("chain list").stdout == "No chains.\n"


def test_an_election_is_waited_for(site, later):
    site[1].answers["chain.get"] = WEB
    answer = later(lambda: Client().get("web"))
    wait_for(lambda: site[1].probes, "a question")
    site[1].lead(1)
    assert answer.result() == WEB


def test_without_a_leader_the_cause_is_given(site, ncp, monkeypatch):
    monkeypatch.setattr(failover, "ELECTION", 2)
    site[0].die()
    result = ncp("chain delete web --json")
    assert (result.exit_code, json.loads(result.stdout)["error"]["reason"]) == (1, "standby")
    assert f"{site[0].address}: Connection refused" in result.stderr
    assert f"{site[1].address}: etcd has no quorum" in result.stderr


def test_when_none_can_lead_nothing_is_waited_for(site, monkeypatch):
    monkeypatch.setattr(failover, "ELECTION", 1000)
    site[0].die()
    with pytest.raises(Refusal, match="wrong token"):
        Client(token="guess", timeout=None)
    for each in site:
        each.die()
    with pytest.raises(NcpError, match="cannot reach a controller"):
        Client(timeout=None)


@pytest.mark.parametrize("fate", [DIE, FREEZE, Refusal("standby", "its term is over")])
def test_a_call_is_repeated_at_the_next_leader(site, later, fate):
    old, new, _ = site
    old.lead(1)
    old.answers["chain.create"], new.answers["chain.create"] = fate, WEB
    with Client() as client:
        if isinstance(fate, Refusal):
            old.term = None
        probes, answer = new.probes, later(client.create, {"name": "web"})
        wait_for(lambda: new.probes > probes and (old.calls or not old.term), "a search")
        new.lead(2)
        assert answer.result() == WEB
    assert new.calls == ["chain.create"]


def test_a_request_that_a_frozen_leader_does_not_even_read(site):
    old, new, _ = site
    old.lead(1)
    new.answers["chain.plan"] = WEB
    with Client() as client:
        old.frozen = True
        new.lead(2)
        assert client.plan({"padding": "x" * 1_000_000}) == WEB


def test_a_slow_leader_is_not_left_for_an_older_one(site):
    current, stale, _ = site
    current.lead(2)
    current.answers["chain.list"] = FREEZE
    with Client(timeout=2) as client:
        stale.lead(1)
        with pytest.raises(NcpError, match=f"at {current.address}: timed out"):
            client.chains()
    assert not stale.calls


def test_a_call_in_doubt_is_not_called_refused(site):
    site[0].lead(1)
    site[0].answers["chain.create"] = DIE
    with Client(timeout=2) as client:
        with pytest.raises(NcpError, match=r"may have been made.*no quorum") as caught:
            client.create({"name": "web"})
        assert not isinstance(caught.value, Refusal)


def test_a_call_that_was_never_sent_is_refused(site):
    site[0].lead(1)
    with Client(timeout=2) as client:
        site[0].die()
        with pytest.raises(Refusal, match="no quorum"):
            client.create({"name": "web"})


def test_a_delete_that_the_old_leader_made_counts(site):
    old, new, _ = site
    missing = Refusal("not_found", "there is no chain 'web'")
    old.answers.update({"chain.get": WEB, "chain.delete": FREEZE})
    new.answers.update({"chain.get": missing, "chain.delete": missing})
    old.lead(1)
    with Client() as client:
        new.lead(2)
        assert client.delete("web") == {"name": "web", "state": "deleted"}
        with pytest.raises(Refusal, match="there is no chain"):
            client.delete("web")


@pytest.mark.parametrize("dies", [True, False], ids=["killed", "frozen"])
def test_events_follow_the_leader(site, ncp, later, dies):
    old, new, _ = site
    old.answers["events.subscribe"] = new.answers["events.subscribe"] = {}
    old.lead(1)
    result = later(ncp, "events --json --count 3")
    wait_for(lambda: old.subscribers, "a subscriber")
    old.announce({"type": "link.up"})
    old.frozen = True
    if dies:
        old.die()
    new.lead(2)
    wait_for(lambda: new.subscribers, "the subscriber to move")
    new.announce({"type": "link.down"})
    assert list(map(json.loads, result.result().stdout.splitlines())) == [
        {"type": "link.up"},
        {"type": "leader.changed", "address": new.address},
        {"type": "link.down"},
    ]


def test_a_closed_client_stays_closed(site):
    site[0].lead(1)
    with Client() as client:
        pass
    with pytest.raises(NcpError, match="closed"):
        client.chains()
