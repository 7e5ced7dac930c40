// Polls the service, draws the page, and follows what the viewer does.

import { act, writing } from "./actions.js";
import { address, linkTo, linkToSearch } from "./address.js";
import { empty } from "./cards.js";
import { html, show } from "./dom.js";
import { clock, number, zone, zoneName } from "./format.js";
import { foundJobs, keptJobs, liveJobs } from "./jobs.js";
import { absentLane, overview, summary, tabs } from "./lane.js";
import { Refused, view } from "./service.js";
import { verdict } from "./verdict.js";
import { workers } from "./workers.js";

const REFRESH_MS = 500;
const LISTED = 100;
const SEARCHABLE_FROM = 7;
const ROWS = [25, 100, 500];
// A list keeps still for this long after the pointer has moved over it, so that a click hits its row.
const STILL_MS = 1000;
const RANK = { bad: 0, warn: 1, ok: 2, away: 3 };
const SIGNS = { bad: "!", warn: "!", ok: "✓", away: "…" };
const collator = new Intl.Collator("en", { numeric: true });
const element = (id) => document.getElementById(id);

let node = null;
let lanes = [];
let shown = null; // the lane, the tab and the text that were last fetched, with what came
let drawn = null;
let rows = ROWS[0];
let stillUntilMs = 0;
let heardMs = null;
let failure = null;
let woken = false;
let endSleep = () => {};

// Until the viewer picks a lane, the page follows the most troubled one.
function chosen() {
  const { lane } = address();
  if (!lane) return lanes[0];
  return lanes.find(({ name }) => name === lane) ?? { name: lane, level: "away", words: "Not open" };
}

const laneRows = (of) => of.lanes.map(([name, level, words, pending, owner]) => ({ name, level, words, pending, owner }));

// Each node knows how its own lanes are doing, and only the names of the others.
async function fetchLanes() {
  const here = await view("lanes");
  const byName = new Map(laneRows(here).map((lane) => [lane.name, lane]));
  const peers = new Set([...byName.values()].map((lane) => lane.owner).filter((name) => name && name !== here.node));
  for (const { value: peer } of await Promise.allSettled([...peers].map((name) => view("lanes", { node: name })))) {
    if (!peer) continue;
    for (const lane of laneRows(peer)) if (lane.pending !== null) byName.set(lane.name, lane);
    const news = [peer.trouble, ...peer.notices].filter((text) => text && !here.notices.includes(text));
    here.notices.push(...news.map((text) => `node ${peer.node}: ${text}`));
    here.peers_noticed ||= news.length > 0;
  }
  node = here;
  lanes = [...byName.values()].sort((a, b) => RANK[a.level] - RANK[b.level] || collator.compare(a.name, b.name));
}

async function fetchLane(row) {
  const { tab, text } = address();
  const path = `lanes/${encodeURIComponent(row.name)}`;
  try {
    const [lane, list] = await Promise.all([view(path), tab && view(`${path}/${tab}`, { text, most: rows })]);
    Object.assign(row, { level: lane.level, words: lane.words, pending: lane.pending });
    return { row, tab, text, lane, list };
  } catch (error) {
    if (!(error instanceof Refused)) throw error;
    return { row, why: row.owner === null ? "No node runs this lane at present." : error.message };
  }
}

async function refresh() {
  try {
    await fetchLanes();
    zone.offsetS = node.utc_offset_s;
    writing.allowed = node.writes;
    const row = chosen();
    shown = row && (await fetchLane(row));
    [heardMs, failure] = [Date.now(), null];
  } catch (error) {
    failure = error instanceof Refused ? error.message : "The service does not answer.";
  }
}

function banner() {
  if (!failure) return verdict(node, lanes);
  const age = heardMs ? ` What you see is from ${clock(heardMs)}.` : "";
  return ["bad", "Disconnected", `${failure}${age} Trying again.`];
}

function drawList() {
  const wanted = element("search").value.trim().toLowerCase();
  const state = (lane) => (node.cluster && lane.owner ? `${lane.words} · ${lane.owner}` : lane.words);
  const found = lanes.filter((lane) => `${lane.name} ${state(lane)}`.toLowerCase().includes(wanted));
  const current = chosen();
  const link = (lane) =>
    html(
      "a",
      { href: linkTo(lane.name), class: lane.level, "aria-current": lane === current ? "true" : null },
      html("b", {}, lane.name),
      html("span", { title: "pending jobs" }, lane.pending !== null && number(lane.pending)),
      html("small", {}, state(lane)),
    );
  element("list").hidden = lanes.length < 2 && current === lanes[0];
  element("search").hidden = lanes.length < SEARCHABLE_FROM && !wanted;
  show(element("lanes"), found.slice(0, LISTED).map(link));
  show(
    element("more"),
    found.length > LISTED && `Showing ${LISTED} of ${number(found.length)} lanes. Search for the rest.`,
    !found.length && "No lane matches.",
  );
}

function tabContent({ lane, tab, text, list }) {
  if (!tab) return overview(lane, element("tab").clientWidth);
  if (tab === "live") return liveJobs(lane, list);
  if (tab === "workers") return workers(lane, list);
  return tab === "found" ? foundJobs(lane, text, list) : keptJobs(lane, tab, list);
}

function drawLane() {
  const { row, why, lane, tab, text, list } = shown ?? {};
  element("bar").hidden = !lane;
  element("read-only").hidden = !lane || writing.allowed;
  if (lane) {
    show(element("summary"), summary(lane, node.cluster));
    show(element("tabs"), tabs(lane, tab));
  } else show(element("summary"), row ? absentLane(row, why) : html("section", { class: "card" }, empty("No lane is open yet.")));
  const subject = JSON.stringify([row?.name, tab, text, rows]);
  if (list && subject === drawn && Date.now() < stillUntilMs) return;
  drawn = subject;
  element("retrying").hidden = !(writing.allowed && list?.rows?.some((job) => job.kept));
  element("longer").hidden = !list?.more || rows === ROWS.at(-1);
  element("longest").hidden = !list?.more || rows !== ROWS.at(-1);
  show(element("tab"), lane && tabContent(shown));
}

function draw() {
  if (!node && !failure) return;
  const [level, headline, explanation] = banner();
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
  drawLane();
}

function wake() {
  [woken, stillUntilMs] = [true, 0];
  endSleep();
}

function follow() {
  rows = ROWS[0];
  element("find").value = address().text;
  wake();
}

// The page must not turn to another lane while the viewer works on this one.
function stay() {
  if (shown && !address().lane) history.replaceState(null, "", linkTo(shown.row.name));
}

element("search").addEventListener("input", draw);
element("lane").addEventListener("pointerdown", stay);
element("lane").addEventListener("focusin", stay);
element("lane").addEventListener("click", async ({ target }) => {
  if (!target.dataset.item) return;
  await act(target, element("deadline").value.trim());
  wake();
});
element("tab").addEventListener("pointermove", () => (stillUntilMs = Date.now() + STILL_MS));
element("finder").addEventListener("submit", (event) => {
  event.preventDefault();
  // An id may itself begin or end with a space, but that is far more often a slip in copying.
  const text = element("find").value.trim();
  location.hash = text ? linkToSearch(shown.row.name, text) : linkTo(shown.row.name);
});
element("longer").addEventListener("click", () => {
  rows = ROWS.find((more) => more > rows) ?? rows;
  wake();
});
addEventListener("resize", draw);
addEventListener("hashchange", follow);
document.addEventListener("visibilitychange", wake);

follow();
for (;;) {
  woken = false;
  await refresh();
  try {
    draw();
  } catch (error) {
    reportError(error); // one view that cannot be drawn must not freeze the page
  }
  if (woken) continue;
  await new Promise((resolve) => {
    endSleep = resolve;
    setTimeout(resolve, document.hidden ? 10 * REFRESH_MS : REFRESH_MS);
  });
}
