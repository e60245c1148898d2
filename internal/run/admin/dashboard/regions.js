// Draws every region, beside the figures of the node's own.

import { byId, count, el, percent, plural, redraw, span, table } from "./dom.js";

function state({ status, error, drained }) {
  if (!status) return el("span", { class: "state absent", title: error }, "unreachable");
  if (drained) return el("span", { class: "state" }, status.coordinator ? "drained" : "drained, no coordinator");
  return status.coordinator ? el("span", { class: "state ready" }, "up") : el("span", { class: "state" }, "no coordinator");
}

function figures({ status }) {
  if (!status) return ["–", "–", "–", "–"];
  const { edges, clients, recent } = status;
  return [
    el("span", { title: edges.map((edge) => `${edge.id}: ${edge.state}`).join("\n") },
      `${edges.filter((edge) => edge.state === "ready").length} of ${edges.length}`),
    clients ? `${count(clients.requests_per_second)}/s` : "–",
    recent.requests_per_second > 0 ? percent(recent.hit_ratio) : "–",
    `${count(recent.origin_requests_per_second)}/s`,
  ];
}

function roundTrip(region, own) {
  if (region.name === own) return "here";
  return region.address ? el("span", { title: region.address }, `${count(1000 * region.round_trip_seconds)} ms`) : "–";
}

export function drawRegions({ region: own, regions = [] }) {
  byId("world").hidden = regions.length === 0;
  if (regions.length === 0) return;
  byId("regions-hint").textContent = `The other figures on this page are of ${own}. Look-ups and purges reach all regions.`;
  redraw(byId("regions"), table("plain", ["Region", "State", "Edges ready", "Clients", "Hits", "To origins", "Round trip"],
    regions.map((region) => [el("strong", {}, region.name), state(region), ...figures(region), roundTrip(region, own)])));
}

export function regionTroubles({ region: own, regions = [] }) {
  const answering = new Set(regions.filter((region) => region.status).map((region) => region.name));
  return regions.flatMap(({ name, status, error, differences }) => {
    if (!status) return [`Region ${name} is unreachable: ${error}.`];
    const down = status.origins.filter((origin) => origin.down_on.length > 0).length;
    return [
      differences.length > 0 && `Region ${name} differs from the others in ${differences.join(", ")}.`,
      ...(status.following ?? []).filter((f) => f.error && answering.has(f.region)).map((f) =>
        `Region ${name} has had no purges from ${f.region}${f.lag_seconds ? ` for ${span(f.lag_seconds)}` : ""}: ${f.error}.`),
      ...(name === own ? [] : [
        down > 0 && `Region ${name} takes ${plural(down, "origin")} to be down.`,
        ...status.differences.map(({ node, settings }) => `${node} differs from the rest of ${name} in ${settings.join(", ")}.`),
      ]),
    ];
  });
}
