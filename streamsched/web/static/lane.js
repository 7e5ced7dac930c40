// A lane's title and tabs, and the tab that gives an overview of it.

import { button } from "./actions.js";
import { linkTo, linkToSearch } from "./address.js";
import { card, empty, key, note } from "./cards.js";
import { demand, timeline } from "./charts.js";
import { html } from "./dom.js";
import { count, duration, moment, number, short, when } from "./format.js";
import { historyCards } from "./history.js";

const CARD_EDGES = 34;
const GAP = 12;
// A chart with less room is drawn this wide, and then shrunk.
const NARROWEST_CHART = 300;
const stacked = matchMedia("(max-width: 900px)");

const tile = (name, value, detail, level = "") =>
  html("section", { class: `card ${level}` }, html("h3", {}, name), html("b", {}, value), note(detail));

const title = ({ name, level, words }, facts, action) =>
  html(
    "div",
    { class: "title" },
    html("h2", {}, name),
    html("span", { class: `badge ${level}` }, words),
    html("span", { class: "facts" }, facts.filter(Boolean).join(" · ")),
    action,
  );

export const absentLane = (row, why) => [title(row, []), html("section", { class: "card" }, empty(why))];

export function summary(lane, cluster) {
  const paced = lane.limits.length > 0;
  const facts = [
    lane.slot ? !paced && `${lane.slot} slots` : `${lane.clock} clock at slot ${lane.now}`,
    paced && "paced by limits",
    lane.machines && count(lane.machines, "machine"),
    lane.ordered && "groups in order",
    lane.max_unacked && `at most ${number(lane.max_unacked)} unanswered`,
    lane.group_max_unacked && `at most ${number(lane.group_max_unacked)} unanswered in a group`,
    lane.prefer.length > 0 && `prefers ${lane.prefer.join(" and ")}`,
    `on overload: ${lane.overload}`,
    lane.on_miss === "late" && "missed jobs run late",
    cluster && `owned by ${lane.node}`,
  ];
  return [
    title(lane, facts, lane.paused ? button("Resume", lane.name, { op: "resume" }) : button("Pause", lane.name, { op: "pause" })),
    html("p", { class: `notice ${lane.paused ? "warn" : "away"}` }, lane.notice),
  ];
}

export function tabs(lane, current) {
  const tab = (name, label, size, level = "") =>
    html(
      "a",
      { href: linkTo(lane.name, name), class: size ? level : "", "aria-current": name === current ? "page" : null },
      label,
      size !== null && html("span", {}, short(size)),
    );
  const kept = (state, label) => tab(state, label, lane.kept[state] ?? 0, "bad");
  return [
    tab("", "Overview", null),
    tab("live", "Live", lane.pending + lane.awaiting_ack),
    kept("failed", "Failed"),
    kept("missed", "Missed"),
    (lane.kept.shed > 0 || current === "shed") && kept("shed", "Shed"),
    lane.pool && tab("workers", "Workers", lane.pool.workers),
  ];
}

export function overview(lane, width) {
  const inside = (outside) => Math.max(outside - CARD_EDGES, NARROWEST_CHART);
  const half = inside(stacked.matches ? width : (width - GAP) / 2);
  const [plan, alarms] = [timelineCard(lane, inside(width)), alarmsCard(lane)];
  const pair = (...cards) => html("div", { class: "pair" }, cards);
  const hour = pair(historyCards(lane, half));
  return [
    html("div", { class: "tiles" }, tiles(lane)),
    lane.limits.length ? [pair(limitsCard(lane), alarms), hour, plan] : [plan, pair(demandCard(lane, half), alarms), hour],
  ];
}

function tiles(lane) {
  const { counts, pending, unavoidable_misses: doomed } = lane;
  const onTime = counts.dispatched - counts.late;
  const judged = onTime + counts.missed + counts.shed;
  // Rounded down, so that 100% means every job.
  const share = judged ? `${Math.floor((onTime * 1000) / judged) / 10}%` : "–";
  const losses = ["missed", "shed", "failed", "rejected"].filter((name) => counts[name]);
  const waiting = lane.awaiting_ack ? `${number(lane.awaiting_ack)} more await an ack` : `waiting ${lane.by_slots ? "for a slot" : "to leave"}`;
  const lost = lane.limits.length ? "as far as can be proved" : `${count(counts.lost_slots, "slot")} lost so far`;
  return [
    tile("Backlog", number(pending), waiting),
    tile("Will miss", number(doomed), lost, doomed ? "bad" : ""),
    tile("Slack", slack(lane), lane.slack === null ? "no released job is waiting" : "to the next deadline"),
    tile("On time", share, [`${number(onTime)} ran`, ...losses.map((name) => `${number(counts[name])} ${name}`)].join(", ")),
    lane.pool && workersTile(lane.pool),
    lane.intake && intakeTile(lane.intake),
  ];
}

function workersTile({ workers, capacity, busy, estimate }) {
  const need = estimate && estimate.capacity_needed > capacity ? `; the deadlines need about ${number(estimate.capacity_needed)}` : "";
  return tile("Workers", number(workers), `${number(busy)} of ${count(capacity, "place")} busy${need}`, need ? "warn" : "");
}

function intakeTile(intake) {
  const problems = ["refused", "stale", "missed", "failed"].filter((name) => intake[name]);
  const lost = problems.reduce((sum, name) => sum + intake[name], 0);
  const details = problems.map((name) => `${number(intake[name])} ${name}`);
  if (intake.offline) details.push(`${count(intake.offline, "device")} offline now`);
  return tile("Messages lost", number(lost), details.join(", ") || "of the plain messages", intake.offline ? "warn" : "");
}

function slack(lane) {
  if (lane.slack === null) return "–";
  const slots = Number(lane.slack);
  if (lane.slot_ns) return duration((slots * lane.slot_ns) / 1e6);
  return slots < 1e6 ? count(slots, "slot") : `${short(slots)} slots`;
}

function timelineCard(lane, width) {
  const shown = lane.coming.length;
  const keys = [
    key("window", "window"),
    key("ran", "ran"),
    lane.by_slots && key("planned", "planned"),
    key("doomed", "miss"),
    lane.closed.length > 0 && key("closed", "no capacity"),
  ];
  if (!shown && !lane.past.length && !lane.pending) {
    return card("Timeline", [], empty("No job is waiting, and none has run since the service started."));
  }
  const unplanned = lane.coming.some((job) => job.fate === "unplanned");
  return card(
    "Timeline",
    keys,
    html("p", { class: "wait" }, lane.waiting_for),
    shown + lane.past.length > 0 && timeline(lane, width),
    note([
      shown < lane.pending && `Showing ${shown} of ${count(lane.pending, "pending job")}.`,
      unplanned && lane.by_slots && " Too many are released together to show their slots yet.",
      unplanned && !lane.by_slots && " Waiting jobs show only their windows, since more than slots decides when they leave.",
    ]),
  );
}

function limitsCard({ limits, witness }) {
  const gauge = ({ limit, used, amount }) =>
    html(
      "li",
      { class: used >= amount ? "warn" : "planned" },
      html("b", {}, limit),
      html("span", {}, `${number(used)} of ${number(amount)}`),
      html("progress", { value: used, max: amount, "aria-label": limit }),
    );
  const grouped = limits.some(({ limit }) => limit.startsWith("group"));
  return card(
    "Limits",
    note("used in each one's present window"),
    html("p", { class: "proof" }, witness?.words),
    html("ul", { class: "limits" }, limits.map(gauge)),
    note(grouped && "A limit on each group shows the fullest of the groups that sent last."),
  );
}

function demandCard(lane, width) {
  const name = "Demand against capacity";
  if (!lane.sampled && !lane.witness) return card(name, [], empty("Nothing is due."));
  const later = BigInt(lane.demand.start) > BigInt(lane.now);
  return card(
    name,
    [key("planned", "jobs due"), key("ok", lane.by_slots ? "capacity" : "capacity at most")],
    html("p", { class: "proof" }, lane.witness?.words),
    demand(lane, width),
    note([
      later && `Counted from ${lane.slot_ns ? "" : "slot "}${moment(lane, lane.demand.start)}. `,
      lane.truncated && `The line counts only the first ${lane.sampled} of ${count(lane.pending, "job")}.`,
    ]),
  );
}

function alarmsCard({ name, alarms }) {
  if (!alarms.length) return card("Alarms", [], empty("None since the service started."));
  const item = ({ ms, type, words, id, times, since_ms: sinceMs }) =>
    html(
      "li",
      { class: type },
      html("time", {}, html("b", {}, type), when(ms)),
      html(
        "span",
        {},
        id ? html("a", { href: linkToSearch(name, id) }, words) : words,
        times > 1 && html("small", {}, `and ${number(times - 1)} more like it since ${when(sinceMs)}`),
      ),
    );
  return card("Alarms", note("newest first"), html("ul", { class: "alarms", tabindex: 0 }, alarms.map(item)));
}
