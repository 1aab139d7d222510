import json
from pathlib import Path

import pytest

from ncp_ryu import Refusal
from ncp_ryu.model.request import Request
from ncp_ryu.model.schema import parse

REQUEST = {
    "name": "web",
    "source": "10.0.0.1",
    "destination": "10.0.0.2",
    "bandwidth": 10,
    "match": {"protocol": "tcp", "destination_port": 80},
    "functions": [{"type": "firewall", "cpu": 2}, {"type": "monitor", "cpu": 1}],
}
CHAIN = {
    "name": "web",
    "state": "active",
    "algorithm": "mini",
    "request": REQUEST,
    "delay": 4.5,
    "enforced": True,
    "functions": [{**function, "host": "e1"} for function in REQUEST["functions"]],
    "legs": [{"path": path.split(), "bandwidth": 10} for path in ("s1 s2", "s2", "s2 s4 s3")],
}
DOWN = {
    **CHAIN,
    "state": "down",
    "reason": "no route",
    "functions": [{**function, "host": None} for function in REQUEST["functions"]],
    "legs": [],
}
STATS = {
    "packets": 12,
    "bytes": 1200,
    "dropped": 0,
    "functions": [
        {"type": "firewall", "host": "e1", "packets": 12, "bytes": 1200, "dropped": 2},
        {"type": "monitor", "host": "e1", "packets": None, "bytes": None, "dropped": None},
    ],
}
TEXT = """\
web: active
  traffic    10.0.0.1 -> 10.0.0.2, protocol=tcp destination_port=80
  algorithm  mini
  delay      4.5 ms
  bandwidth  enforced by meters

LEG  SWITCHES      Mb/s  TO        HOST  CPU
  1  s1 > s2         10  firewall  e1      2
  2  s2              10  monitor   e1      1
  3  s2 > s4 > s3    10  10.0.0.2  -       -
"""
ENDS = "web --source 10.0.0.1 --destination 10.0.0.2 --bandwidth 10"
FLAGS = f"{ENDS} --function firewall:2 --function monitor --protocol tcp --destination-port 80"


@pytest.mark.parametrize("verb", ["create", "plan", "update"])
@pytest.mark.parametrize("given", [FLAGS, "web.json", "-"])
def test_flags_file_and_standard_input_send_the_same_request(ncp, controller, verb, given):
    controller.answers[f"chain.{verb}"] = CHAIN
    Path("web.json").write_text(json.dumps(REQUEST), encoding="utf-16")
    result = ncp(f"chain {verb} {given}", stdin=json.dumps(REQUEST))
    assert (result.exit_code, result.stdout, result.stderr) == (0, TEXT, "")
    assert controller.calls == [(f"chain.{verb}", REQUEST)]


def test_every_flag_reaches_its_field(ncp, controller):
    controller.answers["chain.create"] = CHAIN
    Path("dpi.yaml").write_text("patterns: ['a:b']")
    result = ncp(
        "chain create 007 --source 10.0.0.1 --destination 10.0.0.2 --bandwidth 64kbps --json"
        " --protocol 17 --source-port 1-9 --dscp 0 --priority -3 --max-delay 2.5 --symmetric"
        " --source-prefix 10.1.0.0/16 --destination-prefix 10.2.0.0/16 --on-failure bypass"
        " --algorithm mini --function 'firewall:0.5:{default: drop}' --function dpi::@dpi.yaml"
    )
    assert json.loads(result.stdout) == CHAIN
    ((_, sent),) = controller.calls
    assert parse(Request, sent).name == "007"
    assert sent == {
        **REQUEST,
        "name": "007",
        "bandwidth": "64kbps",
        "match": {
            "protocol": 17,
            "source_port": "1-9",
            "dscp": 0,
            "source": "10.1.0.0/16",
            "destination": "10.2.0.0/16",
        },
        "functions": [
            {"type": "firewall", "cpu": 0.5, "params": {"default": "drop"}},
            {"type": "dpi", "cpu": 1, "params": {"patterns": ["a:b"]}},
        ],
        "priority": -3,
        "max_delay": 2.5,
        "symmetric": True,
        "on_failure": "bypass",
        "algorithm": "mini",
    }


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("absent.yaml", "cannot read absent.yaml"),
        ("list.yaml", "list.yaml must hold one mapping of fields, but holds [1]"),
        ("-", "standard input must hold one mapping of fields, but holds nothing"),
        ("web --source 10.0.0.1", "also needs --destination, --bandwidth, --function"),
        ("list.yaml --priority 1", "flags cannot be mixed with a file"),
        (f"{ENDS} --function nat:1:{{a", "the params of --function 'nat', line "),
    ],
)
def test_wrong_input_exits_2_and_sends_nothing(ncp, controller, given, message):
    Path("list.yaml").write_text("- 1")
    result = ncp(f"chain create {given}")
    assert (result.exit_code, result.stdout, controller.calls) == (2, "", [])
    assert message in result.stderr


@pytest.mark.parametrize(("reason", "status"), [("invalid", 2), ("too_large", 2), ("overlap", 1)])
def test_a_refusal(ncp, controller, reason, status):
    controller.answers["chain.create"] = Refusal(reason, "why not")
    result = ncp(f"chain create {FLAGS}")
    assert (result.exit_code, result.stdout, result.stderr) == (status, "", "Error: why not\n")
    result = ncp(f"chain create {FLAGS} --json")
    assert result.exit_code == status
    assert json.loads(result.stdout) == {"error": {"reason": reason, "message": "why not"}}


def test_list(ncp, controller):
    controller.answers["chain.list"] = [CHAIN, DOWN]
    assert ncp("chain list").stdout.splitlines() == [
        "NAME  STATE   SOURCE    DESTINATION  Mb/s  FUNCTIONS",
        "web   active  10.0.0.1  10.0.0.2       10  firewall@e1 > monitor@e1",
        "web   down    10.0.0.1  10.0.0.2       10  firewall > monitor",
    ]
    controller.answers["chain.list"] = []
    assert ncp("chain list").stdout == "No chains.\n"
    assert ncp("chain list --json").stdout == "[]\n"


def test_show_adds_the_counters(ncp, controller):
    controller.answers.update({"chain.get": CHAIN, "chain.stats": STATS})
    assert ncp("chain show web").stdout.splitlines() == [
        *TEXT.splitlines(),
        "",
        "COUNTERS     HOST  PACKETS  BYTES  DROPPED",
        "whole chain  -          12   1200        0",
        "1 firewall   e1         12   1200        2",
        "2 monitor    e1          -      -        -",
    ]
    assert json.loads(ncp("chain show web --json").stdout) == {**CHAIN, "stats": STATS}


def test_show_does_without_counters(ncp, controller):
    controller.answers.update({"chain.get": DOWN, "chain.stats": Refusal("busy", "not now")})
    result = ncp("chain show web")
    assert (result.exit_code, result.stderr) == (0, "Warning: no counters: not now\n")
    assert result.stdout.startswith("web: down (no route)\n")
    assert result.stdout.endswith("  functions  firewall, monitor\n")


def test_delete(ncp, controller):
    controller.answers["chain.delete"] = CHAIN
    assert ncp("chain delete web").stdout == "web: deleted\n"
    assert controller.calls == [("chain.delete", {"name": "web"})]


def test_a_log_cannot_steer_the_terminal(ncp, controller):
    controller.answers["chain.log"] = {"log": "started\n\x1b[2J\x9bcafé\n"}
    assert ncp("chain log web 2").stdout == "started\n\\x1b[2J\\x9bcafé\n"
    assert controller.calls == [("chain.log", {"name": "web", "function": 2})]
