// A worker for a pool lane, on MQTT.js. docs/pools.md explains the messages.
//
//   streamsched serve --pool
//   npm install mqtt && node pool_worker.mjs [BROKER [LANE [CAPACITY]]]
//   streamsched submit --deadline-in 1m --payload '{"seconds": 2}' --wait
import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import mqtt from "mqtt";

// The work itself. What it returns is the job's result, and `signal` tells of a cancellation.
// `reportCost` takes what the job really cost, which the lane's `cost_rate` then counts.
async function handle({ seconds }, signal, reportCost) {
  if (typeof seconds !== "number") {
    throw Object.assign(new Error("seconds must be a number"), { final: true });
  }
  await sleep(seconds * 1000, undefined, { signal });
  reportCost(Math.ceil(seconds));
  return { slept: seconds };
}

const [broker = "mqtt://127.0.0.1:1883", lane = "default", places = "4"] = process.argv.slice(2);
const worker = `js-${randomUUID()}`;
const acks = `streamsched/${lane}/acks`;
const running = new Set();
let capacity = Number(places);
let seen = 0;
let listening = false;
let stopping = false;
let heartbeat = setInterval(sayReady, 1000).unref(); // until the service gives the lease

// The will only stops new jobs. It is no `leave`, because the work goes on without a connection.
const will = { topic: acks, qos: 1, payload: JSON.stringify({ op: "ready", worker, capacity: 0 }) };
const client = mqtt.connect(broker, { clientId: worker, will, resubscribe: false });

// While the connection is down, MQTT.js keeps these, and it sends them later in order.
function say(item) {
  client.publish(acks, JSON.stringify({ ...item, receipt: false }), { qos: 1 });
}

function sayReady() {
  const holding = [...running].map((job) => job.id);
  if (listening) say({ op: "ready", worker, capacity, holding, seen });
}

async function run({ id, attempt, payload }) {
  const job = { id, attempt, controller: new AbortController() };
  running.add(job);
  console.log(`started ${id}`);
  let answer, cost;
  try {
    const result = await handle(payload, job.controller.signal, (real) => (cost = real));
    answer = { status: "done", result };
  } catch (error) {
    answer = { status: "failed", detail: String(error), final: error?.final === true };
  }
  // A job stays in `holding` until it is answered, or the service would take it for lost.
  running.delete(job);
  const cancelled = job.controller.signal.aborted;
  if (!cancelled) say({ id, attempt, cost, ...answer });
  console.log(`${cancelled ? "cancelled" : answer.status} ${id}`);
  leaveIfDrained();
}

function leaveIfDrained() {
  if (!stopping || running.size > 0) return;
  listening = false; // so that no `ready` follows the `leave`
  client.publish(acks, JSON.stringify({ op: "leave", worker }), { qos: 1 }, () => client.end());
}

client.on("connect", () => {
  client.subscribe(`streamsched/${lane}/dispatch/worker/${worker}`, { qos: 1 }, (error) => {
    if (error) return console.error(`cannot subscribe: ${error.message}`);
    listening = true;
    sayReady();
  });
});
client.on("close", () => (listening = false));
client.on("error", (error) => console.error(`broker: ${error.message}`));

client.on("message", (_topic, body) => {
  const message = JSON.parse(body);
  const { type, id, attempt } = message;
  seen = Math.max(seen, message.seq);
  if (type === "dispatch" && stopping) {
    say({ id, attempt, status: "returned" });
  } else if (type === "dispatch") {
    run(message);
  } else if (type === "cancel") {
    for (const job of running) if (job.id === id && job.attempt === attempt) job.controller.abort();
  } else if (type === "lease") {
    clearInterval(heartbeat);
    heartbeat = setInterval(sayReady, (message.lease * 1000) / 3).unref();
    if (message.report) sayReady();
  }
});

// The first signal lets the running jobs finish. The same signal again ends the process at once.
for (const signal of ["SIGINT", "SIGTERM"]) {
  process.once(signal, () => {
    stopping = true;
    capacity = 0;
    sayReady();
    leaveIfDrained();
  });
}
