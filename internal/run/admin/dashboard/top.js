// Draws what an operator on call needs first: how much the origin is spared, and what loads it.

import { call } from "./api.js";
import { byId, bytes, count, el, hint, percent, plural, redraw, table } from "./dom.js";

const interval = 2000;
const titles = { site: "Site", path: "Path", url: "URL", client: "Client", agent: "User agent", reason: "Reason" };

let timer;
let asked = 0;

// watchTop polls by itself, so that a silent edge does not hold up the status, nor the status this.
export async function watchTop() {
  clearTimeout(timer);
  const turn = ++asked;
  const tables = new Set([byId("top-by").value, "client", "site"]);
  const top = await call(`top?${new URLSearchParams([...[...tables].map((by) => ["by", by]), ["sort", byId("top-sort").value], ["rows", 8]])}`);
  if (turn !== asked || top.code === 401) return;
  timer = setTimeout(watchTop, interval);
  byId("now").classList.toggle("stale", Boolean(top.error));
  if (top.error) byId("top-hint").textContent = `No fresh figures: ${top.error}.`;
  else draw(top);
}

function duration(seconds) {
  if (seconds >= 1) return `${seconds.toFixed(1)} s`;
  return `${(1000 * seconds).toFixed(seconds < 0.01 ? 2 : 0)} ms`;
}

const share = (part, whole) => (whole ? percent(Math.min(1, Math.max(0, part / whole))) : "–");

const figure = (title, value, detail, trouble) =>
  el("figure", { class: "card" }, el("figcaption", {}, title), el("strong", { class: trouble ? "problem" : "" }, value), hint(detail));

const latency = (title, l) => figure(title, l ? `~${duration(l.p99_seconds)}` : "–", l ? `median ~${duration(l.p50_seconds)}` : "no requests");

function draw(top) {
  const { total } = top;
  const seconds = Math.max(top.window_seconds, 1);
  const rate = (n) => (n > 0 && n / seconds < 10 ? (n / seconds).toFixed(1) : count(n / seconds));
  byId("figures").replaceChildren(
    figure("Origin spared: requests", share(total.requests - total.origin_requests, total.requests),
      `${rate(total.origin_requests)} of ${rate(total.requests)} a second reach it`),
    figure("Origin spared: bytes", share(total.bytes - total.origin_bytes, total.bytes),
      `it sends ${bytes(total.origin_bytes / seconds)}/s of ${bytes(total.bytes / seconds)}/s`),
    figure("Errors", share(total.errors, total.requests), `${rate(total.errors)} a second`, total.errors > 0),
    latency("Clients' latency, p99", total.latency),
    latency("Origin's latency, p99", total.origin_latency));

  const missing = top.missing.map(({ region, edge, error }) =>
    el("li", { class: "problem" }, `${edge ? [edge, region].filter(Boolean).join(" in ") : `Region ${region}`} is not counted: ${error}.`));
  byId("advice").hidden = missing.length + top.advice.length === 0;
  redraw(byId("advice"), el("ul", {}, ...missing, ...top.advice.map((text) => el("li", {}, text))));

  const columns = {
    "Origin/s": (row) => `${row.estimate ? "~" : ""}${rate(row.origin_requests)}`,
    "Origin time": (row) => share(row.origin_seconds, total.origin_seconds),
    Each: (row) => (row.origin_requests ? duration(row.origin_seconds / row.origin_requests) : "–"),
    "Requests/s": (row) => `${row.estimate ? "~" : ""}${rate(row.requests)}`,
    Hits: (row) => share(row.hits, row.requests),
    "Bytes/s": (row) => bytes(row.bytes / seconds),
    "Errors/s": (row) => rate(row.errors),
    Reason: (row) => row.reason ?? "–",
    "In memory": (row) => bytes(row.memory_bytes ?? 0),
  };
  const drawTable = (id, by, names) => {
    const { rows } = top.tables.find((t) => t.by === by);
    const cells = rows.map((row) => [el("span", { title: row.key }, row.key || "(none)"), ...names.map((name) => columns[name](row))]);
    redraw(byId(id), rows.length ? table("heaviest", [titles[by], ...names], cells) : hint("Nothing in these seconds."));
  };
  const { by } = top.tables[0];
  drawTable("top", by, [...Object.keys(columns).slice(0, 7), ...(by === "path" ? ["Reason"] : [])]);
  drawTable("clients", "client", ["Origin/s", "Origin time", "Requests/s", "Errors/s"]);
  drawTable("sites", "site", ["Origin/s", "Requests/s", "Hits", "Errors/s", "In memory"]);
  const estimates = top.tables.some(({ rows }) => rows.some((row) => row.estimate));
  byId("top-hint").textContent = `The last ${count(seconds)} s on ${plural(top.edges, "edge")}.${estimates ? " ~ marks a row of estimates." : ""}`;
}

for (const id of ["top-by", "top-sort"]) byId(id).addEventListener("change", watchTop);
