// The buttons that change a lane. Each carries its request, so that a redraw cannot mix them up.

import { html, show } from "./dom.js";
import { count, number } from "./format.js";
import { Refused, write } from "./service.js";

const SUCCESS_SHOWN_MS = 6000;
const CHANNELS = { cancel: "jobs" };

export const writing = { allowed: false, busy: false };
let hiding;

// With a `question`, the viewer must agree to it first.
export const button = (label, lane, item, question = null) =>
  html(
    "button",
    {
      type: "button",
      "data-lane": lane,
      "data-item": JSON.stringify(item),
      "data-question": question,
      disabled: writing.allowed && !writing.busy ? null : "",
      title: writing.allowed ? null : "Set http_write = true to turn this on.",
    },
    label,
  );

export async function act({ dataset }, newDeadline) {
  // The dataset changes with the next redraw, so it is read in full first.
  const { lane, question } = dataset;
  const item = JSON.parse(dataset.item);
  if (writing.busy || (question && !confirm(question))) return;
  if (item.op === "retry" && newDeadline) {
    item.deadline_in = /^\d+(\.\d+)?$/.test(newDeadline) ? Number(newDeadline) : newDeadline;
  }
  writing.busy = true;
  tell("away", "Sending…");
  try {
    const result = await write(lane, CHANNELS[item.op] ?? "control", item);
    if (result.status === "rejected") tell("bad", `Refused: ${result.detail}`);
    else tell(result.refused ? "warn" : "ok", success(lane, item, result));
  } catch (error) {
    tell("bad", error instanceof Refused ? error.message : "The service did not answer, so it is not known whether this was done.");
  }
  writing.busy = false;
}

function success(lane, { op, id }, { retried, refused, cancelled, detail }) {
  if (op === "pause" || op === "resume") return `Lane ${lane} is ${op}d.`;
  if (id) return `Job "${id}" is ${op === "retry" ? "queued again" : "cancelled"}.`;
  if (op !== "retry") return `Cancelled ${count(cancelled, "job")}.`;
  return `Retried ${count(retried, "job")}.${refused ? ` Refused ${number(refused)}, such as ${detail}` : ""}`;
}

// Trouble stays until it is dismissed.
function tell(level, words) {
  const outcome = document.getElementById("outcome");
  const hide = () => (outcome.hidden = true);
  clearTimeout(hiding);
  outcome.className = level;
  outcome.hidden = false;
  show(outcome.querySelector("span"), words);
  outcome.querySelector("button").onclick = hide;
  if (level === "ok") hiding = setTimeout(hide, SUCCESS_SHOWN_MS);
}
