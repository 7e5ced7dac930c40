// The tabs that list jobs: the live ones, the kept ones, and those that a search has found.

import { button } from "./actions.js";
import { linkToSearch } from "./address.js";
import { card, empty, note, table } from "./cards.js";
import { html } from "./dom.js";
import { count, number, when } from "./format.js";

const STATES = { awaiting_ack: "awaiting an answer" };
const LEVELS = { failed: "bad", missed: "bad", shed: "bad", done: "ok", pending: "planned", awaiting_ack: "planned" };

const time = (moment) => (typeof moment === "number" ? when(moment) : moment);
const badge = ({ state, late }) => html("span", { class: `badge ${LEVELS[state] ?? "away"}` }, STATES[state] ?? state, late && ", late");
const search = (lane, text, label = text) => text && html("a", { href: linkToSearch(lane.name, text) }, label);

export function liveJobs(lane, { rows }) {
  const all = lane.pending + lane.awaiting_ack;
  if (!rows.length) return card("Live jobs", [], empty("No job is waiting or running."));
  const question = `Cancel every job of lane ${lane.name}? It has ${number(all)} now.`;
  return card("Live jobs", [note("oldest first"), button("Cancel all", lane.name, { op: "cancel_all" }, question)], jobTable(lane, rows));
}

export function keptJobs(lane, state, list) {
  const [name, all] = [`${state[0].toUpperCase()}${state.slice(1)} jobs`, lane.kept[state]];
  if (!all) return card(name, [], empty(`No ${state} job is kept.`));
  const question = `Retry ${count(all, `${state} job`)} of lane ${lane.name}?`;
  const retry = button(`Retry all ${number(all)}`, lane.name, { op: "retry", state }, question);
  return card(name, [note("newest first"), retry], jobTable(lane, list.rows), searched(list));
}

export function foundJobs(lane, text, list) {
  const [exact, others] = [list.rows.find((job) => job.exact), list.rows.filter((job) => !job.exact)];
  if (!list.rows.length) {
    const why = "A job that is neither live nor kept can be found only by its id, and only for a while after its end.";
    return card("Nothing found", [], empty(`No job of this lane has the id, key, group or topic "${text}".`), note(why), searched(list));
  }
  const question = `Cancel every job of the group "${text}"? It has ${number(list.in_group)} now.`;
  const cancel = list.in_group > 0 && button(`Cancel the group's ${count(list.in_group, "job")}`, lane.name, { op: "cancel", group: text }, question);
  return [
    exact && jobCard(lane, exact),
    others.length > 0 && card(`Jobs with the key, group or topic "${text}"`, cancel, jobTable(lane, others), searched(list)),
  ];
}

const searched = (list) => list.searched && note(`The search stopped after ${number(list.searched)} jobs.`);

function action(lane, job) {
  if (job.kept) return button("Retry", lane.name, { op: "retry", id: job.id });
  const live = ["pending", "awaiting_ack", "recurring"].includes(job.state);
  return live && button("Cancel", lane.name, { op: "cancel", id: job.id }, `Cancel the job "${job.name}"?`);
}

const status = (lane, job) => job.waits ?? (job.worker && `with worker ${job.worker}`);

function jobTable(lane, rows) {
  const columns = [
    ["Job", (job) => search(lane, job.id, job.name)],
    ["State", badge],
    ["Group", (job) => job.group !== job.name && search(lane, job.group)],
    ["Cost", (job) => job.cost],
    ["Attempts", (job) => job.attempt > 0 && number(job.attempt)],
    ["Deadline", (job) => !job.kept && time(job.deadline)],
    ["Ended", (job) => time(job.ended_ms)],
    ["Status", (job) => status(lane, job)],
    ["Last error", (job) => job.detail && html("span", { class: "error" }, job.detail)],
    ["", (job) => action(lane, job)],
  ];
  return table("jobs", columns, rows);
}

function jobCard(lane, job) {
  const content = (name) =>
    job[name] ? html("pre", {}, job[name]) : job.hidden?.includes(name) && note("Hidden. Set ", html("code", {}, "http_payloads = true"), " to show it.");
  const facts = {
    State: badge(job),
    Status: status(lane, job),
    Attempts: job.attempt !== null && number(job.attempt),
    "Last error": job.detail && html("span", { class: "error" }, job.detail, job.reason && ` (${job.reason})`),
    Id: job.id !== job.name && job.id,
    Key: search(lane, job.key),
    Group: search(lane, job.group),
    Cost: job.cost,
    Priority: job.priority && number(job.priority),
    "Instance of": search(lane, job.recurring),
    "Forwarded to": job.forward_to,
    Release: time(job.release),
    Deadline: time(job.deadline),
    Ended: time(job.ended_ms),
    Payload: content("payload"),
    Result: content("result"),
  };
  const known = Object.entries(facts).filter(([, value]) => value);
  return card(`Job ${job.name}`, action(lane, job), html("dl", {}, known.map(([name, value]) => [html("dt", {}, name), html("dd", {}, value)])));
}
