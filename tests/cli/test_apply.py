import json
from pathlib import Path

import pytest

from ncp_ryu import Refusal
from ncp_ryu.model.request import Request


def request(name, **fields):
    ends = {"source": "10.0.0.1", "destination": "10.0.0.2"}
    return {"name": name, **ends, "bandwidth": 10, "functions": [{"type": "monitor"}], **fields}


@pytest.fixture
def apply(ncp, controller):
    """Applies a document to a controller that has the chains `old` and `web`."""
    controller.answers["chain.list"] = [
        {"name": name, "state": "active", "request": Request(**request(name)).as_json()}
        for name in ("old", "web")
    ]
    controller.answers["chain.delete"] = {"state": "deleted"}
    controller.answers["chain.update"] = controller.answers["chain.create"] = {"state": "active"}

    def apply(document, flags=""):
        Path("f.yaml").write_text(document if isinstance(document, str) else json.dumps(document))
        return ncp(f"chain apply f.yaml {flags}")

    return apply


def changes(controller):
    return [(method, params["name"]) for method, params in controller.calls if params]


def test_what_frees_room_comes_first(apply, controller):
    result = apply({"Chains": [request("new"), request("web", bandwidth=5)]})
    assert result.stdout.endswith("1 deleted, 1 updated, 1 created.\n")
    assert changes(controller) == [
        ("chain.delete", "old"),
        ("chain.update", "web"),
        ("chain.create", "new"),
    ]


def test_spelling_is_no_difference(apply, controller):
    web = request("web", bandwidth="10000 kbps", match={}, Priority=0, max_delay=None)
    assert apply([web, request("old")]).stdout.endswith("2 unchanged.\n")
    assert not changes(controller)


def test_a_dry_run_shows_each_field(apply, controller):
    functions = [{"type": "monitor", "cpu": 2}, {"type": "x"}]
    web = request("web", match={"protocol": "TCP"}, functions=functions)
    assert apply([web, request("old")], "--dry-run").stdout.splitlines() == [
        "~ web: to update",
        "    match.protocol: (none) -> tcp",
        "    functions[0].cpu: 1 -> 2",
        '    functions[1]: (none) -> {"type": "x", "cpu": 1, "params": {}}',
        "= old: unchanged",
        "1 to update, 1 unchanged. This dry run changed nothing.",
    ]
    old, web = json.loads(apply([web], "--dry-run --json").stdout)["chains"]
    assert (old["action"], old["outcome"]) == ("delete", "planned")
    assert {"field": "functions[0].cpu", "old": 1, "new": 2} in web["changes"]
    assert not changes(controller)


@pytest.mark.parametrize(
    ("document", "words"),
    [
        *((blank, "holds no chains") for blank in ("", " \n\n", "# all\n", "---\n", "chains:\n")),
        ({}, "must hold a list"),
        ({"chains": {}}, "must hold a list"),
        ({"chains": [], "chain": [request("a")]}, "must hold a list"),
        (request("a"), "must hold a list"),
        ("-\n", "chain 1: must be an object"),
        ([request("a"), request("b", bandwidth=-1)], "chain 2 ('b'): bandwidth: "),
        ([request("a", functions=[{"type": "nat"}])], "chain 1 ('a'): functions[0].params"),
        ([request("7"), request("b"), request(7)], "chain 3 (7): chain 1 has that name"),
    ],
)
def test_a_bad_file_changes_nothing(apply, controller, document, words):
    result = apply(document)
    assert result.exit_code == 2
    assert result.stderr.startswith("Error: f.yaml")
    assert words in result.stderr
    assert not controller.calls


def test_an_empty_list_deletes_all(apply, controller):
    assert apply([]).exit_code == 0
    assert changes(controller) == [("chain.delete", "old"), ("chain.delete", "web")]


def test_a_refusal_says_what_was_and_was_not_done(apply, controller):
    controller.answers["chain.update"] = Refusal("no_capacity", "no room")
    document = [request("web", bandwidth=5), request("new")]
    result = apply(document)
    assert result.exit_code == 1
    assert "~ web: not updated: no room" in result.stdout
    assert result.stdout.endswith("1 deleted, 1 not updated, 1 created.\n")
    chains = json.loads(apply(document, "--json").stdout)["chains"]
    assert [chain["outcome"] for chain in chains] == ["done", "refused", "done"]
    assert chains[1]["error"] == {"reason": "no_capacity", "message": "no room"}


def test_a_lost_connection_says_how_far_it_got(apply, controller):
    del controller.answers["chain.update"]  # the mock hangs up
    controller.handle_error = lambda *_: None
    result = apply([request("web", bandwidth=5), request("new")])
    assert result.exit_code == 1
    assert result.stdout.endswith("1 deleted, 1 perhaps updated, 1 not yet created.\n")
