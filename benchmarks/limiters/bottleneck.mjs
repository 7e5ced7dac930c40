// Bottleneck, in memory, with sliding windows, weights, priorities and expiry.
import { writeSync } from "node:fs";
import { json } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import Bottleneck from "bottleneck";

const PRIORITIES = 10;

writeSync(1, "ready\n");
const plan = await json(process.stdin);
const now = () => performance.timeOrigin + performance.now() - 1000 * plan.origin;

// A reservoir's refresh is a fixed window, which lets twice the limit through. So each job gives
// its tokens back a window after it was sent, or at once if it expired.
class Limit {
  constructor(most) {
    this.most = most;
    this.limiter = new Bottleneck({ reservoir: most });
    // A queued job cannot be removed. One that expires loses its weight, and holds up no other.
    this.limiter.on("received", ({ args: [ticket], options }) => {
      ticket.expiry = setTimeout(() => {
        options.weight = 0;
        this.limiter.incrementReservoir(0);
      }, ticket.deadline - now());
    });
    // Only this event tells which of its two weights a job was charged.
    this.limiter.on("debug", (message, event) => {
      if (message.startsWith("Draining")) event.args[0].taken = event.options.weight;
    });
  }

  // `send` resolves to whether the job went, and so does this.
  pass({ deadline, priority }, weight, send) {
    const run = async (ticket) => {
      clearTimeout(ticket.expiry);
      const sent = ticket.taken > 0 && now() < deadline && (await send());
      const giveBack = () => this.limiter.incrementReservoir(ticket.taken);
      if (sent) setTimeout(giveBack, plan.window_ms);
      else giveBack();
      return sent;
    };
    return this.limiter.schedule({ priority, weight }, run, { deadline });
  }
}

// Shorter windows come first, with a tenth of the jobs at each priority.
const spans = plan.jobs.map(([release, deadline]) => deadline - release).sort((a, b) => a - b);
const bounds = Array.from(
  { length: PRIORITIES - 1 },
  (_, n) => spans[Math.floor(((n + 1) * spans.length) / PRIORITIES)],
);

const count = new Limit(plan.most_jobs);
const cost = plan.most_cost && new Limit(plan.most_cost);
const results = [];
for (const [number, [release, deadline, weight]] of plan.jobs.entries()) {
  if (release > now()) await sleep(release - now());
  const job = { deadline, priority: bounds.filter((bound) => bound < deadline - release).length };
  const counted = () => count.pass(job, 1, () => writeSync(1, `${number}\n`) > 0);
  results.push(cost ? cost.pass(job, weight, counted) : counted());
}
await Promise.all(results);

// Tokens lost by this script would be blamed on Bottleneck.
process.once("beforeExit", async () => {
  for (const { limiter, most } of cost ? [count, cost] : [count]) {
    if ((await limiter.currentReservoir()) !== most) throw new Error("tokens were lost");
  }
});
