// BullMQ's side of each comparison. Usage: node peer.mjs PORT MODE JSON; prints one JSON result.
import { fork } from "node:child_process";
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { Queue, Worker } from "bullmq";

const [port, mode, text] = process.argv.slice(2);
const options = JSON.parse(text);
const connection = { host: "127.0.0.1", port: Number(port) };
const queue = new Queue("jobs", { connection });
const now = () => performance.timeOrigin + performance.now();
const job = (number) => ({
  name: "job",
  data: { number },
  opts: { jobId: `j${number}`, priority: 1 + (number % 100_000), removeOnComplete: true },
});
const range = (from, count) => Array.from({ length: count }, (_, index) => from + index);
const paced = (handler) =>
  new Worker("jobs", handler, { connection, limiter: { max: 1, duration: options.slot_ms } });

const modes = {
  // When each job of a backlog starts, in milliseconds.
  async pacing() {
    const jobs = Math.ceil((options.seconds * 1000) / options.slot_ms) + 1000;
    await queue.addBulk(range(0, jobs).map(job));
    const starts = [];
    paced(async () => void starts.push(now()));
    await sleep(1000);
    starts.length = 0;
    await sleep(options.seconds * 1000);
    return starts;
  },

  // Jobs a second, from the first one sent to the last one handled. The producer has a process
  // of its own, so that BullMQ can use both cores.
  async throughput() {
    let handled = 0;
    const { promise: finished, resolve } = deferred();
    const worker = new Worker("jobs", async () => void (++handled === options.jobs && resolve(now())), {
      connection,
      concurrency: 100,
    });
    await worker.waitUntilReady();
    const producer = fork(process.argv[1], [port, "produce", text], { silent: true });
    const started = await new Promise((done) => producer.once("message", done));
    return (options.jobs * 1000) / ((await finished) - started);
  },

  async produce() {
    await queue.waitUntilReady();
    process.send(now());
    let next = 0;
    const send = async () => {
      while (next < options.jobs) {
        const batch = range((next += options.batch) - options.batch, options.batch).map(job);
        const [{ name, data, opts }] = batch;
        await (options.batch === 1 ? queue.add(name, data, opts) : queue.addBulk(batch));
      }
    };
    await Promise.all(range(0, options.in_flight).map(send));
  },

  // Deadlines missed. BullMQ has no expiry, so the producer removes each job at its deadline:
  // otherwise stale jobs would use up the rate.
  async trace() {
    const windows = JSON.parse(readFileSync(options.file));
    const origin = now() + 1000;
    const at = (slot) => origin + slot * options.slot_ms;
    let onTime = 0;
    const waiting = new Set();
    paced(async ({ id, data }) => {
      waiting.delete(id);
      if (now() < at(data.deadline)) onTime += 1;
    });
    for (const [number, [release, deadline]] of windows.entries()) {
      if (at(release - 0.5) > now()) await sleep(at(release - 0.5) - now());
      const jobId = `j${number}`;
      waiting.add(jobId);
      queue.add("job", { deadline }, { jobId, priority: deadline, removeOnComplete: true });
      sleep(at(deadline) - now() - 1).then(() => waiting.has(jobId) && queue.remove(jobId));
    }
    await sleep(at(Math.max(...windows.map(([, deadline]) => deadline))) - now());
    return windows.length - onTime;
  },
};

function deferred() {
  let resolve;
  return { promise: new Promise((done) => (resolve = done)), resolve };
}

process.stdout.write(JSON.stringify((await modes[mode]()) ?? null), () => process.exit(0));
