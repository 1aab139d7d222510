// Places switches so that distance on the page follows distance in hops: classical scaling for the
// outline, stress majorization for the detail. Nothing is random, so one graph has one picture.

const ROOM = 0.8; // between two switches, in link lengths
const CLEARANCE = 0.36; // between a switch and a link that passes it

/** A point for each of `count` nodes, given `edges` as pairs of indices. A link is about 1 long. */
export function layout(count, edges) {
  const hops = distances(count, edges);
  const points = outline(hops);
  const rounds = Math.min(200, Math.ceil(1e7 / count ** 2));
  for (let round = 0; round < rounds; round++) relax(points, hops);
  for (let round = 0; round < rounds / 2; round++) spread(points, edges);
  return points;
}

function distances(count, edges) {
  const neighbours = Array.from({ length: count }, () => []);
  for (const [a, b] of edges) {
    neighbours[a].push(b);
    neighbours[b].push(a);
  }
  let longest = 0;
  const rows = neighbours.map((_, start) => {
    const row = new Array(count).fill(-1);
    row[start] = 0;
    const queue = [start];
    for (const node of queue) {
      longest = Math.max(longest, row[node]);
      for (const next of neighbours[node]) {
        if (row[next] >= 0) continue;
        row[next] = row[node] + 1;
        queue.push(next);
      }
    }
    return row;
  });
  const apart = Math.max(longest + 1, Math.sqrt(count) / 2); // for islands
  return rows.map((row) => row.map((hops) => (hops < 0 ? apart : hops)));
}

const dot = (a, b) => a.reduce((sum, value, i) => sum + value * b[i], 0);

function centred(vector) {
  const mean = vector.reduce((sum, value) => sum + value, 0) / vector.length;
  return vector.map((value) => value - mean);
}

/** The two main axes of the distances, by power iteration. The longer lies across the page. */
function outline(hops) {
  const squares = hops.map((row) => row.map((value) => -(value ** 2) / 2));
  const axes = [];
  for (const seed of [1, 2]) {
    let axis = hops.map((_, i) => Math.sin(seed * (i + 1) ** 2));
    let size = 0;
    for (let round = 0; round < 60; round++) {
      const before = centred(axis);
      // Adding the vector itself favours positive eigenvalues, the only ones that are lengths.
      axis = centred(squares.map((row, i) => dot(row, before) + 2 * before[i]));
      for (const other of axes) {
        const shared = dot(axis, other.axis);
        axis = axis.map((value, i) => value - shared * other.axis[i]);
      }
      size = Math.sqrt(dot(axis, axis));
      axis = axis.map((value) => (size > 1e-9 ? value / size : 0));
    }
    axes.push({ axis, scale: Math.sqrt(size) * (axis[0] > 0 ? -1 : 1) });
  }
  const [x, y] = axes.map(({ axis, scale }) => axis.map((value) => value * scale));
  // The nudge parts switches that have the same neighbours.
  return hops.map((_, i) => ({ x: x[i] + Math.cos(i * 2.4) / 50, y: y[i] + Math.sin(i * 2.4) / 50 }));
}

function relax(points, hops) {
  points.forEach((point, i) => {
    let x = 0, y = 0, total = 0;
    points.forEach((other, j) => {
      if (i === j) return;
      const dx = point.x - other.x, dy = point.y - other.y;
      const stretch = hops[i][j] / (Math.sqrt(dx * dx + dy * dy) || 1);
      const weight = 1 / hops[i][j] ** 2;
      x += weight * (other.x + dx * stretch);
      y += weight * (other.y + dy * stretch);
      total += weight;
    });
    if (total) Object.assign(point, { x: x / total, y: y / total });
  });
}

/** Move switches off each other, and off links that are not theirs. */
function spread(points, edges) {
  for (const point of points) {
    for (const other of points) if (other !== point) repel(point, other.x, other.y, ROOM);
    for (const edge of edges) {
      const a = points[edge[0]], b = points[edge[1]];
      const dx = b.x - a.x, dy = b.y - a.y;
      const along = ((point.x - a.x) * dx + (point.y - a.y) * dy) / (dx * dx + dy * dy);
      if (along > 0.05 && along < 0.95) repel(point, a.x + along * dx, a.y + along * dy, CLEARANCE);
    }
  }
}

function repel(point, x, y, least) {
  const dx = point.x - x, dy = point.y - y;
  const gap = Math.sqrt(dx * dx + dy * dy);
  if (!gap || gap >= least) return;
  point.x += (dx / gap) * (least - gap) * 0.3;
  point.y += (dy / gap) * (least - gap) * 0.3;
}
