// Draws the figures over time, from the history of the first status and from each status since.

import { byId, count, el, percent, span, svg } from "./dom.js";

const longestWindow = 600_000;
const shortestWindow = 30_000;
const longestGap = 15_000;

// A chart reads a status or a moment of its history. Either may lack recent or clients.
const charts = [
  { title: "Requests/s", read: (s) => (s.clients ?? s.recent)?.requests_per_second, format: count },
  { title: "Origin requests/s", read: (s) => s.recent?.origin_requests_per_second, format: count },
  { title: "5xx responses/s", read: (s) => s.clients?.errors_per_second, format: count },
  { title: "Hits, of cacheable", read: (s) => (s.recent?.requests_per_second ? s.recent.hit_ratio : null), format: percent, top: 1, tick: () => "100%" },
  { title: "Bytes that hopped", read: (s) => hopShare(s.clients), format: percent, top: 1, tick: () => "100%" },
  { title: "Edges per page", read: (s) => s.edges_per_page || null, format: (v) => v.toFixed(2) },
];

const hopShare = (clients) => (clients?.bytes_per_second ? Math.min(1, clients.hop_bytes_per_second / clients.bytes_per_second) : null);

let samples = [];

export const needsHistory = () => samples.length === 0;

export function drawCharts(status) {
  const now = Date.now();
  const latest = { ...status, ago_seconds: 0, recent: status.coordinator ? status.recent : null };
  for (const moment of [...(status.history ?? []), latest]) {
    samples.push({ time: now - 1000 * moment.ago_seconds, values: charts.map((chart) => chart.read(moment) ?? null) });
  }
  samples = samples.filter((sample) => now - sample.time <= longestWindow);
  const length = Math.max(shortestWindow, now - samples[0].time);
  byId("charts").replaceChildren(...charts.map((chart, i) =>
    draw(chart, samples.map((s) => ({ x: 100 - (100 * (now - s.time)) / length, time: s.time, value: s.values[i] })), length)));
}

function draw(chart, points, length) {
  const top = chart.top ?? roundUp(Math.max(1, ...points.map((p) => p.value)));
  const plot = svg("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": "true" });
  for (const run of runs(points)) {
    const line = run.map((p) => `${p.x},${100 - (100 * p.value) / top}`).join(" ");
    plot.append(
      svg("polygon", { points: `${run[0].x},100 ${line} ${run.at(-1).x},100` }),
      svg("polyline", { points: line }));
  }
  const latest = points.at(-1).value;
  return el("figure", { class: "card" },
    el("figcaption", {}, chart.title),
    el("div", { class: "reading" },
      el("strong", {}, latest === null ? "–" : chart.format(latest)),
      el("small", {}, (chart.tick ?? count)(top))),
    plot,
    el("div", { class: "axis" }, el("small", {}, `${span(length / 1000)} ago`), el("small", {}, "now")));
}

// runs splits points where there was no figure, so that no line is invented.
function runs(points) {
  const all = [];
  points.forEach((point, i) => {
    if (point.value === null) return;
    const before = points[i - 1];
    if (!before || before.value === null || point.time - before.time > longestGap) all.push([]);
    all.at(-1).push(point);
  });
  return all;
}

function roundUp(value) {
  const magnitude = 10 ** Math.floor(Math.log10(value));
  return (Math.floor(value / magnitude) + 1) * magnitude;
}
