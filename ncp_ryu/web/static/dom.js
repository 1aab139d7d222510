// Makes elements. A string child becomes a text node, so users' text is never read as markup.

export const byId = (id) => document.getElementById(id);

function furnish(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...present(children));
  return element;
}

const present = (children) => children.flat().filter(Boolean);

export const html = (tag, attributes, ...children) =>
  furnish(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  furnish(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Give `parent` these children. Unchanged ones stay, and focus follows `data-key`. */
export function fill(parent, ...children) {
  const focused = parent.contains(document.activeElement) && document.activeElement.dataset.key;
  const wanted = present(children);
  wanted.forEach((child, index) => {
    const old = parent.children[index];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.children.length > wanted.length) parent.lastElementChild.remove();
  if (focused) focusKey(parent, focused);
}

export const focusKey = (parent, key) =>
  parent.querySelector(`[data-key="${CSS.escape(key)}"]`)?.focus({ preventScroll: true });

/** Run `work`, unless `element` is busy with earlier work. */
export async function whileBusy(element, work) {
  if (element.getAttribute("aria-busy") === "true") return;
  element.setAttribute("aria-busy", "true");
  try {
    await work();
  } finally {
    element.removeAttribute("aria-busy");
  }
}

export const fact = (name, ...value) =>
  html("div", {}, html("dt", {}, name), html("dd", {}, ...value));

export const notice = (tone, title, ...lines) =>
  html("p", { class: `notice ${tone}` }, html("b", {}, title),
    present(lines).map((line) => html("span", {}, line)));

const digits = new Intl.NumberFormat("en", { maximumFractionDigits: 3 });
export const number = (value) => digits.format(value);

export function rate(megabits) {
  const units = [[1e3, "Gb/s"], [1, "Mb/s"], [1e-3, "kb/s"]];
  const [size, unit] = units.find(([least]) => megabits >= least) ?? [1e-6, "b/s"];
  return `${Number((megabits / size).toPrecision(3))} ${unit}`;
}
