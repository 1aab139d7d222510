"""GraphML, read into node-link form as a stream, so that each limit is checked as it is reached."""

from __future__ import annotations

from typing import Any, NoReturn
from xml.parsers import expat

from ncp_ryu.documents import MAX_DEPTH
from ncp_ryu.errors import InputError, brief
from ncp_ryu.study.networks.records import MOST, Located, too_many

MAX_DEFAULTS = 64
"""Each default is copied to every node or edge, so their number multiplies the file's size."""

_DRAWN_LABELS = ("nodelabel", "edgelabel")
"""Where yEd keeps what is written on a drawing."""
_OWN = {"node": ("id",), "edge": ("source", "target", "directed")}


def parse(text: str, place: str) -> dict[str, Any]:
    """The file's one graph. Every value is text."""
    return _Reader(text, place).document


class _Reader:
    def __init__(self, text: str, place: str) -> None:
        self.document: dict[str, Any] = {"nodes": [], "edges": []}
        self._place = place
        self._open: list[tuple[str, dict[str, str]]] = []
        self._names: dict[str, str] = {}
        self._defaults: list[tuple[str, str, str]] = []  # for what, name, value
        self._record = Located(0)
        self._text: list[str] = []

        body = text.lstrip()  # XML allows nothing before its declaration
        self._skipped = text.count("\n", 0, len(text) - len(body))
        parser = self._parser = expat.ParserCreate("UTF-8")
        parser.buffer_text = True
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end
        parser.CharacterDataHandler = self._text.append
        parser.EntityDeclHandler = parser.SkippedEntityHandler = self._entity
        parser.AttlistDeclHandler = self._entity
        try:
            parser.Parse(body, True)
        except expat.ExpatError as error:
            self._refuse(f"this is not well-formed XML: {expat.ErrorString(error.code)}")
        if "directed" not in self.document:
            self._refuse("there is no <graph>")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2].lower()
        attributes = {key.lower(): value for key, value in attributes.items()}
        parent = self._open[-1][0] if self._open else None
        self._open.append((tag, attributes))
        if parent in _DRAWN_LABELS:  # its text comes before its children
            self._take_label()
        self._text.clear()
        if len(self._open) > MAX_DEPTH:
            self._refuse(f"nested deeper than the limit of {MAX_DEPTH} levels")
        if parent is None and tag != "graphml":
            self._refuse(f"this XML is not GraphML: it starts with {brief(tag)}")
        if tag == "key":
            key = attributes.get("id", "")
            self._names[key] = attributes.get("attr.name", key)
        elif tag == "graph":
            if "directed" in self.document:
                self._refuse("a second or nested graph starts here; a file must hold one")
            self.document["directed"] = attributes.get("edgedefault", "").lower() == "directed"
        elif tag in _OWN:
            if parent != "graph":
                self._refuse(f"this <{tag}> is not directly in the <graph>")
            self._record = Located(self._line())
            self.document[f"{tag}s"].append(self._record)
            if len(self.document[f"{tag}s"]) > MOST[tag]:
                self._refuse(too_many(tag))
        elif parent == "graph" and tag not in ("data", "desc"):
            self._refuse(f"a <graph> can hold nodes and edges, but not {brief(tag)}")

    def _end(self, _: str) -> None:
        tag, attributes = self._open.pop()
        parent, outer = self._open[-1] if self._open else ("", {})
        if (parent, tag) == ("key", "default"):
            name = self._names[outer.get("id", "")]
            self._defaults.append((outer.get("for", "all").lower(), name, "".join(self._text)))
            if len(self._defaults) > MAX_DEFAULTS:
                self._refuse(f"more keys have a default than the limit of {MAX_DEFAULTS}")
        elif tag in _DRAWN_LABELS:
            self._take_label()
        elif parent == "graph" and tag == "data":
            if (name := self._names.get(attributes.get("key", ""), "")).lower().endswith("_unit"):
                self.document[name] = "".join(self._text)
        elif parent in _OWN and tag == "data":
            key = attributes.get("key", "")
            name, value = self._names.get(key, key), "".join(self._text)
            if self._record.setdefault(name, value) != value:
                self._refuse(f"{brief(name)} is given twice, with different values")
        elif tag in _OWN:
            for domain, name, value in self._defaults:
                if domain in (tag, "all"):
                    self._record.setdefault(name, value)
            for name in [name for name in self._record if name.lower() in _OWN[tag]]:
                del self._record[name]  # the Zoo's nodes have data called id, too
            self._record.update({name: attributes.get(name) for name in _OWN[tag]})

    def _take_label(self) -> None:
        if text := "".join(self._text).strip():
            self._record.setdefault("label", text)
        self._text.clear()

    def _entity(self, *_: object) -> None:
        self._refuse("XML entities and other DTD declarations are not allowed")

    def _line(self) -> int:
        return self._parser.CurrentLineNumber + self._skipped

    def _refuse(self, problem: str) -> NoReturn:
        raise InputError(f"{self._place}, line {self._line()}: {problem}") from None
