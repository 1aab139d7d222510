// Plans that move running chains: shown first, and run only when the user says so.

import { call, explain } from "./api.js";
import { byId, fill, html, notice, number, whileBusy } from "./dom.js";

const MOST_LISTED = 50;
const panel = byId("moving");
let shown = null; // the call whose plan is on show

export function moveList(moves) {
  return [
    html("ol", { class: "moves" }, moves.slice(0, MOST_LISTED).map(({ name, functions, legs }) =>
      html("li", {}, html("b", {}, name), ` ${functions.map(({ type, host }) => `${type} on ${host}`).join(", ")}`,
        html("span", { class: "quiet" }, legs.map(({ path }) => path.join(" → ")).join(" | "))))),
    moves.length > MOST_LISTED && html("p", { class: "quiet" }, `And ${number(moves.length - MOST_LISTED)} more.`),
  ];
}

export const countOf = (moves) => (moves.length === 1 ? "1 move" : `${number(moves.length)} moves`);

/** Offer the network's hosts, and those that are drained and away. */
export function offerHosts({ hosts, drained }) {
  const select = byId("host"), chosen = select.value;
  const names = [...new Set([...hosts.map(({ name }) => name), ...drained])].sort();
  fill(select, names.map((name) => html("option", { value: name }, drained.includes(name) ? `${name} (drained)` : name)));
  if (names.includes(chosen)) select.value = chosen;
}

function ask(path, body, dry_run) {
  return whileBusy(panel, async () => {
    forget();
    try {
      const { moves, ...result } = await call("POST", path, { ...body, dry_run });
      fill(byId("moves"),
        notice("good", dry_run ? `The plan has ${countOf(moves)}` : `Done, in ${countOf(moves)}`,
          "objective" in result && `The objective goes from ${number(result.objective_before)} to ${number(result.objective)}.`,
          result.emptied?.length > 0 && `It empties ${result.emptied.join(", ")}.`,
          result.name && `${result.name} then takes no new functions.`),
        moveList(moves));
      shown = dry_run ? [path, body] : null;
      byId("run").hidden = !shown;
    } catch (error) {
      fill(byId("moves"), explain(error));
    }
  });
}

function forget() {
  byId("run").hidden = true;
  fill(byId("moves"));
}

const hostPath = (verb) => `hosts/${encodeURIComponent(byId("host").value)}/${verb}`;

byId("repack").addEventListener("click", () => ask("repack", {}, true));
byId("drain").addEventListener("click", () => ask(hostPath("drain"), { force: byId("force").checked }, true));
byId("run").addEventListener("click", () => ask(...shown, false));
byId("resume").addEventListener("click", () => whileBusy(panel, async () => {
  forget();
  const resumed = ({ name }) => notice("good", `${name} takes functions again`);
  fill(byId("moves"), await call("POST", hostPath("resume"), {}).then(resumed, explain));
}));
panel.addEventListener("input", forget);
