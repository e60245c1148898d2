// The look-up and purge forms.

import { call } from "./api.js";
import { bytes, byId, el, plural, span, table } from "./dom.js";

const problem = (text) => el("p", { class: "problem" }, text);
const scrolling = (content) => el("div", { class: "scroll" }, content);

// onSubmit shows what work returns in the box, one submission at a time.
function onSubmit(form, box, work) {
  const button = form.querySelector("button");
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (button.disabled) return;
    button.disabled = true;
    try {
      box.replaceChildren(...(await work()));
    } finally {
      button.disabled = false;
    }
  });
}

export function lookUp(url) {
  byId("explain-url").value = url;
  byId("explain").requestSubmit();
  byId("explain").scrollIntoView({ block: "nearest" });
}

function freshness(copy) {
  if (copy.soft_purged) return "stale by a soft purge";
  return copy.fresh_seconds > 0 ? `fresh for ${span(copy.fresh_seconds)}` : `stale for ${span(-copy.fresh_seconds)}`;
}

const holdersOf = ({ copies }) => [...new Set(copies.map((copy) => copy.edge))];

function regionCopies({ name, shield, explanation, error }) {
  const label = shield ? `${name} (shield)` : name;
  if (!explanation) return [label, "unknown", error];
  const [oldest] = explanation.copies.toSorted((a, b) => b.age_seconds - a.age_seconds);
  return oldest ? [label, holdersOf(explanation).join(", "), freshness(oldest)] : [label, "–", explanation.reason];
}

onSubmit(byId("explain"), byId("explanation"), async () => {
  const reply = await call(`explain?url=${encodeURIComponent(byId("explain-url").value)}`);
  if (reply.error) return [problem(reply.error)];
  const holders = holdersOf(reply);
  const here = reply.region ? ` in ${reply.region}` : "";
  const parts = [
    el("p", {}, el("strong", {}, holders.length ? `Cached on ${holders.join(", ")}${here}` : `Not cached${here}`), `: ${reply.reason}`),
    el("p", { class: "hint" }, `${reply.name} is part of ${plural(reply.degree, "page")}.`),
    ...reply.routes.map((line) => el("p", { class: "hint" }, `Route ${line}`)),
  ];
  if (reply.copies.length) {
    parts.push(scrolling(table("plain", ["Edge", "Status", "Size", "Age", "Freshness", "Variant", "Tags"], reply.copies.map((c) =>
      [c.edge, `${c.status}`, c.size_bytes < 0 ? "–" : bytes(c.size_bytes), span(c.age_seconds), freshness(c), c.variant, c.tags.join(", ")]))));
  }
  if (reply.regions) parts.push(scrolling(table("plain", ["Region", "Cached on", "State"], reply.regions.map(regionCopies))));
  if (reply.partners.length) {
    parts.push(el("details", {}, el("summary", {}, plural(reply.partners.length, "cached partner")),
      table("partners", ["Object", "Shared pages", "Cached on"], reply.partners.map((p) => [p.name, `${p.shared_pages}`, p.edges.join(", ")]))));
  }
  return parts;
});

const kind = byId("purge-kind");
const showExample = () => { byId("purge-value").placeholder = kind.selectedOptions[0].dataset.example; };
kind.addEventListener("change", showExample);
showExample();

onSubmit(byId("purge"), byId("purged"), async () => {
  const value = byId("purge-value").value;
  const broad = kind.value === "sites" || kind.value === "prefixes";
  if (broad && !confirm(`Purge everything under ${value}? Its origin will get all those requests again.`)) return [];
  const reply = await call("purge", { [kind.value]: [value], soft: byId("purge-soft").checked });
  const parts = reply.error ? [problem(reply.error)] : [];
  if (reply.regions) {
    parts.push(el("p", {}, el("strong", {}, `Purge ${reply.sequence}`), ` is recorded in ${reply.region}. What is absent catches up on its return.`),
      scrolling(table("plain", ["Region", "State", "Acknowledged", "Not acknowledged", "Absent"], reply.regions.map((r) =>
        [r.name, r.state, ...[r.acknowledged, r.unacknowledged, r.absent].map((edges) => edges.join(", ") || "–")]))));
  } else if (reply.sequence) {
    parts.push(el("p", {}, el("strong", {}, `Purge ${reply.sequence}`), ` was acknowledged by ${reply.acknowledged.join(", ") || "no edge"}.`));
    if (reply.absent.length) parts.push(el("p", {}, `Absent, to catch up on return: ${reply.absent.join(", ")}.`));
  }
  return parts;
});
