// Pan and zoom. The picture is kept fitted to the window until the user moves it.

import { byId } from "./dom.js";

const map = byId("map");
const STEP = 1.25;
let view = { x: 0, y: 0, scale: 1 };
let points = [];
let moved = false;

function show(next) {
  view = next;
  byId("scene").setAttribute("transform", `translate(${view.x} ${view.y}) scale(${view.scale})`);
}

function fit() {
  moved = false;
  const { width, height } = map.getBoundingClientRect();
  if (!points.length || !width) return;
  const xs = points.map(({ x }) => x), ys = points.map(({ y }) => y);
  const [left, right, top, bottom] = [xs, ys].flatMap((all) => [Math.min(...all), Math.max(...all)]);
  const scale = Math.min(width / (right - left + 310), height / (bottom - top + 200), 1.4);
  show({ x: (width - (left + right) * scale) / 2, y: (height - (top + bottom) * scale) / 2, scale });
}

function pan(dx, dy) {
  moved = true;
  show({ ...view, x: view.x + dx, y: view.y + dy });
}

function zoom(wanted, x = map.clientWidth / 2, y = map.clientHeight / 2) {
  moved = true;
  const scale = Math.min(Math.max(view.scale * wanted, 0.05), 5);
  const factor = scale / view.scale;
  show({ x: x - (x - view.x) * factor, y: y - (y - view.y) * factor, scale });
}

/** Say which points the picture spans. */
export function frame(spanned = points) {
  points = spanned;
  if (!moved) fit();
}

const KEYS = {
  ArrowLeft: () => pan(60, 0),
  ArrowRight: () => pan(-60, 0),
  ArrowUp: () => pan(0, 60),
  ArrowDown: () => pan(0, -60),
  "+": () => zoom(STEP),
  "=": () => zoom(STEP),
  "-": () => zoom(1 / STEP),
  0: fit,
};
map.addEventListener("keydown", (event) => {
  if (!KEYS[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  KEYS[event.key]();
});
map.addEventListener("wheel", (event) => {
  event.preventDefault();
  const { left, top } = map.getBoundingClientRect();
  const notches = Math.max(-1, Math.min(1, event.deltaY / (event.deltaMode ? 3 : 100)));
  zoom(STEP ** -notches, event.clientX - left, event.clientY - top);
}, { passive: false });

let grip = null;
map.addEventListener("pointerdown", (event) => {
  if (event.isPrimary && event.button === 0) grip = event;
});
addEventListener("pointermove", (event) => {
  if (event.pointerId !== grip?.pointerId) return;
  pan(event.clientX - grip.clientX, event.clientY - grip.clientY);
  grip = event;
});
for (const type of ["pointerup", "pointercancel"]) addEventListener(type, () => (grip = null));

byId("zoom-in").addEventListener("click", KEYS["+"]);
byId("zoom-out").addEventListener("click", KEYS["-"]);
byId("fit").addEventListener("click", fit);
new ResizeObserver(() => frame()).observe(map);
