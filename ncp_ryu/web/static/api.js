// Calls to the controller: the token, errors, and polling.

import { byId, notice } from "./dom.js";

const TITLES = {
  invalid: "The request is not valid",
  exists: "That name is taken",
  not_found: "That does not exist",
  overlap: "Another chain has that traffic",
  unknown_endpoint: "An endpoint does not answer",
  no_capacity: "No host has room",
  no_bandwidth: "No path has the bandwidth",
  no_route: "There is no path",
  stateful: "A function would lose its state",
  too_slow: "The path is too slow",
  switch_error: "A switch failed",
  function_error: "A function failed",
  unauthorized: "Access is denied",
  too_large: "The request is too large",
  busy: "The controller is busy",
  unreachable: "The controller is unreachable",
};

export class Refusal extends Error {
  constructor({ reason, message }) {
    super(message);
    this.reason = reason;
    this.title = TITLES[reason] ?? "The controller refused";
  }
}

/** A refusal as a notice. Any other error is a fault of ours, and is thrown on. */
export function explain(error) {
  if (!(error instanceof Refusal)) throw error;
  return notice("bad", error.title, error.message);
}

export const chainPath = (name) => `chains/${encodeURIComponent(name)}`;

export async function call(method, path, body) {
  const token = sessionStorage.getItem("token");
  const headers = { "Content-Type": "application/json" };
  // A header holds bytes, one a character.
  if (token) headers.Authorization = `Bearer ${String.fromCharCode(...new TextEncoder().encode(token))}`;
  const signal = AbortSignal.timeout(path === "network" ? 5_000 : 120_000);
  let response, answer;
  try {
    response = await fetch(`v1/${path}`, { method, headers, signal, body: JSON.stringify(body) });
    answer = await response.json();
  } catch {
    const message = "No answer came. If this was a change, see the list for whether it was made.";
    throw new Refusal({ reason: "unreachable", message });
  }
  if (response.ok) return answer;
  if (response.status === 401 && token === sessionStorage.getItem("token")) askForToken(token);
  throw new Refusal(answer?.error ?? { message: `HTTP status ${response.status}` });
}

function askForToken(refused) {
  if (byId("sign-in").open) return;
  byId("token-note").textContent = refused ? "That token is wrong." : "It is kept until this tab closes.";
  byId("sign-in").showModal();
}

byId("sign-in").addEventListener("submit", () => {
  sessionStorage.setItem("token", byId("token").value.trim());
  byId("token").value = "";
});

/** Repeat `work` each second. Slow work is spaced out, so that watching never loads the controller. */
export async function poll(work) {
  for (;;) {
    const start = performance.now();
    let pause = 1000;
    try {
      if (!document.hidden && !byId("sign-in").open) await work();
      pause = Math.min(Math.max(pause, 8 * (performance.now() - start)), 15_000);
    } catch (error) {
      if (!(error instanceof Refusal)) console.error(error);
    }
    await new Promise((resolve) => setTimeout(resolve, pause));
  }
}
