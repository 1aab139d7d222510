"""CSV link lists, and SNDlib's and BRITE's own files, read into node-link form."""

from __future__ import annotations

import re
from typing import Any

from ncp_ryu import files
from ncp_ryu.errors import InputError, brief
from ncp_ryu.study.networks.records import MOST, Located, too_many
from ncp_ryu.study.tables import Table

SNDLIB = re.compile(
    r"\s*\?SNDlib native format|(?:#.*\n|\n)*NODES\s*\(\s*$", re.IGNORECASE | re.MULTILINE
)
BRITE = re.compile(r"\s*Topology:\s*\(\s*[0-9]+ Nodes", re.IGNORECASE)

_SNDLIB_UNITS = {"mbitpersec": "Mb/s", "kbitpersec": "kb/s", "gbitpersec": "Gb/s"}


class _Document(dict[str, Any]):
    def __init__(self, place: str) -> None:
        super().__init__(nodes=[], edges=[])
        self.place = place

    def add(self, noun: str, line: int, attributes: dict[str, object]) -> None:
        record = Located(line)
        record.update(attributes)
        self[f"{noun}s"].append(record)
        if len(self[f"{noun}s"]) > MOST[noun]:
            raise self.fault(line, too_many(noun))

    def fault(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.place}, line {line}: {problem}")


def links(table: Table, place: str) -> dict[str, Any]:
    """The nodes are those that the links name, in that order."""
    document, seen = _Document(place), set()
    for line, row in table.rows(place):
        edge: dict[str, object] = {}
        for column, cell in row.items():
            is_end = column.lower() in ("source", "target")
            edge[column] = cell if is_end else table.number(cell)
            if is_end and cell not in seen:
                seen.add(cell)
                document.add("node", line, {"id": cell})
        document.add("edge", line, edge)
    return document


def sndlib(text: str, place: str) -> dict[str, Any]:
    """A link has the capacity that is installed. `module` is the smallest that could be added."""
    document, section, depth = _Document(place), "", 0
    for line, content in files.lines(text):
        words = re.findall(r"[()]|[^\s()]+", content.partition("#")[0])
        if content.startswith("?"):
            continue
        if not depth:
            if words[1:2] != ["("]:
                raise document.fault(
                    line, f"expected a section such as NODES (, not {brief(content)}"
                )
            section = words[0].lower()
        elif words == [")"]:
            pass
        elif section == "nodes":
            if len(words) != 1 and words[1::3] != ["(", ")"]:
                raise document.fault(line, "a node must be NAME ( LONGITUDE LATITUDE )")
            document.add("node", line, {"id": words[0], **dict(zip(("lon", "lat"), words[2:4]))})
        elif section == "links":
            if len(words) < 6 or words[1:5:3] != ["(", ")"]:
                raise document.fault(line, "a link must begin NAME ( SOURCE TARGET ) CAPACITY")
            modules = filter(_is_number, words[10:-1:2])
            installed = None if _is_number(words[5]) and not float(words[5]) else words[5]
            edge = {"source": words[2], "target": words[3], "bandwidth": installed}
            document.add("edge", line, {**edge, "module": min(modules, key=float, default=None)})
        elif section == "meta":
            if words[0].lower() == "unit" and words[-1].lower() in _SNDLIB_UNITS:
                document["bandwidth_unit"] = _SNDLIB_UNITS[words[-1].lower()]
        else:
            document[section.upper()] = "not read"
        depth += words.count("(") - words.count(")")
    if depth:
        raise InputError(f"{place}: {section.upper()} ( is never closed; the file may be cut short")
    return document


def brite(text: str, place: str) -> dict[str, Any]:
    document, section, stated = _Document(place), "", {}
    for line, content in files.lines(text):
        words = content.split()
        if found := re.match(r"(node|edge)s:\s*\(\s*([0-9]{1,9})", content, re.IGNORECASE):
            section = found[1].lower()
            stated[section] = line, int(found[2])
        elif section == "node":
            document.add("node", line, dict(zip(("id", "x", "y"), words)))
        elif section == "edge":
            if len(words) < 6:
                raise document.fault(line, "an edge must be ID FROM TO LENGTH DELAY BANDWIDTH ...")
            edge = dict(zip(("source", "target", "length", "delay", "bandwidth"), words[1:]))
            if edge["delay"].startswith("-"):  # BRITE's way to give none, between two ASes
                del edge["delay"]
            document.add("edge", line, {**edge, "directed": words[-1].upper() == "D"})
    for noun in ("node", "edge"):
        line, count = stated.get(noun, (1, None))
        if count != len(document[f"{noun}s"]):
            raise document.fault(
                line, f"the {noun}s that follow are not as many as stated; is the file cut short?"
            )
    return document


def _is_number(word: str) -> bool:
    return bool(re.fullmatch(r"[0-9]+(\.[0-9]*)?", word))
