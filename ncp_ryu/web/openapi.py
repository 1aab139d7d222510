"""The OpenAPI document, generated from the routes and from the models that check requests."""

from __future__ import annotations

from typing import Any

from pydantic import TypeAdapter

from ncp_ryu import __version__
from ncp_ryu.model.request import BUILT_IN
from ncp_ryu.northbound.methods import Methods
from ncp_ryu.web.health import Health
from ncp_ryu.web.results import RESULTS, Refused
from ncp_ryu.web.routes import ROUTES, STATUS, Route

Json = dict[str, Any]

_EXAMPLE: Json = {
    "name": "web",
    "source": "10.0.0.1",
    "destination": "10.0.0.2",
    "bandwidth": 10,
    "match": {"protocol": "tcp", "destination_port": 80},
    "functions": [
        {"type": "firewall", "params": {"rules": [{"action": "drop", "source_port": "1-1023"}]}},
        {"type": "monitor"},
    ],
}
_REFUSALS = {
    **{
        status: "Refused: " + ", ".join(reason for reason in STATUS if STATUS[reason] == status)
        for status in STATUS.values()
    },
    403: "The request came from another site's page",
    415: "The body is not application/json",
}


class _Schemas:
    """The named schemas, gathered as they are referred to."""

    def __init__(self) -> None:
        self.named: Json = {}

    def of(self, model: Any) -> Json:
        # As an item of a list, a model is given by reference.
        schema = TypeAdapter(list[model]).json_schema(ref_template="#/components/schemas/{model}")
        self.named = {**schema["$defs"], **self.named}
        return dict(schema["items"])

    def content(self, model: Any, **more: object) -> Json:
        return {"application/json": {"schema": self.of(model), **more}}


def document(methods: Methods) -> Json:
    schemas = _Schemas()
    refusals = {
        str(status): {"description": meaning, "content": schemas.content(Refused)}
        for status, meaning in sorted(_REFUSALS.items())
    }
    paths: Json = {}
    for route in ROUTES:
        operation = _operation(route, methods.table[route.method][0], schemas)
        paths.setdefault(route.path, {})[route.verb.lower()] = operation
    health = _plain("health", "Check that the controller answers", schemas.content(Health))
    paths["/healthz"] = {"get": {**health, "security": []}}
    text = {"text/plain": {"schema": {"type": "string"}}}
    paths["/metrics"] = {"get": _plain("metrics", "Read metrics for Prometheus", text)}
    by_type = [
        {
            "if": {"properties": {"type": {"const": name}}},
            "then": {"properties": {"params": schemas.of(params)}},
        }
        for name, params in BUILT_IN.items()
    ]
    schemas.named["FunctionRequest"]["allOf"] = by_type
    return {
        "openapi": "3.1.0",
        "info": {"title": "ncp-ryu", "version": __version__},
        "paths": paths,
        "security": [{"token": []}, {}],
        "components": {
            "schemas": schemas.named,
            "responses": refusals,
            "securitySchemes": {
                "token": {"type": "http", "scheme": "bearer", "description": "NCP_TOKEN, if set"}
            },
        },
    }


def _plain(name: str, summary: str, content: Json, *statuses: int) -> Json:
    refusals = {
        str(status): {"$ref": f"#/components/responses/{status}"}
        for status in sorted({401, 403, 503, *statuses})
    }
    responses = {"200": {"description": "Done", "content": content}, **refusals}
    return {"operationId": name, "summary": summary, "responses": responses}


def _operation(route: Route, params: Any, schemas: _Schemas) -> Json:
    fields = params.model_json_schema().get("properties", {})
    in_path = [name for name in fields if f"{{{name}}}" in route.path]
    statuses = [400, 404] if in_path else []
    if route.has_body:
        statuses += [400, 409, 413, 415, 422]
    if route.has_body or route.method in ("chain.stats", "chain.log"):
        statuses.append(502)
    content = schemas.content(RESULTS[route.method])
    operation = _plain(route.method.replace(".", "_"), route.summary, content, *statuses)
    examples = {"name": _EXAMPLE["name"], "function": 1}
    operation["parameters"] = [
        {"name": n, "in": "path", "required": True, "schema": fields[n], "example": examples[n]}
        for n in in_path
    ]
    if route.has_body:
        example = {name: value for name, value in _EXAMPLE.items() if name in fields}
        body = schemas.content(params, example=example)
        whole = schemas.named[params.__name__]
        required = [name for name in whole.get("required", ()) if name not in in_path]
        if in_path:
            body["application/json"]["schema"] = {**whole, "required": required}
        operation["requestBody"] = {"required": bool(required), "content": body}
    if route.method == "chain.create":
        operation["responses"]["200"]["description"] = "The same request made this chain before"
        operation["responses"]["201"] = {
            "description": "Created",
            "headers": {"Location": {"required": True, "schema": {"type": "string"}}},
            "content": content,
        }
    return operation
