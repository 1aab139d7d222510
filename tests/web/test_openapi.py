"""Schemathesis holds the document against the answers."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from wsgiref.simple_server import make_server

import pytest
from jsonschema_rs import Draft202012Validator

from tests.fake.layouts import request
from tests.web.conftest import application

# A schema can say neither that source and destination must differ, nor that letter case is free.
NOT_CHECKED = "positive_data_acceptance,negative_data_rejection"


def schemathesis(port, where, *flags):
    command = [Path(sys.executable).with_name("schemathesis"), "run"]
    command += [f"http://127.0.0.1:{port}/openapi.json", "--seed=1", "--max-examples=10"]
    command += ["--generation-database=none", "--checks=all", f"--exclude-checks={NOT_CHECKED}"]
    done = subprocess.run([*command, *flags], cwd=where, text=True, capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_real_process_answers_as_documented(serve, tmp_path):
    manager, port = serve(NCP_TOKEN="secret")
    schemathesis(port, tmp_path, "--phases=examples,fuzzing", "-H", "Authorization: Bearer secret")
    assert "Traceback" not in manager.log


def test_with_a_network_behind_it_too(net, tmp_path):
    made = []
    net.methods.finished.listeners.append(lambda call: made.append(call.made_chain))
    with make_server("127.0.0.1", 0, application(net)) as server, ThreadPoolExecutor() as pool:
        run = pool.submit(schemathesis, server.server_port, tmp_path, "--phases=examples,coverage")
        run.add_done_callback(lambda _: server.shutdown())
        server.serve_forever()  # in this thread, which the store belongs to
    run.result()
    assert any(made)


def conforms(document, name, value):
    schema = {"$ref": f"#/components/schemas/{name}", "components": document["components"]}
    return Draft202012Validator(schema).is_valid(value)


@pytest.mark.parametrize("down", [False, True])
def test_results_have_the_documented_fields_and_no_others(net, rest, down):
    document = rest("GET", "/openapi.json").json
    for schema in document["components"]["schemas"].values():
        schema["additionalProperties"] = False
    rest("POST", "/v1/chains", request())
    for name in net.agents if down else ():
        net.kill_agent(name)
    net.run(10)
    for name, verb, path in [
        ("Chain", "GET", "/v1/chains/web"),
        ("Stats", "GET", "/v1/chains/web/stats"),
        ("Trace", "POST", "/v1/chains/web/trace"),
        ("Refused" if down else "Log", "GET", "/v1/chains/web/functions/1/log"),
        ("Network", "GET", "/v1/network"),
        ("Refused", "POST", "/v1/chains"),
    ]:
        assert conforms(document, name, result := rest(verb, path).json), result


def test_the_params_of_built_in_functions_are_described(rest):
    document = rest("GET", "/openapi.json").json
    for kind, params, valid in [
        ("dpi", {"patterns": ["a"]}, True),
        ("dpi", {"patterns": []}, False),
        ("firewall", {"rules": [{"action": "maybe"}]}, False),
        ("own", {"anything": 1}, True),
    ]:
        assert conforms(document, "FunctionRequest", {"type": kind, "params": params}) == valid
