// The page's state, and what changes it: polls and the user.

import { call, chainPath, explain, poll } from "./api.js";
import { drawList, facts, SAMPLES, steps, traced, traffic } from "./chain.js";
import { byId, fact, fill, focusKey, html, notice, number, whileBusy } from "./dom.js";
import { load, offer, setUpForm } from "./form.js";
import { drawMap } from "./map.js";
import { offerHosts } from "./moves.js";
import { Topology } from "./topology.js";

const topology = new Topology();
let chains = [];
let selected = null; // a chain's name
let samples = []; // of its counters
let plan = null;
let changes = 0; // made from this page; a list that was asked for before one is out of date

const selectedChain = () => chains.find(({ name }) => name === selected);

function draw() {
  const editing = !byId("form").hidden;
  const chain = editing ? null : selectedChain();
  byId("browser").hidden = editing;
  byId("detail").hidden = !chain;
  byId("forget").hidden = !topology.parts().some(({ failed }) => failed);
  drawTotals();
  drawList(chains, selected);
  drawMap(topology, editing ? plan : chain);
  if (!chain) return;
  byId("detail-name").textContent = chain.name;
  fill(byId("facts"), facts(chain));
  drawCounters(chain);
}

function drawCounters(chain) {
  fill(byId("traffic"), traffic(samples));
  fill(byId("steps"), steps(chain, samples.at(-1)));
}

function drawTotals() {
  const count = (name, all, isBad, word) => {
    const bad = all.filter(isBad).length;
    return fact(name, number(all.length - bad), bad > 0 && html("em", {}, ` + ${number(bad)} ${word}`));
  };
  const parts = (name, kind) => count(name, [...kind.values()], ({ failed }) => failed, "failed");
  const hosts = [...topology.hosts.values()].filter(({ failed }) => !failed);
  const sum = (field) => number(hosts.reduce((total, host) => total + host[field], 0));
  fill(byId("totals"),
    parts("Switches", topology.switches), parts("Links", topology.links), parts("Hosts", topology.hosts),
    fact("cpu used", `${sum("used")} of ${sum("capacity")}`),
    count("Chains", chains, ({ state }) => state !== "active", "not active"));
}

function showStatus(trouble) {
  document.body.classList.toggle("offline", Boolean(trouble));
  byId("status").className = `state ${trouble ? "down" : "active"}`;
  const text = trouble ? `${trouble}; trying again` : "Live";
  if (byId("status").textContent !== text) byId("status").textContent = text;
}

function select(name) {
  selected = name;
  samples = [];
  fill(byId("outcome"));
  draw();
}

function showForm(shown) {
  byId("form").hidden = !shown;
  draw();
  (shown ? byId("form").querySelector("input") : byId("new")).focus();
}

function edit(chain) {
  load(chain?.request.functions.length ? chain.request : null);
  plan = chain;
  showForm(true);
}

function changed(name, chain) {
  changes++;
  chains = chains.filter((other) => other.name !== name).concat(chain ?? []);
}

/** Do something to the selected chain, and show how it went unless another is selected by then. */
function act(work) {
  const name = selected;
  const show = (outcome) => name === selected && fill(byId("outcome"), outcome);
  return whileBusy(byId("detail"), async () => show(await work(name).catch(explain)));
}

async function remove(name) {
  await call("DELETE", chainPath(name));
  changed(name, null);
  select(name === selected ? null : selected);
  byId("new").focus();
}

byId("trace").addEventListener("click", () => act(async (name) => {
  fill(byId("outcome"), notice("good", "Sending a probe…"));
  return traced(await call("POST", `${chainPath(name)}/trace`, {}));
}));
byId("delete").addEventListener("click", () => {
  if (confirm(`Delete the chain ${selected}?`)) act(remove);
});
byId("chains").addEventListener("click", ({ target }) => {
  const name = target.closest("button")?.dataset.key;
  if (name) select(name === selected ? null : name);
});
byId("chains").addEventListener("keydown", (event) => {
  const item = event.target.closest("li");
  const next = { ArrowDown: item?.nextElementSibling, ArrowUp: item?.previousElementSibling }[event.key];
  if (!next) return;
  event.preventDefault();
  next.firstElementChild.focus();
});
byId("filter").addEventListener("input", () => drawList(chains, selected));
byId("new").addEventListener("click", () => edit(null));
byId("edit").addEventListener("click", () => edit(selectedChain()));
byId("cancel").addEventListener("click", () => showForm(false));
byId("forget").addEventListener("click", () => {
  topology.forgetFailed();
  draw();
  byId("map").focus();
});
addEventListener("keydown", ({ key }) => {
  if (key !== "Escape" || byId("sign-in").open) return;
  if (!byId("form").hidden) return showForm(false);
  if (byId("detail").contains(document.activeElement)) focusKey(byId("chains"), selected);
  select(null);
});

setUpForm({
  planned(chain) {
    if (chain === plan) return;
    plan = chain;
    draw();
  },
  created(chain) {
    changed(chain.name, chain);
    showForm(false);
    select(chain.name);
    byId("detail-name").focus();
  },
});

poll(async () => {
  const network = await call("GET", "network").catch((error) => {
    showStatus(error.title);
    throw error;
  });
  showStatus(null);
  topology.update(network);
  offer(network);
  offerHosts(network);
  draw();
});

poll(async () => {
  const before = changes;
  const listed = await call("GET", "chains");
  if (before !== changes) return;
  chains = listed;
  draw();
});

poll(async () => {
  if (byId("detail").hidden || byId("detail").hasAttribute("aria-busy")) return;
  const name = selected;
  const stats = await call("GET", `${chainPath(name)}/stats`).catch(() => null);
  if (name !== selected || !selectedChain()) return;
  samples = stats ? [...samples.slice(1 - SAMPLES), { ...stats, time: performance.now() }] : [];
  drawCounters(selectedChain());
});
