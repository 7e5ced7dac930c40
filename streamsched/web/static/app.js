// Polls the service, and draws the verdict and the list of lanes.

import { html, show } from "./dom.js";
import { clock, count, number, zone, zoneName } from "./format.js";
import { absentLane, fullLane } from "./lane.js";

const REFRESH_MS = 500;
const TIMEOUT_MS = 8000;
const LISTED = 100;
const SEARCHABLE_FROM = 7;
const RANK = { bad: 0, warn: 1, ok: 2, away: 3 };
const SIGNS = { bad: "!", warn: "!", ok: "✓", away: "…" };
const collator = new Intl.Collator("en", { numeric: true });
const element = (id) => document.getElementById(id);

let node = null;
let lanes = [];
let detail = null;
let heardMs = null;
let failure = null;
let wake = () => {};

// Until the viewer picks a lane, the page follows the most troubled one.
const chosen = () => lanes.find((lane) => `#${lane.name}` === location.hash) ?? lanes[0];

async function ask(path) {
  // An address that was opened with a password in it cannot be the base of a fetch.
  const url = new URL(`internal/${path}`, location.origin + location.pathname);
  const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (response.status === 404 && path !== "lanes") return null;
  if (!response.ok) throw new Error(`The service answers with status ${response.status}.`, { cause: response });
  return response.json();
}

async function refresh() {
  try {
    node = await ask("lanes");
    zone.offsetS = node.utc_offset_s;
    lanes = node.lanes
      .map(([name, level, words, pending, owner]) => ({ name, level, words, pending, owner }))
      .sort((a, b) => RANK[a.level] - RANK[b.level] || collator.compare(a.name, b.name));
    const lane = chosen();
    detail = lane && lane.pending !== null ? await ask(`lanes/${lane.name}`) : null;
    if (detail) Object.assign(lane, { level: detail.level, words: detail.words, pending: detail.pending });
    [heardMs, failure] = [Date.now(), null];
  } catch (error) {
    failure = error.cause instanceof Response ? error.message : "The service does not answer.";
  }
}

function verdict() {
  if (failure) {
    const age = heardMs ? ` What you see is from ${clock(heardMs)}.` : "";
    return ["bad", "Disconnected", `${failure}${age} Trying again.`];
  }
  if (node.trouble === "starting") return ["away", "Starting", "The service is reading its journal."];
  if (node.trouble === "the broker is away") {
    return ["bad", "The broker is away", "Nothing is dispatched until it is back. Accepted jobs are kept."];
  }
  if (node.trouble) return ["bad", "This node takes no jobs", node.trouble];
  const at = (level) => lanes.filter((lane) => lane.level === level);
  const [bad, paused, away] = [at("bad"), at("warn"), at("away")];
  const troubled = [...bad, ...paused];
  const named = troubled.slice(0, 3).map((lane) => `${lane.name}: ${lane.words.toLowerCase()}`);
  if (troubled.length > 3) named.push(`and ${number(troubled.length - 3)} more`);
  if (bad.length) {
    return ["bad", `${count(bad.length, "lane needs", "lanes need")} attention`, named.join(" · ")];
  }
  if (paused.length) return ["warn", `${count(paused.length, "lane is", "lanes are")} paused`, named.join(" · ")];
  const pending = lanes.reduce((sum, lane) => sum + (lane.pending ?? 0), 0);
  const here = `${count(lanes.length - away.length, "lane")}, ${count(pending, "job")} pending, no miss in sight.`;
  if (node.notices.length) return ["warn", "This node needs a look", here];
  if (!away.length) return ["ok", "All is well", here];
  return ["ok", "All is well on this node", `${here} ${count(away.length, "lane runs", "lanes run")} elsewhere.`];
}

function drawList() {
  const wanted = element("search").value.trim().toLowerCase();
  const state = (lane) => (node.cluster && lane.owner ? `${lane.words} · ${lane.owner}` : lane.words);
  const found = lanes.filter((lane) => `${lane.name} ${state(lane)}`.toLowerCase().includes(wanted));
  const current = chosen();
  const link = (lane) =>
    html(
      "a",
      { href: `#${lane.name}`, class: lane.level, "aria-current": lane === current ? "true" : null },
      html("b", {}, lane.name),
      html("span", { title: "pending jobs" }, lane.pending !== null && number(lane.pending)),
      html("small", {}, state(lane)),
    );
  document.querySelector("nav").hidden = lanes.length < 2;
  element("search").hidden = lanes.length < SEARCHABLE_FROM && !wanted;
  show(element("lanes"), found.slice(0, LISTED).map(link));
  show(
    element("more"),
    found.length > LISTED && `Showing ${LISTED} of ${number(found.length)} lanes. Search for the rest.`,
    !found.length && "No lane matches.",
  );
}

function draw() {
  if (!node && !failure) return;
  const [level, headline, explanation] = verdict();
  element("verdict").className = level;
  show(element("sign"), SIGNS[level]);
  show(element("headline"), headline);
  show(element("explanation"), explanation);
  document.title = `${headline} · streamsched`;
  document.body.classList.toggle("stale", Boolean(failure));
  if (!heardMs) return;
  show(element("node"), `node ${node.node}`);
  show(element("clock"), `${clock(heardMs)} ${zoneName()}`);
  show(element("notices"), node.notices.map((text) => html("p", { class: "notice warn" }, text)));
  drawList();
  const [lane, place] = [chosen(), element("lane")];
  if (!lane) show(place, html("p", { class: "card empty" }, "No lane is open yet."));
  else if (lane.pending === null) show(place, absentLane(lane));
  else if (detail?.name === lane.name) show(place, fullLane(detail, place.clientWidth, node.cluster));
}

element("search").addEventListener("input", draw);
addEventListener("resize", draw);
addEventListener("hashchange", () => wake());
document.addEventListener("visibilitychange", () => wake());

for (;;) {
  await refresh();
  try {
    draw();
  } catch (error) {
    reportError(error); // one view that cannot be drawn must not freeze the page
  }
  await new Promise((resolve) => {
    wake = resolve;
    setTimeout(resolve, document.hidden ? 10 * REFRESH_MS : REFRESH_MS);
  });
}
