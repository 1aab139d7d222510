// The words beside a switch: its label, hosts and endpoints, and where the shown chain starts, works and ends.

import { number, svg } from "./dom.js";

const LINE = 20;
const MOST_LINES = 7;
const GAP = 28; // from a switch's centre
const pen = document.createElement("canvas").getContext("2d");
pen.font = "600 12px system-ui, sans-serif";

export function captions(topology, chain, places, pairs) {
  const lines = new Map([...places.keys()].map((name) => [name, []]));
  const add = (name, kind, text) => lines.get(name)?.push({ kind, text });
  for (const { name, label } of topology.switches.values()) {
    if (label) add(name, "host label", label.length > 24 ? `${label.slice(0, 23)}\u2026` : label);
  }
  if (chain?.legs.length) {
    add(chain.legs[0].path[0], "end", `from ${topology.title(chain.request.source)}`);
    chain.functions.forEach(({ type }, i) => add(chain.legs[i].path.at(-1), "function", `${i + 1} ${type}`));
    add(chain.legs.at(-1).path.at(-1), "end", `to ${topology.title(chain.request.destination)}`);
  }
  for (const { name, switch: at, failed, used, capacity, ports, types } of topology.hosts.values()) {
    if (failed) add(at, "host failed", `${name} failed`);
    else if (ports) add(at, "host", `${name} (${types[0]} appliance) ${number(used)}/${number(capacity)}`);
    else if (used || places.size <= 16) add(at, "host", `${name} ${number(used)}/${number(capacity)}`);
  }
  for (const at of places.size <= 16 ? places.keys() : []) {
    const here = topology.machinesAt(at).map(({ ip }) => topology.title(ip));
    if (here.length) add(at, "host endpoint", here.length > 2 ? `${here.length} endpoints` : here.join(", "));
  }
  const obstacles = obstaclesOf(chain, places, pairs);
  return [...lines].filter(([, own]) => own.length)
    .sort((a, b) => b[1].length - a[1].length)
    .map(([name, own]) => caption(places.get(name), shortened(own), obstacles));
}

function shortened(lines) {
  if (lines.length <= MOST_LINES) return lines;
  const more = { kind: "host", text: `${lines.length - MOST_LINES + 1} more` };
  return [...lines.slice(0, MOST_LINES - 3), more, ...lines.slice(-2)];
}

/** Squares that a caption should not cover, each with the cost of doing so. */
function obstaclesOf(chain, places, pairs) {
  const along = (one, other, radius, cost) => {
    const a = places.get(one), b = places.get(other);
    return a && b ? [0.3, 0.4, 0.5, 0.6, 0.7].map((t) =>
      ({ x: a.x + t * (b.x - a.x), y: a.y + t * (b.y - a.y), radius, cost })) : [];
  };
  return [
    ...[...places.values()].map((place) => ({ ...place, radius: 22, cost: 12 })),
    ...pairs.flatMap(([one, other]) => along(one, other, 4, 2)),
    ...(chain?.legs ?? []).flatMap(({ path }) => path.slice(1).flatMap((to, i) => along(path[i], to, 15, 4))),
  ];
}

/** It goes on the side where it covers least, and then is an obstacle itself. */
function caption(place, lines, obstacles) {
  const width = Math.max(...lines.map(({ kind, text }) =>
    pen.measureText(text).width + (kind.startsWith("host") ? 0 : 14)));
  const height = lines.length * LINE;
  const overlap = (offset, half, radius) =>
    Math.max(0, Math.min(offset + radius, half) - Math.max(offset - radius, -half));
  const near = obstacles.filter(({ x, y }) =>
    Math.abs(x - place.x) < width + 2 * GAP && Math.abs(y - place.y) < height + 2 * GAP);
  const sides = [[0, 1], [0, -1], [1, 0], [-1, 0], [1, 1], [1, -1], [-1, 1], [-1, -1]].map(([dx, dy]) => {
    const gap = dx && dy ? GAP * 0.68 : GAP;
    const x = place.x + dx * (gap + width / 2), y = place.y + dy * (gap + height / 2);
    const cost = near.reduce((sum, it) => sum +
      it.cost * overlap(it.x - x, width / 2, it.radius) * overlap(it.y - y, height / 2, it.radius), 0);
    return { x, y, cost };
  });
  const { x, y } = sides.reduce((best, side) => (side.cost < best.cost ? side : best));
  const rows = lines.map((_, i) => (i + 0.5) * LINE - height / 2);
  for (const row of rows) {
    for (let dx = -width / 2; dx < width / 2; dx += LINE) {
      obstacles.push({ x: x + dx + LINE / 2, y: y + row, radius: LINE / 2, cost: 20 });
    }
  }
  return svg("g", { class: "caption", transform: `translate(${x} ${y})` },
    lines.flatMap(({ kind, text }, i) => [
      !kind.startsWith("host") &&
        svg("rect", { class: kind, x: -width / 2, y: rows[i] - 8.5, width, height: 17, rx: 5 }),
      svg("text", { class: kind, y: rows[i] }, text),
    ]));
}
