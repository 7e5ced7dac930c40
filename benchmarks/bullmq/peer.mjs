// BullMQ's side of each comparison. Usage: node peer.mjs PORT MODE JSON; prints one JSON result.
import { fork } from "node:child_process";
import { setTimeout as sleep } from "node:timers/promises";
import { Redis } from "ioredis";
import { Queue, QueueEvents, Worker } from "bullmq";

const [port, mode, text] = process.argv.slice(2);
const options = JSON.parse(text);
const connection = { host: "127.0.0.1", port: Number(port) };
const queue = new Queue("jobs", { connection });
const now = () => performance.timeOrigin + performance.now();
// Priorities stand in for deadlines. They cost time, so jobs that go in order of arrival have none.
const priority = (number) => (options.in_order ? {} : { priority: 1 + (number % 100_000) });
const job = (number) => ({
  name: "job",
  data: { number },
  opts: { jobId: `j${number}`, ...priority(number), removeOnComplete: true },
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
    const started = await startProcess("produce");
    return (options.jobs * 1000) / ((await finished) - started);
  },

  // As `throughput`, but until Redis has stored the last job's completion.
  async answered() {
    let completed = 0;
    const { promise: finished, resolve } = deferred();
    const { concurrency } = options;
    const worker = new Worker("jobs", async () => {}, { connection, concurrency });
    worker.on("completed", () => ++completed === options.jobs && resolve(now()));
    await worker.waitUntilReady();
    const started = await startProcess("produce");
    return (options.jobs * 1000) / ((await finished) - started);
  },

  // The milliseconds that each call takes, with the worker in another process.
  async call() {
    await startProcess("serve");
    const events = new QueueEvents("jobs", { connection });
    await events.waitUntilReady();
    const times = [];
    for (const number of range(0, options.calls)) {
      await sleep(options.pause_s * 1000);
      const started = now();
      // A job that is removed at once may be gone before `waitUntilFinished` looks for it.
      const added = await queue.add("job", { number }, { removeOnComplete: 100 });
      await added.waitUntilFinished(events);
      times.push(now() - started);
    }
    return times;
  },

  async serve() {
    await new Worker("jobs", async () => {}, { connection }).waitUntilReady();
    process.send(now());
    await new Promise((done) => process.once("disconnect", done));
  },

  // When each job of a backlog begins and ends, in seconds.
  async busy() {
    const spans = [];
    await startWorkers(async () => {
      const started = now();
      await sleep(options.job_s * 1000);
      spans.push([started / 1000, now() / 1000]);
    });
    await queue.addBulk(range(0, options.jobs).map(job));
    await sleep(options.seconds * 1000);
    return spans;
  },

  // The share of a core that Redis uses while the workers wait.
  async idle() {
    await startWorkers(async () => {});
    const redis = new Redis(connection);
    const cpuSeconds = async () => {
      const found = (await redis.info("cpu")).matchAll(/^used_cpu_(?:sys|user):([\d.]+)/gm);
      return [...found].reduce((sum, [, seconds]) => sum + Number(seconds), 0);
    };
    await sleep(1000);
    const before = await cpuSeconds();
    await sleep(options.seconds * 1000);
    return ((await cpuSeconds()) - before) / options.seconds;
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
};

// Runs a mode in another process, and gives the time that it reports once it is ready.
function startProcess(name) {
  const child = fork(process.argv[1], [port, name, text], { silent: true });
  return new Promise((done) => child.once("message", done));
}

async function startWorkers(handler) {
  for (const _ of range(0, options.workers)) {
    await new Worker("jobs", handler, { connection }).waitUntilReady();
  }
}

function deferred() {
  let resolve;
  return { promise: new Promise((done) => (resolve = done)), resolve };
}

process.stdout.write(JSON.stringify((await modes[mode]()) ?? null), () => process.exit(0));
