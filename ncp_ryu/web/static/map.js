// Draws switches, links and a chain's path.

import { captions } from "./captions.js";
import { byId, fill, html, number, rate, svg } from "./dom.js";
import { layout } from "./layout.js";
import { frame } from "./viewport.js";

const RADIUS = 18;
const RING = RADIUS + 3;
const LANE = 16; // between parallel links

let shape = "";
let places = new Map();
let descriptions = new Map();
let inspected = null;

export function drawMap(topology, chain) {
  const names = topology.names();
  const bundles = topology.bundles();
  const pairs = [...bundles.keys()].map((pair) => pair.split(" "));
  arrange(names, pairs);
  const crossed = new Set(chain?.legs.flatMap((leg) => leg.path));
  descriptions = new Map();
  fill(byId("links"), [...bundles.values()].flatMap((links) => links.map(drawLink)));
  fill(byId("switches"), names.map((name) => drawSwitch(topology, name, crossed.has(name))));
  fill(byId("path"), drawPath(chain, bundles));
  fill(byId("captions"), captions(topology, chain, places, pairs));
  byId("path").classList.toggle("planned", chain?.state === "planned");
  byId("empty").hidden = names.length > 0;
  inspect(inspected);
}

/** Failed parts are still in the topology, so only a new or forgotten part moves anything. */
function arrange(names, pairs) {
  const next = JSON.stringify([names, pairs]);
  if (next === shape) return;
  shape = next;
  const index = new Map(names.map((name, i) => [name, i]));
  const length = names.length > 16 ? 105 : 170;
  const points = layout(names.length, pairs.map((pair) => pair.map((name) => index.get(name))))
    .map(({ x, y }) => ({ x: Math.round(x * length), y: Math.round(y * length) }));
  places = new Map(names.map((name, i) => [name, points[i]]));
  frame(points);
}

/** A group whose x axis runs from one switch to another, and the distance between them. */
function between(one, other) {
  const a = places.get(one), b = places.get(other);
  const angle = (Math.atan2(b.y - a.y, b.x - a.x) * 180) / Math.PI;
  return [`translate(${a.x} ${a.y}) rotate(${angle})`, Math.hypot(b.x - a.x, b.y - a.y)];
}

const tone = (share) => (share >= 0.8 ? "high" : "low");

function direction({ name, port, out }, far) {
  const state = out
    ? `${rate(out.reserved)} of ${rate(out.bandwidth)} reserved, ${number(out.delay)} ms`
    : "failed";
  return `${name}:${port} → ${far.name}:${far.port}: ${state}`;
}

function directions({ ends, failed }) {
  const [one, other] = failed ? ends.map(({ name, port }) => ({ name, port })) : ends;
  return [direction(one, other), direction(other, one)];
}

/** Each half of a link shows what is reserved in the direction that leaves its switch. */
function drawLink(link, lane, bundle) {
  const { key, ends, failed } = link;
  const [transform, length] = between(ends[0].name, ends[1].name);
  const middle = length / 2, bow = (lane - (bundle.length - 1) / 2) * LANE;
  const halves = [`M0 0Q${middle / 2} ${bow} ${middle} ${bow}`,
    `M${length} 0Q${middle * 1.5} ${bow} ${middle} ${bow}`];
  const loads = ends.map(({ out }, i) => {
    if (failed || !out?.reserved) return null;
    const share = Math.min(out.reserved / out.bandwidth, 1);
    return svg("path", { class: `load ${tone(share)}`, d: halves[i], "stroke-width": 3 + 5 * share });
  });
  descriptions.set(key, () => [`${ends[0].name} – ${ends[1].name}`, ...directions(link)]);
  return svg("g", { class: failed ? "link failed" : "link", "data-key": key, transform },
    ["reach", "wire"].map((kind) => svg("path", { class: kind, d: halves.join("") })),
    loads,
    failed && svg("path", { class: "cross", d: `M${middle - 5} ${bow - 5}l10 10m0 -10l-10 10` }));
}

/** The ring round a switch has one arc for each of its compute hosts. */
function drawSwitch(topology, name, crossed) {
  const { x, y } = places.get(name);
  const { failed } = topology.switches.get(name);
  const hosts = topology.hostsAt(name);
  const span = 360 / hosts.length - (hosts.length > 1 ? 10 : 0);
  const arcs = hosts.flatMap((host, i) => {
    const share = host.failed ? 0 : Math.min(host.used / host.capacity, 1);
    const arc = (kind, part) => svg("circle", {
      class: kind, r: RING, pathLength: 360, "stroke-dasharray": `${span * part} 360`,
      transform: `rotate(${(360 * i) / hosts.length - 90})`,
    });
    return [arc(host.failed ? "track failed" : "track", 1), share > 0 && arc(`load ${tone(share)}`, share)];
  });
  descriptions.set(name, () => describeSwitch(topology, name));
  return svg("g", {
    class: ["switch", failed && "failed", crossed && "crossed"].filter(Boolean).join(" "),
    "data-key": name, transform: `translate(${x} ${y})`, tabindex: 0, role: "img",
    "aria-label": failed ? `${name}, failed` : name, "aria-describedby": "inspector",
  }, arcs, svg("circle", { class: "body", r: RADIUS }),
  svg("text", {}, name.length > 5 ? `…${name.slice(-3)}` : name));
}

function describeSwitch(topology, name) {
  const { label, failed } = topology.switches.get(name);
  return [
    `${name}${label ? ` (${label})` : ""}${failed ? ": failed" : ""}`,
    ...topology.hostsAt(name).map((host) => `Host ${host.name}: ${
      host.failed ? "failed" : `${number(host.used)} of ${number(host.capacity)} cpu used`}`),
    ...[...topology.links.values()].flatMap((link) =>
      directions(link).filter((_, i) => link.ends[i].name === name)),
    ...topology.endpoints.filter((endpoint) => endpoint.switch === name).slice(0, 12)
      .map(({ ip, port, name: called }) => `Endpoint ${ip}${called ? ` (${called})` : ""} on port ${port}`),
  ];
}

/** An arrow a hop. Arrows keep to the right, so a way there and back shows as two. */
function drawPath(chain, bundles) {
  const uses = new Map();
  return (chain?.legs ?? []).flatMap(({ path }) => path.slice(1).map((to, i) => {
    const from = path[i], hop = `${from} ${to}`;
    if (!places.has(from) || !places.has(to)) return null;
    const lanes = (bundles.get(hop) ?? bundles.get(`${to} ${from}`))?.length ?? 1;
    const earlier = uses.get(hop) ?? 0;
    uses.set(hop, earlier + 1);
    const side = 10 + ((lanes - 1) * LANE) / 2 + 8 * Math.min(earlier, 3);
    const [transform, length] = between(from, to);
    const tip = length - RING - 3;
    return svg("g", { class: "hop", "data-hop": hop, transform },
      svg("path", { class: "shaft", d: `M${RING + 3} ${side}H${tip - 9}` }),
      svg("path", { class: "head", d: `M${tip} ${side}l-12 -6v12z` }));
  }));
}

function inspect(key) {
  inspected = key;
  const lines = descriptions.get(key)?.() ?? [];
  fill(byId("inspector"), lines.map((line) => html("p", {}, line)));
  byId("inspector").hidden = !lines.length;
}

for (const type of ["pointerover", "focusin"]) {
  document.addEventListener(type, ({ target }) => inspect(target.closest("#map [data-key]")?.dataset.key));
}
