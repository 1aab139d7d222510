import codecs
import io
import json
import re

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from ncp_ryu.documents import MAX_DEPTH, parse_document
from ncp_ryu.errors import InputError
from ncp_ryu.files import read_document, read_text
from ncp_ryu.model.units import Typed

DOCUMENT = {"name": "café", "functions": [{"cpu": 0.5}, {"cpu": 2}]}
AS_YAML = "name: café\n\nfunctions:\n  - cpu: 0.5\n  - cpu: 2\n"
AS_JSON = json.dumps(DOCUMENT, indent="\t", ensure_ascii=False)


def refusal(text):
    with pytest.raises(InputError) as caught:
        parse_document(text, "here")
    return str(caught.value)


@pytest.mark.parametrize("text", [AS_YAML, AS_JSON], ids=["yaml", "json"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, text, newline, mark, encoding):
    path = tmp_path / "file"
    path.write_bytes((mark + text.replace("\n", newline)).encode(encoding))
    assert read_text(path) == text
    assert read_document(path) == DOCUMENT


def test_a_dash_is_standard_input(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(AS_YAML.encode("utf-16"))))
    assert read_document("-") == DOCUMENT


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"a: 1\nb: caf\xe9\n", "line 2: byte 0xe9 is not UTF-8 text; save the file as UTF-8"),
        (codecs.BOM_UTF16_LE + b"a\0b", "line 1: byte 0x62 is not UTF-16 text"),
        (b"\x7fELF\0\0", "is not a text file"),
        (b"x" * 101, "larger than the limit of 100 bytes"),
    ],
)
def test_bytes_that_cannot_be_read_are_refused(tmp_path, data, message):
    path = tmp_path / "file"
    path.write_bytes(data)
    with pytest.raises(InputError, match=message) as caught:
        read_text(path, limit=100)
    assert str(caught.value).startswith(str(path))


def test_paths_that_cannot_be_read_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"cannot read .*absent: No such file"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="Is a directory"):
        read_text(tmp_path)
    with pytest.raises(InputError, match="larger than the limit"):
        read_text("/dev/zero")


@pytest.mark.parametrize(
    "text", ["off", "no", "Yes", "2024-01-31", "22:30", "00:00:00:00:00:01", "007", "0x10", ".inf"]
)
def test_yaml_surprises_stay_text(text):
    assert parse_document(f"{text}: {text}", "here") == {text: text}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e3", 1000.0),
        ("-2", -2),
        (".5", 0.5),
        ("TRUE", True),
        ("false", False),
        ("~", None),
        ("", None),
        ("'5'", "5"),
        ("!!str 5", "5"),
        ("1e999", "1e999"),
        ("9" * 5000, "9" * 5000),
    ],
    ids=lambda value: str(value)[:10],
)
def test_yaml_values(text, value):
    (read,) = parse_document(f"1: {text}", "here").items()
    assert read == ("1", value)
    assert type(read[1]) is type(value) or (type(read[1]), type(value)) == (Typed, float)


@pytest.mark.parametrize(
    "text", ["{a: [1]}", '{"a": [1,],}', '{"a": [1]} # why', "---\na: [1]\n---"]
)
def test_loose_spellings(text):
    assert parse_document(text, "here") == {"a": [1]}


def test_aliases_are_copies_and_merges_yield_to_own_keys():
    read = parse_document("a: &a {x: [1], y: 2}\nb: *a\nc: {y: 3, <<: [*a, {x: 0, z: 4}]}", "here")
    read["a"]["x"].clear()
    assert read["b"] == {"x": [1], "y": 2}
    assert read["c"] == {"x": [1], "y": 3, "z": 4}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\nb: 2\na: 3", "line 3, column 1: the key 'a' appears twice"),
        ('{"a": 1,\n "a": 2}', "line 2, column 2: the key 'a' appears twice"),
        ('{"a": 1\n "b": 2}', "line 2, column 2: Expecting ',' delimiter"),
        ('{"a": 1,\n "b": NaN}', "line 2, column 7: NaN is not a finite number"),
        ('{"a": "NaN", "b": 1e999}', "line 1, column 19: 1e999 is not a finite number"),
        ('{"a": 1, // why\n "b": 2}', "line 1, column 10: Expecting property name"),
        ('{"a": 1 // why\n}', "line 1, column 9: Expecting ',' delimiter"),
        ("a:\n\tb: 1", "line 2, column 1: "),
        ("a: 1\nb: \x1b", "line 2, column 4: the control character '\\x1b'"),
        ("a: 1\n---\nb: 2", "line 2, column 1: a second document"),
        ("a: !!python/name:os.system", "line 1, column 4: the tag"),
        ("a: &a [*a]", "line 1, column 8: no anchor 'a'"),
        ("[a]: 1", "line 1, column 1: a key must be plain text"),
        ("<<: 1", "line 1, column 1: << can merge only mappings"),
    ],
)
def test_an_error_names_its_place(text, message):
    assert refusal(text).startswith("here, " + message)


@pytest.mark.parametrize(("opening", "closing"), [("[", "]"), ('{"a":', "}"), ("{a: ", "}")])
def test_nesting_is_limited(opening, closing):
    assert parse_document(opening * MAX_DEPTH + "1" + closing * MAX_DEPTH, "here")
    for depth in (MAX_DEPTH + 1, 200_000):
        assert re.search("nest(ed|ing) de", refusal(opening * depth + "1" + closing * depth))


def test_aliases_cannot_add_depth_or_bulk():
    def lists(copies):
        return "- &0 [x]\n" + "".join(f"- &{n + 1} [{f'*{n},' * copies}]\n" for n in range(99))

    assert "nested deeper" in refusal(lists(1))
    assert "aliases repeat more" in refusal(lists(9))
    assert "aliases repeat more" in refusal(f"- &a {'x' * 100_000}\n" + "- *a\n" * 100)


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(-1e30, 1e30) | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=8,
)


@given(VALUES, st.booleans())
def test_any_json_reads_as_json_does(value, ensure_ascii):
    assert parse_document(json.dumps(value, ensure_ascii=ensure_ascii), "here") == value


@pytest.mark.parametrize("libyaml", [True, False])
@given(st.text('ab1 \n\t-:,[]{}&*!<"#|?%\\.e'))
def test_any_text_is_json_serialisable_or_refused(libyaml, text):
    with pytest.MonkeyPatch.context() as patch:
        if not libyaml:
            patch.delattr(yaml, "CSafeLoader", raising=False)
        try:
            document = parse_document(text, "here")
        except InputError as error:
            assert str(error).startswith("here, line ")
        else:
            assert json.loads(json.dumps(document, allow_nan=False)) == document


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("a:\u00a01\nb: 2", "line 1 has a no-break space"),
        ('// why\n{\n"a": 1}', "line 1 has a comment that does not start with #"),
        ("\n```yaml\na: 1\n```", "line 2 has a Markdown fence"),
    ],
)
def test_faults_of_pasted_text_are_named(text, hint):
    assert hint in refusal(text)
