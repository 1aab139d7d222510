"""A picture of the live network for a paper. Nothing in it is told by colour alone.

Points are complex numbers, in inches.
"""

from __future__ import annotations

import cmath
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import networkx as nx

from ncp_ryu.errors import InputError, NcpError
from ncp_ryu.study import reports
from ncp_ryu.study.extras import require

Json = dict[str, Any]

_FORMATS: dict[str, Json] = {  # with no date and no version, so that equal pictures are equal files
    ".png": {"Software": None},
    ".svg": {"Creator": None, "Date": None},
    ".pdf": {"Creator": None, "Producer": None, "CreationDate": None},
}
_STYLE = {
    "font.size": 8,
    "text.parse_math": False,
    "pdf.fonttype": 42,  # publishers refuse Type 3
    "svg.hashsalt": "ncp",
}
_RADIUS = 0.15
_ROW = 0.13
_LANE = 0.34
_BOWS = (0, 0.15, -0.15, 0.3, -0.3, 0.45, -0.45, 0.6, -0.6)
_MOST_LABELS = 24
_LINK = {"color": "0.6", "linewidth": 0.7}
_RESERVED = {"color": "0.4", "solid_capstyle": "butt"}
_CHAIN = {"color": "#003f9e", "linewidth": 1.2, "linestyle": (0, (2.5, 1.2))}


def check(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"cannot draw {path}: the name must end in .png, .svg or .pdf")


def draw(path: Path, network: Json, chain: Json | None = None) -> None:
    """Save a result of `network.get`, and on it perhaps one of `chain.get`."""
    check(path)
    if not network["switches"]:
        raise NcpError("there is nothing to draw: no switch is connected")
    if chain and not chain["legs"]:
        raise NcpError(f"chain {chain['name']} has no path to draw: {chain.get('reason')}")
    with require("matplotlib.style").context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = _Picture(network, chain).figure
        with reports.writing(path):
            metadata = _FORMATS[path.suffix.lower()]
            figure.savefig(path, dpi=200, bbox_inches="tight", pad_inches=0.05, metadata=metadata)


def layout(graph: Any) -> dict[str, complex]:
    """Points whose distances follow the hop counts, by stress majorisation, about 1 a hop.

    NetworkX's layout of this kind needs SciPy, and its others fold rings and grids.
    """
    np = require("numpy")
    count = len(graph)
    if count == 1:
        return dict.fromkeys(graph, 0j)
    hops = nx.floyd_warshall_numpy(graph)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1  # islands lie side by side
    weights = (1 - np.eye(count)) / np.maximum(hops, 1) ** 2
    solve = np.linalg.pinv(np.diag(weights.sum(1)) - weights, hermitian=True, rcond=1e-10)

    def relax(seed: int) -> Any:
        points = np.random.RandomState(seed).randn(count, 2) @ [1, 1j]
        for step in range(250):
            apart = points[:, None] - points
            ways = apart / np.maximum(abs(apart), 1e-9)
            pull = hops * ways  # at first with equal weights, which find the outline
            points = pull.mean(1) if step < 50 else solve @ (weights * pull).sum(1)
        return points

    def stress(points: Any) -> float:
        return round(float((weights * (abs(points[:, None] - points) - hops) ** 2).sum()), 4)

    points = min(map(relax, range(8 if count <= 100 else 1)), key=stress)
    for _ in range(100):  # hubs crowd their neighbours
        apart = points[:, None] - points
        gaps = np.maximum(abs(apart), 1e-9)
        points += (apart / gaps * np.maximum(0.7 - gaps, 0)).sum(1) / 4
    points *= cmath.exp(-0.5j * cmath.phase((points**2).sum()))  # the long side is level
    at = dict(zip(graph, points))
    square = sum(cmath.exp(4j * cmath.phase(at[a] - at[b])) for a, b in graph.edges)
    if abs(square) > 0.7 * len(graph.edges):  # and so are the rows of a grid
        points *= cmath.exp(-0.25j * cmath.phase(square))
    if points[0].real > 0:
        points = -points
    return dict(zip(graph, map(complex, points.conj() if points[0].imag < 0 else points)))


def _width(share: float) -> float:
    return 1.6 + 4.4 * min(share, 1)


class _Picture:
    def __init__(self, network: Json, chain: Json | None) -> None:
        self._np, self._patches = require("numpy"), require("matplotlib.patches")
        self.figure = require("matplotlib.figure").Figure()
        self._axes = self.figure.add_axes((0, 0, 1, 1))
        self._axes.set_axis_off()
        graph = nx.Graph()
        graph.add_nodes_from(switch["name"] for switch in network["switches"])
        graph.add_edges_from((link["source"], link["target"]) for link in network["links"])
        for leg in chain["legs"] if chain else ():  # a pending chain may cross what has just gone
            nx.add_path(graph, leg["path"])
        self._labelled = (
            0 < sum(bool(link["reserved"]) for link in network["links"]) <= _MOST_LABELS
        )
        hop = 1.4 if self._labelled else 1.0
        self._at = {name: hop * point for name, point in layout(graph).items()}
        self._taken: list[complex] = []
        """Points of all that is drawn, which boxes keep clear of."""
        self._lanes: Counter[frozenset[str]] = Counter()

        for name, point in self._at.items():
            self._switch(name, point)
        self._links(network["links"])
        runs = defaultdict(list)
        if chain:
            self._path(chain)
            for number, function in enumerate(chain["functions"], 1):
                runs[function["host"]].append(f"{number} {function['type']}")
            for end, word, field in ((0, "from", "source"), (-1, "to", "destination")):
                self._box(chain["legs"][end]["path"][end], [word, chain["request"][field]], None)
        for host in sorted(network["hosts"], key=lambda host: host["name"] not in runs):
            title = f"{host['name']} {host['used']:g}/{host['capacity']:g}"
            fill = host["used"] / host["capacity"] if host["capacity"] else 0
            self._box(host["switch"], [title, *runs[host["name"]]], fill)
        self._frame(chain)

    def _switch(self, name: str, point: complex) -> None:
        disc = self._patches.Circle((point.real, point.imag), _RADIUS, fc="w", ec="k", zorder=4)
        self._axes.add_patch(disc)
        self._text(point, name if len(name) <= 5 else f"s…{name[-3:]}", size=8 - len(name) // 4 * 2)
        self._taken += [point + cmath.rect(_RADIUS, turn * cmath.tau / 12) for turn in range(12)]

    def _links(self, links: list[Json]) -> None:
        """Each half of a link shows what is reserved in the direction away from its switch."""
        cables: dict[frozenset[str], dict[Any, list[Json]]] = defaultdict(dict)
        for link in links:
            ends = sorted((link[end], link[f"{end}_port"]) for end in ("source", "target"))
            pair = frozenset((link["source"], link["target"]))
            cables[pair].setdefault(tuple(ends), []).append(link)
        for pair, parallel in cables.items():
            self._lanes[pair] = len(parallel)
            for lane, (((first, _), (last, _)), ways) in enumerate(sorted(parallel.items())):
                points = self._bow(first, last, (lane - (len(parallel) - 1) / 2) * _LANE)
                self._line(points, **_LINK)
                for way in (way for way in ways if way["reserved"]):
                    half = (points if way["source"] == first else points[::-1])[:11]
                    width = _width(way["reserved"] / max(way["bandwidth"], way["reserved"]))
                    self._line(half, linewidth=width, **_RESERVED)
                    if self._labelled:
                        text = f"{way['reserved']:g}/{way['bandwidth']:g}"
                        self._label(half[7], half[8] - half[6], text)

    def _path(self, chain: Json) -> None:
        """Arrows run on the right of their links, further out each time that one is crossed."""
        crossed: Counter[tuple[str, str]] = Counter()
        for leg in chain["legs"]:
            for hop in zip(leg["path"], leg["path"][1:]):
                crossed[hop] += 1
                lane = max(self._lanes[frozenset(hop)] - 1, 0) / 2 * _LANE
                points = self._bow(*hop, -lane - 0.13 * (crossed[hop] + self._labelled))
                points = [p for p in points if abs(p - points[-1]) > _RADIUS + 0.02]
                self._line(points[:-1], **_CHAIN)
                tip, back = points[-1], cmath.rect(0.1, cmath.phase(points[-2] - points[-1]))
                head = [tip, tip + back * (1 + 0.4j), tip + back * (1 - 0.4j)]
                self._axes.fill(*self._xy(head), color=_CHAIN["color"], linewidth=0, zorder=3)

    def _box(self, switch: str, rows: list[str], fill: float | None) -> None:
        """A host with its gauge, or an end of the chain, where there is most room by its switch."""
        if switch not in self._at:
            return
        np, origin = self._np, self._at[switch]
        gauge = 0 if fill is None else 0.07
        half = complex(0.032 * max(map(len, rows)) + 0.03, (len(rows) * _ROW + gauge + 0.02) / 2)
        ways = np.exp(1j * cmath.tau * np.arange(24) / 24)
        edge = 1 / np.maximum(abs(ways.real) / half.real, abs(ways.imag) / half.imag)
        reach = np.array([[0.1], [0.2], [0.35], [0.55], [0.8]])
        places = origin + ways * (edge + _RADIUS + reach)
        taken = np.array(self._taken)
        apart = places[..., None] - taken[abs(taken - origin) < 2 * abs(half) + 1.3]
        gaps = np.maximum(abs(apart.real) - half.real, abs(apart.imag) - half.imag)
        cost = (np.clip(0.07 - gaps, 0, 0.1)).sum(-1) + reach / 2 - gaps.min(-1).clip(0, 0.2) / 9
        middle = complex(places.flat[cost.round(6).argmin()])

        ours = fill is None or len(rows) > 1
        ink = _CHAIN["color"] if ours else "0.25"
        self._line([origin, middle], color=ink, linewidth=0.7, linestyle=":")
        corner = middle - half
        frame = {"ec": ink, "linewidth": 1.3 if ours else 0.5, "fc": "w"}
        self._rectangle(corner, 2 * half, **frame)
        if fill is not None:
            self._rectangle(corner, complex(2 * half.real, gauge), fc="0.88", ec=ink, lw=0.5)
            self._rectangle(corner, complex(2 * half.real * min(fill, 1), gauge), fc="0.15", lw=0)
        for number, row in enumerate(rows):
            point = middle + 1j * (half.imag - 0.015 - (number + 0.5) * _ROW)
            self._text(point, row, size=7, color=ink if number or fill is None else "k")
        across = np.linspace(-1, 1, 7)
        self._taken += [
            middle + complex(x * half.real, y * half.imag) for x in across for y in across
        ]

    def _frame(self, chain: Json | None) -> None:
        """Size the page so that a unit is an inch, and put the key below."""
        xs, ys = self._xy(self._taken)
        self._axes.set(xlim=(min(xs) - 0.1, max(xs) + 0.1), ylim=(min(ys) - 0.1, max(ys) + 0.1))
        width = max(xs) - min(xs) + 0.2
        self.figure.set_size_inches(width, max(ys) - min(ys) + 0.2)
        line = require("matplotlib.lines").Line2D
        key = {
            "host: cpu used/capacity": (
                self._patches.Patch(fc="0.15"),
                self._patches.Patch(fc="0.88"),
            ),
            "link: Mb/s reserved/bandwidth" if self._labelled else "link": line([], [], **_LINK),
            "10% reserved, outgoing": line([], [], linewidth=_width(0.1), **_RESERVED),
            "100% reserved, outgoing": line([], [], linewidth=_width(1), **_RESERVED),
        }
        if chain:
            key[f"chain {chain['name']}"] = line([], [], **_CHAIN)
        self.figure.legend(
            key.values(),
            key,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            ncols=len(key) if width > 9 else 2,
            handler_map={tuple: require("matplotlib.legend_handler").HandlerTuple(None, pad=0)},
            frameon=False,
            fontsize=7,
        )

    def _bow(self, first: str, last: str, left: float) -> list[complex]:
        """21 points from one switch to another, bowed to the left, and round any switch between."""
        if first > last:  # both directions take the same detour
            return self._bow(last, first, -left)[::-1]
        np, start, way = self._np, self._at[first], self._at[last] - self._at[first]
        steps = np.linspace(0, 1, 21)
        bulge = 4j * steps * (1 - steps) * way / abs(way)
        curves = start + way * steps + bulge * np.array(_BOWS)[:, None]
        others = [point for name, point in self._at.items() if name not in (first, last)]
        room = abs(curves[..., None] - others).min((1, 2), initial=_RADIUS + 0.09)
        return list(map(complex, curves[room.round(6).argmax()] + left * bulge))

    def _label(self, point: complex, way: complex, text: str) -> None:
        angle = (cmath.phase(way) * 360 / cmath.tau + 90) % 180 - 90
        point += 0.09j * way / abs(way)  # on the left, since a chain's arrows are on the right
        self._text(point, text, size=6, rotation=angle, bbox={"fc": "w", "lw": 0, "pad": 0.2})
        self._taken += [point + way / abs(way) * step / 20 for step in range(-3, 4)]

    def _line(self, points: Sequence[complex], **style: Any) -> None:
        self._axes.plot(*self._xy(points), **style)
        self._taken += points

    def _rectangle(self, corner: complex, size: complex, **style: Any) -> None:
        shape = (corner.real, corner.imag), size.real, size.imag
        self._axes.add_patch(self._patches.Rectangle(*shape, zorder=4, **style))

    def _text(self, point: complex, text: str, **style: Any) -> None:
        self._axes.text(point.real, point.imag, text, ha="center", va="center", zorder=5, **style)

    @staticmethod
    def _xy(points: Sequence[complex]) -> tuple[list[float], list[float]]:
        return [point.real for point in points], [point.imag for point in points]
