"""Routes, statuses and guards, over the fake network."""

from contextlib import ExitStack

import pytest

from ncp_ryu.runtime.term import Standing, Term
from ncp_ryu.web import api
from ncp_ryu.web.results import RESULTS
from ncp_ryu.web.routes import ROUTES
from tests.fake.layouts import request
from tests.web.conftest import application, caller


def refusal(response):
    error = response.json["error"]
    assert error["message"]
    assert error["reason"] == error["data"]["reason"]
    return response.status_code, error["reason"]


def test_every_method_has_a_route_and_a_result(net):
    assert {route.method for route in ROUTES} == set(RESULTS) == set(net.methods.table)


def test_the_life_of_a_chain(net, rest):
    assert rest("POST", "/v1/plan", request()).json["state"] == "planned"
    assert rest("GET", "/v1/chains").json == []

    created = rest("POST", "/v1/chains", request())
    assert (created.status_code, created.location) == (201, "/v1/chains/web")
    assert created.json["state"] == "active"
    assert rest("GET", created.location).json == created.json
    again = rest("POST", "/v1/chains", request())
    assert (again.status_code, again.json) == (200, created.json)
    assert rest("GET", "/v1/chains").json == net.call("chain.list") == [created.json]
    assert rest("GET", "/v1/network").json == net.call("network.get")
    assert rest("GET", "/v1/chains/web/stats").json == net.call("chain.stats", {"name": "web"})

    updated = rest("PUT", "/v1/chains/web", request(bandwidth=20))
    assert (updated.status_code, updated.json["legs"][0]["bandwidth"]) == (200, 20)
    assert rest("DELETE", "/v1/chains/web").json["state"] == "deleted"
    assert refusal(rest("DELETE", "/v1/chains/web")) == (404, "not_found")
    assert rest("POST", "/v1/chains", request()).status_code == 201


def test_a_chain_from_before_a_restart_is_not_new(net):
    net.call("chain.create", request())
    net.kill()
    net.start()
    assert caller(application(net))("POST", "/v1/chains", request()).status_code == 200


@pytest.mark.parametrize(
    ("body", "status", "reason"),
    [
        (request(bandwidth=1), 409, "exists"),
        (request("b"), 409, "overlap"),
        (request("b", priority=1, cpus=[99]), 409, "no_capacity"),
        (request("b", priority=1, bandwidth=5000), 409, "no_bandwidth"),
        (request("b", destination=99), 422, "unknown_endpoint"),
        (request("b", colour="red"), 400, "invalid"),
        ([], 400, "invalid"),
        (b"{", 400, "invalid"),
        (b"\xff", 400, "invalid"),
        (b"", 400, "invalid"),
        pytest.param(b" " * (2**20 + 1), 413, "too_large", id="large"),
    ],
)
def test_refusals_have_their_status_and_change_nothing(rest, body, status, reason):
    before = rest("POST", "/v1/chains", request()).json
    assert refusal(rest("POST", "/v1/chains", body)) == (status, reason)
    assert rest("GET", "/v1/chains").json == [before]


def test_the_name_in_a_body_must_agree_with_the_path(rest):
    rest("POST", "/v1/chains", request())
    other = rest("POST", "/v1/chains", request("other", priority=1)).json
    nameless = request(priority=2)
    del nameless["name"]
    for key in ("name", " NAME"):
        response = rest("PUT", "/v1/chains/web", {**nameless, key: "other"})
        assert refusal(response) == (400, "invalid")
        assert "the path says 'web'" in response.text
    assert rest("PUT", "/v1/chains/web", nameless).json["request"]["priority"] == 2
    assert rest("GET", "/v1/chains/other").json == other


def test_wrong_paths_verbs_and_types(rest):
    for path in ("/v2", "/v1/chains/a/b", "/static/../api.py", "/static/none.js", "/%ff"):
        assert refusal(rest("GET", path)) == (404, "not_found")
    for number in ("0", "x", "%B2", "9" * 5000):
        assert refusal(rest("GET", f"/v1/chains/web/functions/{number}/log")) == (400, "invalid")
    response = rest("PATCH", "/v1/chains")
    assert (response.status_code, response.headers["Allow"]) == (405, "GET, POST, HEAD")
    assert (rest("HEAD", "/healthz").status_code, rest("HEAD", "/healthz").body) == (200, b"")
    form = {"Content-Type": "application/x-www-form-urlencoded"}
    response = rest("POST", "/v1/chains", request(), form)
    assert refusal(response) == (415, "invalid")
    assert "-H 'Content-Type: application/json'" in response.text


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:9999", "Origin": "http://localhost:9999"}, 201),
        ({"Host": "[::1]:9999", "Origin": "http://[::1]:9999"}, 201),
        ({"Host": "127.0.0.1"}, 201),
        ({"Host": "localhost:8680", "Origin": "http://localhost:3000"}, 403),
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Host": "other.example:8680", "Origin": "http://other.example:8680"}, 403),
        ({"Host": "localhost.other.example"}, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
    ],
)
def test_only_our_own_page_may_call(net, rest, headers, status):
    assert rest("POST", "/v1/chains", request(), headers).status_code == status
    assert len(net.call("chain.list")) == (status == 201)


def test_with_a_token_every_data_route_needs_it(net):
    rest = caller(application(net, "secret"))
    paths = [(r.verb, r.path.format(name="web", function=1)) for r in ROUTES]
    for verb, path in [*paths, ("GET", "/metrics")]:
        for offer in ("", "secret", "Basic secret", "Bearer wrong", "Bearer \xff"):
            response = rest(verb, path, headers={"Authorization": offer})
            assert refusal(response) == (401, "unauthorized")
            assert response.headers["WWW-Authenticate"] == "Bearer"
        right = {"Authorization": "bearer secret", "Host": "controller.example"}
        assert rest(verb, path, headers=right).status_code in (200, 400, 404)
    assert rest("GET", "/healthz").json == {"status": "ok"}
    assert rest("GET", "/openapi.json").json["openapi"] == "3.1.0"


def test_the_dashboards_files_are_public_and_confined(net, tmp_path, monkeypatch):
    monkeypatch.setattr(api, "_STATIC", tmp_path)
    (tmp_path / "index.html").write_text("page")
    (tmp_path / "main.js").write_text("code")
    rest = caller(application(net, "secret"))
    page, code = rest("GET", "/"), rest("GET", "/static/main.js")
    assert (page.text, page.content_type) == ("page", "text/html")
    assert (code.text, code.content_type) == ("code", "text/javascript")
    assert page.headers["Content-Security-Policy"].startswith("default-src 'self';")
    assert "frame-ancestors 'none'" in page.headers["Content-Security-Policy"]
    assert code.headers["X-Content-Type-Options"] == "nosniff"


def test_a_change_that_its_term_ends_under_is_in_doubt_and_the_next_is_refused(net, rest):
    def end_the_term(_):
        net.methods.office.stand_by(Standing("the leader is c2", leader="c2"))
        net.soon(term.close)

    term = ExitStack()
    term.enter_context(net.methods.office.lead(net.controller, Term(7, lambda: True)))
    on_the_socket = net.client.begin("chain.create", request("other", 3, 2))
    for agent in net.agents.values():
        agent.refuses = end_the_term
    doubted = rest("POST", "/v1/chains", request())
    assert (doubted.status_code, doubted.json["error"]["data"]["in_doubt"]) == (500, True)
    net.run(1)
    assert on_the_socket not in net.client.answers
    refused = rest("DELETE", "/v1/chains/web")
    assert refused.status_code == 503
    assert refused.json["error"]["data"] == {"reason": "standby", "leader": "c2"}
