"""The WSGI application over the fake network, and the real process with NCP_HTTP set."""

import http.client
import json

import pytest
from webob import Request

from ncp_ryu.web.api import Api
from ncp_ryu.web.guard import Guard
from tests.control.conftest import build, net, square  # noqa: F401
from tests.process.conftest import folder, free_port, start  # noqa: F401

JSON = {"Content-Type": "application/json"}


def application(network, token=None):
    def run(coroutine):
        outcome = network.controller.loop.spawn(coroutine)
        network.until(lambda: outcome.done, 60)
        return outcome.result()

    return Api(network.methods, Guard(token, "127.0.0.1"), run)


def caller(app):
    def call(verb, path, body=None, headers=None):
        if body is not None:
            headers = {**JSON, **(headers or {})}
        if not isinstance(body, bytes):
            body = b"" if body is None else json.dumps(body).encode()
        return Request.blank(path, method=verb, body=body, headers=headers).get_response(app)

    return call


@pytest.fixture
def rest(net):  # noqa: F811
    return caller(application(net))


@pytest.fixture
def serve(start):  # noqa: F811
    """Starts a controller, and gives it and its HTTP port."""

    def serve(**environment):
        port = free_port()
        return start(NCP_HTTP=f"127.0.0.1:{port}", **environment).ready(), port

    return serve


def fetch(port, verb, path, body=None, headers=None, tls=None):
    if tls:
        connection = http.client.HTTPSConnection("127.0.0.1", port, timeout=20, context=tls)
    else:
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=20)
    try:
        connection.request(verb, path, body, headers or {})
        response = connection.getresponse()
        return response.status, json.loads(response.read())
    finally:
        connection.close()
