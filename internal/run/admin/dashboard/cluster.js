// Draws the edges, and the picture of which pages live on them.

import { bytes, byId, count, el, hint, naturally, percent, plural, redraw, table } from "./dom.js";
import { lookUp } from "./tools.js";

function meter(share, label) {
  const bar = el("i");
  bar.style.width = `${100 * Math.min(1, share || 0)}%`;
  return el("div", { class: "meter" }, el("span", {}, label), el("b", {}, bar));
}

const reports = (edge) => edge.state !== "unlinked" && edge.state !== "absent";

function fill(edge) {
  if (!reports(edge)) return "–";
  return edge.capacity_objects
    ? meter(edge.used_objects / edge.capacity_objects, `${count(edge.used_objects)} of ${plural(edge.capacity_objects, "object")}`)
    : meter(edge.used_bytes / edge.capacity_bytes, `${bytes(edge.used_bytes)} of ${bytes(edge.capacity_bytes)}`);
}

function diskFill(edge) {
  const { disk } = edge;
  if (!disk || !reports(edge)) return "–";
  const used = `${bytes(disk.used_bytes)} of ${bytes(disk.capacity_bytes)}`;
  return disk.degraded ? el("span", { class: "state absent", title: used }, "degraded") : meter(disk.used_bytes / disk.capacity_bytes, used);
}

export function drawEdges(status) {
  const edges = status.edges.toSorted((a, b) => naturally(a.id, b.id));
  const busiest = Math.max(0, ...edges.map((edge) => edge.recent.requests_per_second));
  const ready = edges.filter((edge) => edge.state === "ready").length;
  byId("edges-hint").textContent = status.coordinator
    ? `${ready} of ${edges.length} ready. Load counts the cacheable requests that an edge serves or fetches itself.`
    : "As gossip knows them.";
  const disks = edges.some((edge) => edge.disk);
  const rows = edges.map((edge) => {
    const rate = edge.recent.requests_per_second;
    return [
      el("span", { class: "edge", title: `${edge.id} at ${edge.gossip}` }, edge.id),
      el("span", { class: `state ${edge.state}` }, edge.state),
      meter(rate / busiest, `${count(rate)}/s`),
      rate > 0 ? percent(edge.recent.hit_ratio) : "–",
      edge.clients ? `${count(edge.clients.requests_per_second)}/s` : "–",
      fill(edge),
      ...(disks ? [diskFill(edge)] : []),
    ];
  });
  const header = ["Edge", "State", "Load", "Hits", "Clients", ...(disks ? ["Memory", "Disk"] : ["Fill"])];
  redraw(byId("edges"), rows.length ? table("edges", header, rows) : hint("No edge has joined yet."));
}

export function drawOrigins(status) {
  const mostShown = 12;
  const origins = status.origins.toSorted((a, b) => b.down_on.length - a.down_on.length);
  const up = origins.filter((origin) => origin.down_on.length === 0).length;
  byId("origins-hint").textContent = origins.length ? `${up} of ${origins.length} up.` : "No edge has reported any.";
  const rows = origins.slice(0, mostShown).map(({ url, up_on: upOn, down_on: downOn }) => [
    url,
    downOn.length
      ? el("span", { class: "state absent", title: downOn.join(", ") }, `down on ${downOn.length} of ${plural(upOn.length + downOn.length, "edge")}`)
      : el("span", { class: "state ready" }, "up"),
  ]);
  redraw(byId("origins"), rows.length ? table("origins", ["Origin", "Health"], rows) : "");
}

export function drawPages(status) {
  const pages = status.top_pages;
  if (pages.length === 0) {
    redraw(byId("pages"), hint("No page has been viewed yet. Open one through an edge, and it shows here."));
    return;
  }
  // In a large cluster, only the edges that hold these pages get a column.
  const mostIdleColumns = 12;
  const shown = status.edges.length <= mostIdleColumns ? status.edges.map((edge) => edge.id) : [];
  const edges = [...new Set([...shown, ...pages.flatMap((page) => Object.keys(page.held))])].sort(naturally);
  const upright = edges.some((id) => id.length > 3) && edges.length > 2;
  const header = ["Page", ...edges.map((id) => el("span", { class: upright ? "edge upright" : "edge", title: id }, id))];
  redraw(byId("pages"), table("pages", header, pages.map((page) => [pageName(page), ...cells(page, edges)])));
}

function pageName(page) {
  if (!page.name) return el("span", { class: "hint" }, `#${page.id}`);
  const button = el("button", { class: "link", title: page.name }, page.name);
  button.addEventListener("click", () => lookUp(page.name));
  return button;
}

function cells(page, edges) {
  const held = new Map(Object.entries(page.held));
  const cached = [...held.values()].reduce((sum, n) => sum + n, 0);
  return edges.map((id) => {
    const n = held.get(id) ?? 0;
    if (n === 0) return el("div", { class: "cell" });
    const title = `${id} holds ${n} of ${plural(cached, "cached object")}${id === page.home ? ", and is the page's home" : ""}`;
    const cell = el("div", { class: n / cached > 0.6 ? "cell strong" : "cell", title }, `${n}`);
    cell.style.setProperty("--share", `${10 + (90 * n) / cached}%`);
    return cell;
  });
}
