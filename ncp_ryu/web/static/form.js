// The form for a new chain, or a changed one. The controller judges the values, so that they have one set of rules.

import { call, chainPath, explain, Refusal } from "./api.js";
import { facts, steps } from "./chain.js";
import { byId, fill, html, notice, whileBusy } from "./dom.js";
import { countOf, moveList } from "./moves.js";

const EXAMPLES = new Map([
  ["firewall", '{"rules": [{"action": "drop", "destination_port": 23}]}'],
  ["nat", '{"address": "192.0.2.1"}'],
  ["dpi", '{"patterns": ["attack"]}'],
  ["ratelimit", '{"rate": "5 Mb/s"}'],
]);

const form = byId("form");
const rows = byId("functions");
const field = (row, name) => row.querySelector(`[name="${name}"]`);
let types = [];
let editing = false;

/** Offer the network's endpoints and function types. */
export function offer({ endpoints, hosts, names }) {
  fill(byId("endpoints"),
    Object.entries(names).slice(0, 1000).map(([name, ip]) => html("option", { value: name }, ip)),
    endpoints.slice(0, 1000).map(({ ip, switch: at }) => html("option", { value: ip }, `on ${at}`)));
  const offered = [...new Set(hosts.flatMap((host) => host.types))].sort();
  if (offered.join() === types.join()) return;
  types = offered;
  for (const row of rows.children) offerTypes(row);
}

function offerTypes(row) {
  const select = field(row, "type");
  const chosen = select.value || (types.includes("monitor") ? "monitor" : types[0]);
  fill(select, [...new Set([...types, chosen])].map((type) => type && html("option", {}, type)));
  select.value = chosen;
  hint(row);
}

function hint(row) {
  const type = field(row, "type").value, params = field(row, "params");
  params.placeholder = EXAMPLES.get(type) ?? "{}";
  params.parentElement.hidden = type === "monitor" && !params.value;
}

function addRow() {
  const row = byId("function").content.firstElementChild.cloneNode(true);
  rows.append(row);
  offerTypes(row);
  return row;
}

/** Fill the form with a chain's request, to change it. With none, it is for a new chain. */
export function load(wanted) {
  if (!wanted && !editing) return; // a new chain that was begun is kept
  editing = Boolean(wanted);
  form.reset();
  fill(rows);
  fill(byId("answer"));
  byId("form-title").textContent = editing ? `Edit ${wanted.name}` : "New chain";
  byId("create").textContent = editing ? "Save" : "Create";
  byId("plan").hidden = field(form, "name").readOnly = editing;
  if (!editing) return addRow();
  for (const input of form.querySelectorAll(".fields [name], .check [name]")) {
    const [outer, inner] = input.name.split(".");
    const given = inner ? wanted[outer]?.[inner] : wanted[outer];
    if (input.type === "checkbox") input.checked = Boolean(given);
    else input.value = given ?? "";
    input.dataset.was = given ?? "";
  }
  for (const { type, cpu, bandwidth, params: given } of wanted.functions) {
    const row = addRow();
    if (!types.includes(type)) field(row, "type").append(html("option", {}, type));
    const text = Object.keys(given).length ? JSON.stringify(given) : "";
    for (const [name, each] of Object.entries({ type, cpu, leg: bandwidth ?? "", params: text })) field(row, name).value = each;
    hint(row);
  }
}

/** A box that is not ticked says nothing, unless the chain that is being edited said no. */
function ticked(name) {
  const box = field(form, name);
  return box.checked || (editing && box.dataset.was === "false" ? false : undefined);
}

/** Nothing for an empty field, a number for one that holds a number, and otherwise its text. */
function value(input) {
  const text = input.value.trim();
  return /^-?(\d+\.?\d*|\.\d+)$/.test(text) ? Number(text) : text || undefined;
}

function params(row, position) {
  const text = field(row, "params").value.trim();
  try {
    return text ? JSON.parse(text) : undefined;
  } catch (error) {
    const message = `The params of function ${position} are not JSON: ${error.message}`;
    throw new Refusal({ reason: "invalid", message });
  }
}

function request() {
  const result = { match: {} };
  for (const input of form.querySelectorAll(".fields [name]")) {
    const [outer, inner] = input.name.split(".");
    if (inner) result.match[inner] = value(input);
    else result[outer] = value(input);
  }
  return {
    ...result,
    match: Object.values(result.match).some((each) => each !== undefined) ? result.match : undefined,
    name: field(form, "name").value.trim(),
    symmetric: field(form, "symmetric").checked,
    movable: ticked("movable"),
    make_room: ticked("make_room"),
    functions: [...rows.children].map((row, i) => ({
      type: field(row, "type").value,
      cpu: value(field(row, "cpu")),
      bandwidth: value(field(row, "leg")),
      params: params(row, i + 1),
    })),
  };
}

/** `planned` gets each plan, and null once the form no longer says what was planned. */
export function setUpForm({ planned, created }) {
  let edits = 0;
  const edited = () => {
    edits++;
    fill(byId("answer"));
    planned(null);
  };
  async function send(creating) {
    edited();
    const sent = edits;
    try {
      const wanted = request();
      const chain = await (editing ? call("PUT", chainPath(wanted.name), wanted) : call("POST", creating ? "chains" : "plan", wanted));
      if (creating) {
        field(form, "name").value = "";
        created(chain);
      } else if (sent === edits) {
        const moves = chain.moves ?? [];
        fill(byId("answer"),
          notice("good", moves.length ? `It fits after ${countOf(moves)}` : "It fits", "Nothing is reserved until you create it."),
          moves.length > 0 && moveList(moves),
          html("ol", { class: "steps" }, steps(chain)), facts(chain));
        planned(chain);
      }
    } catch (error) {
      fill(byId("answer"), explain(error));
    }
    byId("answer").firstElementChild?.scrollIntoView({ block: "nearest" });
  }
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    whileBusy(form, () => send(editing || event.submitter === byId("create")));
  });
  form.addEventListener("input", edited);
  rows.addEventListener("change", ({ target }) => hint(target.closest("li")));
  rows.addEventListener("click", ({ target }) => {
    if (!target.matches("button")) return;
    target.closest("li").remove();
    byId("add").focus();
    edited();
  });
  byId("add").addEventListener("click", () => {
    field(addRow(), "type").focus();
    edited();
  });
  addRow();
}
