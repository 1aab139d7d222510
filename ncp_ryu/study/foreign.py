"""Well-known kinds of file that we do not read, each with a way to convert it."""

from __future__ import annotations

import re

from ncp_ryu.errors import InputError


def _networkx(read: str) -> str:
    save = f"json.dump(nx.node_link_data(nx.{read}), open('net.json', 'w'), default=str)"
    return f"convert it in Python: `import json, networkx as nx; {save}`"


_AS_CSV = "open it, and save it as CSV"
_BINARY = [
    (rb"PK\x03\x04[\s\S]*?(xl/|\[Content_Types\]|opendocument\.spread)", "a spreadsheet", _AS_CSV),
    (rb"\xd0\xcf\x11\xe0", "an Excel workbook", _AS_CSV),
    (rb"PK\x03\x04", "a zip archive", "unpack it with `unzip`"),
    (rb"\x1f\x8b", "compressed with gzip", "unpack it with `gunzip`"),
    (rb"BZh[0-9]1AY", "compressed with bzip2", "unpack it with `bunzip2`"),
    (rb"\xfd7zXZ", "compressed with xz", "unpack it with `unxz`"),
    (
        rb"\x80[\x02-\x05]",
        "a Python pickle",
        "load it in Python, and give it to `ncp_ryu.simulate`",
    ),
    (
        rb"PAR1",
        "Parquet",
        "convert it with pandas: `read_parquet(FILE).to_csv('out.csv', index=False)`",
    ),
]
_TEXT = [
    (
        r'(?:(?://|#).*\n|\s*/\*[^*]*\*/)*\s*(strict\s+)?(di)?graph\s*("[^"\n]*"|[\w.]+)?\s*\{',
        "Graphviz's DOT",
        "install pydot, and " + _networkx("nx_pydot.read_dot(FILE)"),
    ),
    (r"[\s\S]*?<gexf\b", "GEXF", _networkx("read_gexf(FILE)")),
    (r"(?:%.*\n)*\s*\*(vertices|network)\b", "Pajek's", _networkx("read_pajek(FILE)")),
    (r"\s*LEDA\.GRAPH", "LEDA's", _networkx("read_leda(FILE)")),
    (
        r"[\s\S]*?<network\b[^>]*sndlib",
        "SNDlib's XML",
        "take the same network in its native format",
    ),
    (
        r"[\s\S]*?<topology\b[^>]*\btype=",
        "FNSS's XML",
        "convert it with `fnss.read_topology` and `networkx.write_graphml`",
    ),
    (r"[\s\S]*?<mx(file|GraphModel)\b", "a draw.io drawing", "list its links in a CSV file"),
    (
        r"%%MatrixMarket",
        "Matrix Market's",
        "import scipy.io, and " + _networkx("Graph(scipy.io.mmread(FILE))"),
    ),
    (
        r"[\s\S]*?^(from|import) mininet\b",
        "a Mininet script",
        "list its links in a CSV file, or run it with plain Mininet (docs/lab.md)",
    ),
    (
        r'\s*\{[\s\S]*?"elements"\s*:\s*\{',
        "Cytoscape's JSON",
        _networkx("cytoscape_graph(json.load(open(FILE)))"),
    ),
    (
        r'\s*\{[\s\S]*?"adjacency"\s*:\s*\[',
        "NetworkX's adjacency JSON",
        _networkx("adjacency_graph(json.load(open(FILE)))"),
    ),
    (
        r"\s*[0-9]+ @\S+ .*-> ",
        "Rocketfuel's",
        "convert it with `fnss.parse_rocketfuel_isp_map` and `networkx.write_graphml`",
    ),
    (
        r"(?:\s*#.*\n)*\s*[\w.]+[ \t,;]+[\w.]+([ \t,;]+[-\w.]+|[ \t]+\{.*\})*[ \t]*"
        r"(\n[\w.]+[ \t,;]+[\w.]|\s*\Z)",
        "an edge list without the columns `source` and `target`",
        "make it CSV with those names in its first line, or " + _networkx("read_edgelist(FILE)"),
    ),
]


def refuse_binary(data: bytes, place: str) -> None:
    for pattern, name, way in _BINARY:
        if re.match(pattern, data[:4096]):
            raise InputError(f"{place} is {name}; {way}")


def refuse_network(text: str, place: str) -> None:
    """For a text that could not be read as a network."""
    head = re.sub(r"\s*\n\s*", "\n", text[:4096].strip())
    for pattern, name, way in _TEXT:
        if re.match(pattern, head, re.IGNORECASE | re.MULTILINE):
            raise InputError(f"{place} is {name}, which ncp does not read; {way}")
