// The two charts. Slots arrive as text and become numbers only as distances from a nearby slot.

import { svg } from "./dom.js";
import { count, moment, short } from "./format.js";

const ROW = 16;
const CHARACTER = 6.7;
const ROUND_MS = [10, 20, 50, 100, 200, 500, 1e3, 2e3, 3e3, 5e3, 1e4, 15e3, 3e4, 6e4, 12e4, 3e5, 6e5, 9e5, 18e5, 36e5, 72e5, 216e5, 432e5, 864e5];
const FATES = {
  ran: "ran at",
  planned: "planned for",
  missed: "missed at",
  doomed: "will miss at",
};

const distance = (origin, slot) => Number(BigInt(slot) - BigInt(origin));
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

function ending(text, letters) {
  const all = [...text];
  return all.length > letters ? `…${all.slice(1 - letters).join("")}` : text;
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(Math.max(least, 1)));
  return [1, 2, 5, 10].map((each) => each * power).find((each) => each >= least);
}

// Whole slots between labels: on a wall lane, a round time if there is one close by.
function tickStep(lane, least) {
  const steps = lane.slot_ns ? ROUND_MS.map((ms) => (ms * 1e6) / lane.slot_ns) : [];
  const round = steps.find((step) => Number.isInteger(step) && step >= least && step <= 3 * least);
  return BigInt(round ?? roundStep(least));
}

// Maps slots from `first` to `last`, counted from `origin`, to pixels from `left` to `right`.
function timeAxis(lane, origin, first, last, left, right) {
  const perSlot = (right - left) / (last - first);
  const at = (offset) => left + (clamp(offset, first, last) - first) * perSlot;
  const x = (slot) => at(distance(origin, slot));
  const ticks = (top, bottom) => {
    const end = BigInt(origin) + BigInt(Math.floor(last));
    const room = Math.max(moment(lane, end).length, lane.slot_ns ? 11 : 3) * CHARACTER + 16;
    const step = tickStep(lane, room / perSlot);
    const drawn = [];
    for (let slot = (end / step) * step; slot >= 0n && distance(origin, slot) >= first; slot -= step) {
      const label = moment(lane, slot);
      const half = (label.length * CHARACTER) / 2;
      const fits = x(slot) >= half && x(slot) + half <= right + 8;
      drawn.push(
        svg("line", { class: "grid", x1: x(slot), x2: x(slot), y1: top, y2: bottom }),
        fits && svg("text", { x: x(slot), y: bottom + 14, "text-anchor": "middle" }, label),
      );
    }
    return drawn;
  };
  const band = (kind, start, end, top, bottom) =>
    x(end) > x(start) &&
    svg("rect", { class: kind, x: x(start), width: x(end) - x(start), y: top, height: bottom - top });
  return { at, x, perSlot, ticks, band };
}

export function timeline(lane, width) {
  const rows = [...lane.past, ...lane.coming];
  const from = (slot) => distance(lane.now, slot);
  // Far deadlines and old dispatches are cut off, so that they do not squeeze the rest.
  const busy = Math.max(0, ...lane.coming.map((job) => from(job.slot ?? job.release)));
  const due = Math.max(0, ...rows.map((job) => from(job.deadline)));
  const since = Math.max(2, ...lane.past.map((job) => -from(job.slot)));
  // With no plan, the deadlines are all there is to see.
  const middle = from(lane.coming[lane.coming.length >> 1]?.deadline ?? lane.now);
  const reach = lane.by_slots ? busy * 2 + 10 : middle * 3;
  const ahead = Math.max(busy * 1.05 + 2, Math.min(due + 1, reach), 6);
  const behind = lane.coming.length ? Math.min(since + 2, ahead) : since * 1.05 + 2;
  const last = Math.max(ahead, behind / 10);

  // Each of the two columns of labels may take a little over a quarter of the width.
  const mostLetters = Math.floor((width * 0.27) / CHARACTER);
  const letters = clamp(Math.max(...rows.map((job) => job.id.length)), 4, mostLetters);
  const costed = rows.some((job) => job.cost !== "1");
  const costOf = ({ cost }) => (/^[\d,]+$/.test(cost) ? `cost ${cost}` : cost);
  const tagOf = (job) => [job.group, costed && costOf(job)].filter(Boolean).join(" · ");
  const tagLetters = Math.min(Math.max(...rows.map((job) => tagOf(job).length)), mostLetters);
  const tagsLeft = letters * CHARACTER + 14;
  const [left, right, top] = [tagsLeft + (tagLetters && tagLetters * CHARACTER + 14), width - 8, 18];
  const bottom = top + rows.length * ROW + 6;
  const axis = timeAxis(lane, lane.now, -behind, last, left, right);

  const row = (job, index) => {
    const y = top + 3 + (index + 0.5) * ROW;
    const [start, end] = [axis.x(job.release), axis.x(job.deadline)];
    const beyond = (x, way) => svg("path", { class: "edge", d: `M${x} ${y - 3}l${way * 4} 3l${way * -4} 3z` });
    return svg(
      "g",
      { class: job.fate },
      svg("title", {}, explain(lane, job, tagOf(job))),
      svg("text", { class: "id", x: 0, y: y + 4 }, ending(job.id, letters)),
      tagLetters > 0 && svg("text", { class: "tag", x: tagsLeft, y: y + 4 }, ending(tagOf(job), tagLetters)),
      svg("rect", { class: "window", x: start, width: Math.max(end - start, 0), y: y - 4, height: 8, rx: 2 }),
      from(job.release) < -behind && beyond(left - 2, -1),
      from(job.deadline) > last && beyond(right + 2, 1),
      job.slot !== null && from(job.slot) >= -behind && mark(job, axis, y),
    );
  };
  const now = axis.at(0);
  const { witness } = lane;
  const overfull = witness && axis.band("overfull", witness.start, witness.end, top, bottom);
  const caption = (kind, x, text) => svg("text", { class: kind, x, y: 11, "text-anchor": "end" }, text);
  return svg(
    "svg",
    { id: "timeline", viewBox: `0 0 ${width} ${bottom + 20}`, role: "group", "aria-label": "Recent and planned slots" },
    lane.closed.map(([start, end]) => axis.band("closed", start, end, top, bottom)),
    overfull,
    overfull && axis.x(witness.end) - now > 70 && caption("overfull-label", axis.x(witness.end), "overfull"),
    axis.ticks(top, bottom),
    rows.map(row),
    svg("line", { class: "now", x1: now, x2: now, y1: top - 3, y2: bottom }),
    caption("label", now + 11, "now"),
  );
}

function mark(job, axis, y) {
  if (job.machine === null) {
    const d = `M${axis.x(job.deadline) - 4} ${y - 4}l8 8m0 -8l-8 8`;
    return svg("path", { class: "cross", d });
  }
  const width = Math.max(axis.perSlot - 1, 4);
  return svg("rect", { class: "mark", x: axis.x(job.slot), width, y: y - 6, height: 12, rx: 3 });
}

function explain(lane, job, tag) {
  const at = (slot) => `${lane.slot_ns ? "" : "slot "}${moment(lane, slot)}`;
  const machine = lane.machines > 1 && job.machine !== null ? ` on machine ${job.machine}` : "";
  const fate = job.slot === null ? "waiting" : `${FATES[job.fate]} ${at(job.slot)}${machine}`;
  return `${job.id}${tag && ` (${tag})`}: ${fate}; released at ${at(job.release)}, due before ${at(job.deadline)}`;
}

export function demand(lane, width) {
  const { start, span, jobs, capacity } = lane.demand;
  const { witness } = lane;
  const [left, right, top, bottom] = [40, width - 8, 16, 172];
  const axis = timeAxis(lane, start, 0, span, left, right);
  const total = jobs.at(-1)?.[1] ?? 0;
  // Capacity far above the demand leaves the chart, so that the demand can still be read.
  const needed = Math.max(total, witness?.jobs ?? 0, 1);
  const most = Math.max(needed * 1.1, Math.min(capacity.at(-1)[1], needed * 4));
  const y = (value) => bottom - (Math.min(value, most) / most) * (bottom - top);

  const supply = [];
  for (const [index, [offset, value]] of capacity.entries()) {
    const [lastOffset, lastValue] = capacity[Math.max(index - 1, 0)];
    const share = value > most ? (most - lastValue) / (value - lastValue) : 1;
    supply.push(`${axis.at(lastOffset + (offset - lastOffset) * share)},${y(value)}`);
    if (value > most) break;
  }
  const steps = jobs.map(([offset, value]) => `H${axis.at(offset)}V${y(value)}`).join("");
  const line = `M${left} ${bottom}${steps}${lane.truncated ? "" : `H${right}`}`;
  const levels = [];
  for (let value = 0; value <= most; value += roundStep(most / 5)) {
    levels.push(
      svg("line", { class: "grid", x1: left, x2: right, y1: y(value), y2: y(value) }),
      svg("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, short(value)),
    );
  }
  const end = witness && axis.x(witness.end);
  return svg(
    "svg",
    { id: "demand", viewBox: `0 0 ${width} ${bottom + 20}`, role: "img", "aria-label": "Jobs due against capacity" },
    lane.closed.map(([from, to]) => axis.band("closed", from, to, top, bottom)),
    witness && axis.band("overfull", witness.start, witness.end, top, bottom),
    levels,
    axis.ticks(top, bottom),
    svg("path", { class: "under", d: `${line}V${bottom}z` }),
    svg("polyline", { class: "capacity", points: supply.join(" ") }),
    svg("path", { class: "demand", d: line }),
    witness && [
      svg("line", { class: "excess", x1: end, x2: end, y1: y(witness.capacity), y2: y(witness.jobs) }),
      svg("circle", { class: "excess", cx: end, cy: y(witness.jobs), r: 2.5 }),
      svg(
        "text",
        { class: "overfull-label", x: Math.max(end - 7, left + 100), y: y(witness.jobs) - 6, "text-anchor": "end" },
        `${count(witness.jobs - witness.capacity, "job")} too many`,
      ),
    ],
  );
}
