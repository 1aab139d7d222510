"""Params and catalogues are data: what is wrong in them is refused before anything runs."""

import pytest

from ncp_ryu.agent.catalogue import Entry, read_catalogue
from ncp_ryu.agent.functions import BUILT_IN
from ncp_ryu.errors import InputError
from tests.docs.manual import BLOCKS, ROOT

ESCAPE = "1 accept; flush ruleset"


@pytest.mark.parametrize(
    "field", ["action", "protocol", "source_port", "destination_port", "dscp", "source", "other"]
)
@pytest.mark.parametrize("value", [ESCAPE, f"fe80::1%{ESCAPE}", True, -1, 1 << 16, "9-1", [1], {}])
def test_a_wrong_firewall_rule_is_named(field, value):
    rules = [{"action": "drop"}, {"action": "drop", field: value}]
    with pytest.raises(InputError, match="rule 2: "):
        BUILT_IN["firewall"].commands({"rules": rules})


@pytest.mark.parametrize(
    ("kind", "field", "values"),
    [
        ("nat", "address", [None, 5, ESCAPE, f"fe80::1%{ESCAPE}", "10.0.0.0/8"]),
        ("dpi", "patterns", [None, "text", [""], [5], ["é" * 65], ["\ud800"]]),
        ("ratelimit", "rate", [None, 0, -1, True, ESCAPE, float("nan")]),
    ],
)
def test_wrong_params_are_refused(kind, field, values):
    for value in values:
        with pytest.raises(InputError, match=field.rstrip("s")):
            BUILT_IN[kind].commands({field: value})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_catalogue_in_both_forms(tmp_path, encoding):
    path = tmp_path / "catalogue.yaml"
    text = "Idle: [sleep, 600]\r\n\r\nids:\r\n  Command: [./ids]\r\n  ready: up\r\n  timeout: 9\r\n"
    path.write_bytes(text.encode(encoding))
    assert read_catalogue(str(path)) == {
        "idle": Entry(["sleep", "600"], str(tmp_path), "", 5),
        "ids": Entry(["./ids"], str(tmp_path), "up", 9),
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "maps each type"),
        ("[a]", "maps each type"),
        ("a b: [x]", "type 'a b': a type is"),
        ("NAT: [x]", "already a type"),
        ("{a: [x], A: [y]}", "already a type"),
        ("a: x --flag", "must be a list"),
        ("a: [x, 1.10]", "in quotes"),
        ("a: {comand: [x]}", "nearest known is 'command'"),
        ("a: {command: [x], ready: true}", "ready must be"),
        ("a: {command: [x], timeout: 0}", "timeout must be"),
    ],
)
def test_a_wrong_catalogue_is_explained(tmp_path, text, message):
    path = tmp_path / "catalogue.yaml"
    path.write_text(text)
    with pytest.raises(InputError, match=f"catalogue.yaml(, line 1)?: .*{message}"):
        read_catalogue(str(path))


@pytest.mark.parametrize(
    ("lines", "line", "message"),
    [
        ("image: --privileged", 3, "image must be a name"),
        ("image: docker://ids", 3, "image must be a name"),
        ("image: ids\n  Memory: 256", 4, "memory must be 1M or more"),
        ("image: ids\n  memory: lots", 4, "memory must be"),
        ("image: ids\n  mode: bridge", 4, "mode must be routed or wire"),
        ("image: ids\n  cores: 2", 4, "unknown field"),
        ("command:\n  - x\n  - 1.10", 5, "in quotes"),
        ("mode: wire", 2, "needs a command"),
    ],
)
def test_a_wrong_entry_is_named_by_its_line(tmp_path, lines, line, message):
    path = tmp_path / "catalogue.yaml"
    path.write_text(f"fine: [x]\nIDS:\n  {lines}\n")
    with pytest.raises(InputError, match=f"catalogue.yaml, line {line}: type 'IDS': .*{message}"):
        read_catalogue(str(path))


@pytest.mark.parametrize("size", ["1536M", "1536 MiB", "1.5g", "1.5 GB", "1610612736"])
def test_sizes_of_memory(tmp_path, size):
    path = tmp_path / "catalogue.yaml"
    path.write_text(f"a: {{image: ids, memory: {size}}}")
    assert read_catalogue(str(path))["a"].memory == 3 << 29


def test_the_manuals_image_is_the_example():
    example = (ROOT / "scripts/functions/container/catalogue.yaml").read_text()
    assert example.endswith(BLOCKS["containers#images yaml"].text)
