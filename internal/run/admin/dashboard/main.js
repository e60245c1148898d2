// Polls the cluster's status and redraws the page.

import { call, hasToken, setToken } from "./api.js";
import { drawCharts, needsHistory } from "./charts.js";
import { drawEdges, drawOrigins, drawPages } from "./cluster.js";
import { byId, plural } from "./dom.js";
import { drawRegions, regionTroubles } from "./regions.js";
import { watchTop } from "./top.js";

const interval = 2000;
const topPages = 24;
const main = document.querySelector("main");

function warn(text) {
  byId("alert").hidden = !text;
  if (byId("alert").textContent !== text) byId("alert").textContent = text;
}

function askForToken() {
  main.hidden = true;
  byId("login").hidden = false;
  byId("summary").textContent = "";
  warn(hasToken() ? "That token is not this node's." : "");
  byId("token").focus();
}

function troubles(status) {
  const down = status.origins.filter((origin) => origin.down_on.length > 0).length;
  return [
    !status.coordinator && "This node reaches no coordinator. Edges keep serving, but purges cannot be recorded.",
    down > 0 && `${plural(down, "origin")} ${down === 1 ? "is" : "are"} down.`,
    ...status.differences.map(({ node, settings }) => `${node} differs from the others in ${settings.join(", ")}.`),
    ...regionTroubles(status),
  ].filter(Boolean);
}

function draw(status) {
  main.hidden = false;
  byId("summary").textContent = status.coordinator
    ? [...(status.region ? [`region ${status.region}`] : []), plural(status.edges.length, "edge"), `${status.placement} placement`,
      `${plural(status.pages, "page")} and ${plural(status.objects, "object")} known`].join(" · ")
    : "";
  warn(troubles(status).join(" "));
  drawRegions(status);
  drawCharts(status);
  drawEdges(status);
  drawOrigins(status);
  drawPages(status);
}

async function poll() {
  const status = await call(`status?top_pages=${topPages}&history=${needsHistory()}`);
  if (status.code === 401) {
    askForToken();
    return;
  }
  setTimeout(poll, interval);
  main.classList.toggle("outdated", Boolean(status.error));
  if (status.error) warn(`No fresh figures: ${status.error}. Trying again.`);
  else draw(status);
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(byId("token").value.trim());
  byId("token").value = "";
  byId("login").hidden = true;
  poll();
  watchTop();
});

poll();
watchTop();
