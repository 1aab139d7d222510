// Chains in words: the list, and one chain's facts, steps, traffic and trace.

import { byId, fact, fill, html, notice, number, rate, svg } from "./dom.js";

const MOST_LISTED = 100;
export const SAMPLES = 60;
const WINDOW = 3; // samples to a rate, because switches report up to a second late

const badge = (state) => html("span", { class: `state ${state}` }, state);
const quiet = (text, kind = "") => html("span", { class: `quiet ${kind}` }, text);

const searchable = ({ name, state, request, functions, legs }) =>
  [name, state, request.source, request.destination, functions.map(({ type, host }) => [type, host]),
    legs.map(({ path }) => path)].flat(2).join(" ").toLowerCase();

/** Chains in trouble come first, so that the limit never hides them behind healthy ones. */
export function drawList(chains, selected) {
  const words = byId("filter").value.toLowerCase().split(/\s+/).filter(Boolean);
  const found = chains.filter((chain) => words.every((word) => searchable(chain).includes(word)))
    .sort((a, b) => (a.state === "active") - (b.state === "active"));
  fill(byId("chains"), found.slice(0, MOST_LISTED).map(({ name, state, request, functions, on_detour }) =>
    html("li", {}, html("button", { "data-key": name, "aria-pressed": name === selected },
      html("b", {}, name), badge(state),
      quiet(`${request.source} → ${request.destination} · ${functions.map(({ type }) => type).join(", ")}${on_detour ? " · on a detour" : ""}`)))));
  let note = "";
  if (!chains.length) note = "There are no chains yet.";
  else if (!found.length) note = "No chain fits the filter.";
  else if (found.length > MOST_LISTED) note = `The first ${MOST_LISTED} of ${number(found.length)}. Filter to find others.`;
  byId("chains-note").textContent = note;
}

export function facts({ state, reason, delay, algorithm, enforced, mtu, request, ...chain }) {
  const match = Object.entries(request.match ?? {}).filter(([, value]) => value !== null)
    .map(([field, value]) => `${field.replace("_", " ")} ${value}`);
  return [
    html("dl", { class: "facts" },
      fact("State", badge(state)),
      fact("Delay", delay === null ? "–" : `${number(delay)} ms`),
      fact("Placed by", algorithm),
      fact("Bandwidth", rate(request.bandwidth)),
      fact("Replies", request.symmetric ? "in the chain" : "ordinary"),
      fact("Priority", number(request.priority ?? 0)),
      fact("MTU", mtu ? number(mtu) : "–"),
      fact("VLAN", request.vlan ? `${request.vlan}` : "none"),
      fact("Protected", chain.protected ? "yes" : "no"),
      fact("Match", match.join(", ") || "all IP traffic")),
    reason && notice("bad", `Why it is ${state}`, reason),
    chain.on_detour &&
      notice("bad", "It is on a detour", "The switches take it round the lost link, with no reservation, until it has a new path."),
    state === "active" && !enforced &&
      notice("bad", "Its bandwidth is not enforced", "A switch on its way has no meter for it, or does not know a link's speed."),
  ];
}

export function steps({ request, functions, legs }, stats) {
  const stop = (mark, name, ...rest) => html("li", { class: "stop" }, html("i", {}, mark),
    html("span", {}, html("b", {}, name), rest[0]), rest[1]);
  const leg = (i) => html("li", { class: "leg quiet" },
    legs[i] && [`${legs[i].path.join(" → ")} `, html("span", {}, `· ${rate(legs[i].bandwidth)}`)]);
  return [
    stop("", request.source),
    ...functions.flatMap(({ type, cpu, host }, i) => {
      const { packets, dropped } = stats?.functions[i] ?? {};
      return [leg(i), stop(`${i + 1}`, type, quiet(` ${host ? `on ${host}` : "unplaced"}, ${number(cpu)} cpu`),
        Number.isFinite(packets) && quiet(dropped ? `${number(dropped)} dropped` : `${number(packets)} pkt`, "count"))];
    }),
    leg(functions.length),
    stop("", request.destination),
  ];
}

/** `samples` are a chain's counters, oldest first, each with its `time` in ms. */
export function traffic(samples) {
  const rates = samples.slice(1).map((now, i) => {
    const then = samples[Math.max(0, i + 1 - WINDOW)];
    const perSecond = (field) => (Math.max(0, now[field] - then[field]) * 1000) / (now.time - then.time);
    return { megabits: (perSecond("bytes") * 8) / 1e6, packets: perSecond("packets") };
  });
  const latest = rates.at(-1);
  const peak = Math.max(...rates.map(({ megabits }) => megabits), 1e-6);
  const step = 100 / Math.max(rates.length - 1, 1);
  const points = rates.map(({ megabits }, i) => `${i * step},${36 - (32 * megabits) / peak}`).join(" ");
  return [
    html("p", {}, html("b", {}, latest ? rate(latest.megabits) : "–"), latest &&
      quiet(`${number(Math.round(latest.packets))} packets/s · ${number(samples.at(-1).dropped)} dropped`)),
    svg("svg", { viewBox: "0 0 100 36", preserveAspectRatio: "none", "aria-hidden": true },
      rates.length > 1 && [svg("polygon", { points: `0,36 ${points} 100,36` }), svg("polyline", { points })]),
  ];
}

export function traced({ ok, hops, reason }) {
  const way = hops.map((hop) => hop.switch ?? `${hop.function} on ${hop.host}`).join(" → ");
  return ok ? notice("good", "The probe crossed the chain", way) : notice("bad", "The probe stopped", reason, way);
}
