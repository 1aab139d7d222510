"""The WSGI application. It knows nothing of sockets or eventlet."""

from __future__ import annotations

import json
import logging
from collections.abc import Coroutine, Iterable
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Callable

from webob import Response

from ncp_ryu.errors import Refusal, brief
from ncp_ryu.northbound.methods import Methods, NewChain
from ncp_ryu.northbound.office import InDoubt
from ncp_ryu.web.guard import Environ, Guard, Rejection, read_json
from ncp_ryu.web.health import health
from ncp_ryu.web.metrics import CONTENT_TYPE, Metrics
from ncp_ryu.web.routes import ROUTES, STATUS, Route

log = logging.getLogger("ncp")

_STATIC = Path(__file__).with_name("static")
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
    ".png": "image/png",
}
_ALWAYS = {
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    "Cache-Control": "no-store",
}
_BY_STATUS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "1"}}


class Api:
    def __init__(
        self, methods: Methods, guard: Guard, run: Callable[[Coroutine[Any, Any, Any]], Any]
    ) -> None:
        """`run` takes a coroutine to the controller's loop, and waits for its result."""
        self._methods = methods
        self._guard = guard
        self._run = run
        self._metrics = Metrics(methods)
        self._public: dict[str, Callable[[], Response]] = {
            "/healthz": lambda: _json(run(health(methods.office))),
            "/openapi.json": lambda: _json(self._document),
        }
        for file in _STATIC.glob("*"):
            if file.suffix in _TYPES:
                path = "/" if file.name == "index.html" else f"/static/{file.name}"
                self._public[path] = partial(_file, file)

    def __call__(self, environ: Environ, start_response: Callable[..., object]) -> Iterable[bytes]:
        try:
            response = self._answer(environ)
        except Rejection as rejection:
            response = _refused(rejection, rejection.status)
            response.headers.update(rejection.headers)
        except InDoubt as doubt:
            response = _refused(doubt, 500)
        except Refusal as refusal:
            response = _refused(refusal, STATUS[refusal.reason])
        except Exception:
            log.exception("internal error in answering %s", brief(environ["PATH_INFO"]))
            failure = Refusal("busy", "the controller met an internal error; see its log")
            response = _refused(failure, 500)
        response.headers.update(_ALWAYS)
        # Calling the response would make Location absolute, and so wrong behind a proxy.
        start_response(response.status, response.headerlist)
        return [] if environ["REQUEST_METHOD"] == "HEAD" else [response.body]

    @cached_property
    def _document(self) -> object:
        from ncp_ryu.web.openapi import document  # not worth a slower start

        return document(self._methods)

    def _answer(self, environ: Environ) -> Response:
        path = environ["PATH_INFO"]
        self._guard.check_site(environ)
        if path in self._public:
            _verb(environ, ["GET"])
            return self._public[path]()
        routes = {route.verb: route for route in ROUTES if route.match(path) is not None}
        if not routes and path != "/metrics":
            raise Refusal("not_found", f"there is nothing at {brief(path)}; see /openapi.json")
        self._guard.check_caller(environ)
        if path == "/metrics":
            _verb(environ, ["GET"])
            return Response(self._run(self._metrics.scrape()), content_type=CONTENT_TYPE)
        route = routes[_verb(environ, list(routes))]
        result = self._run(self._methods.call(route.method, _params(route, environ)))
        if not isinstance(result, NewChain):
            return _json(result)
        response = _json(result, 201)
        response.location = f"/v1/chains/{result['name']}"
        return response


def _refused(refusal: Refusal, status: int) -> Response:
    data = {"reason": refusal.reason, **refusal.data}
    error = {"message": refusal.message, "reason": refusal.reason, "data": data}
    response = _json({"error": error}, status)
    response.headers.update(_BY_STATUS.get(status, {}))
    return response


def _verb(environ: Environ, allowed: list[str]) -> str:
    """The request's verb, if it is allowed. HEAD counts as GET."""
    verb: str = environ["REQUEST_METHOD"]
    if "GET" in allowed:
        allowed = [*allowed, "HEAD"]
    if verb not in allowed:
        listed = ", ".join(allowed)
        raise Rejection(
            405, "invalid", f"this path takes {listed}, not {brief(verb)}", Allow=listed
        )
    return "GET" if verb == "HEAD" else verb


def _params(route: Route, environ: Environ) -> object:
    """The body and the values in the path, as the params of the route's method."""
    path = route.match(environ["PATH_INFO"]) or {}
    params = read_json(environ) if route.has_body else {}
    if not isinstance(params, dict):
        raise Refusal("invalid", f"the body must be a JSON object, not {brief(params)}")
    if name := path.get("name"):
        for key in [key for key in params if key.strip().lower() == "name"]:
            if (given := params.pop(key)) is not None and str(given) != name:
                message = f"name: the body says {brief(given)}, but the path says {brief(name)}"
                raise Refusal("invalid", message, {"field": "name"})
        params["name"] = name
    if number := path.get("function"):
        params["function"] = int(number) if number.isdecimal() and len(number) < 10 else number
    return params


def _json(value: object, status: int = 200) -> Response:
    body = json.dumps(value, separators=(",", ":")).encode() + b"\n"
    return Response(body, status, content_type="application/json")


def _file(file: Path) -> Response:
    return Response(file.read_bytes(), content_type=_TYPES[file.suffix])
