// The tab of a pool's workers.

import { linkToSearch } from "./address.js";
import { card, empty, note, table } from "./cards.js";
import { html } from "./dom.js";
import { count, duration, number } from "./format.js";

export function workers(lane, { rows }) {
  if (!rows.length) return card("Workers", [], empty("No worker has joined this pool."));
  const held = (job) => html("li", {}, html("a", { href: linkToSearch(lane.name, job.id) }, job.name), ` for ${duration(job.ms)}`);
  const jobs = ({ jobs: some, holds }) =>
    holds > 0 && html("ul", { class: "held" }, some.map(held), holds > some.length && html("li", {}, `and ${number(holds - some.length)} more`));
  const columns = [
    ["Worker", (worker) => html("b", {}, worker.id)],
    ["Holds", ({ holds, capacity }) => (capacity ? `${number(holds)} of ${number(capacity)}` : `${number(holds)}, and takes no more`)],
    ["Last heard", (worker) => `${duration(worker.silent_ms)} ago`],
    ["Jobs", jobs],
  ];
  return card("Workers", note("in order of joining"), html("p", { class: "need" }, need(lane.pool)), table("workers", columns, rows));
}

function need({ workers: present, capacity, estimate }) {
  if (!estimate) return "Once a job has been answered, this shows how many workers the deadlines need.";
  const { seconds_a_job: seconds, capacity_needed: needed, misses, limited_by: limit } = estimate;
  const like = capacity > 0 ? `, which is ${count(Math.ceil((needed * present) / capacity), "worker")} like these` : "";
  return [
    `A job takes about ${duration(seconds * 1000)}. `,
    needed > 0 && `The deadlines need room for about ${count(needed, "job")} at once${like}. `,
    `There is room for ${number(capacity)}`,
    misses ? `, so about ${count(misses, "job")} will miss.` : ", and no miss is expected.",
    limit && ` More workers cannot prevent the misses that are due to: ${limit}.`,
  ];
}
