"""PyrateLimiter, in memory, with its sliding window log. It has no priorities."""

import asyncio
import json
import sys
import time

from pyrate_limiter import InMemoryBucket, Limiter, Rate, RateItem

from benchmarks.limiters.plan import Job, Plan


def send(number: int) -> None:
    sys.stdout.write(f"{number}\n")
    sys.stdout.flush()


def drain(plan: Plan, origin: float) -> None:
    """A backlog of equal jobs, without the 50 ms that is added to each wait by default."""
    limiter = Limiter(Rate(plan.most_jobs, plan.window_ms), buffer_ms=0)
    time.sleep(max(0, origin - time.time()))
    for number in range(len(plan.jobs)):
        if limiter.try_acquire():
            send(number)


async def replay(plan: Plan, most_cost: int, origin: float) -> None:
    """Each job waits by itself, so cheap ones overtake, which misses far fewer than a queue.

    A Limiter has one weight for all its rates, so this uses two buckets, and takes from both or
    from neither.
    """
    counts = InMemoryBucket([Rate(plan.most_jobs, plan.window_ms)])
    costs = InMemoryBucket([Rate(most_cost, plan.window_ms)])

    def take(cost: int) -> int | None:
        """None once taken, or else the milliseconds to wait."""
        now = time.monotonic_ns() // 1_000_000
        counts.leak(now)
        costs.leak(now)
        if oldest := counts.peek(plan.most_jobs - 1):
            return oldest.timestamp + plan.window_ms + 1 - now
        if costs.put(item := RateItem("job", now, cost)):
            counts.put(RateItem("job", now))
            return None
        wait_ms = costs.waiting(item)
        assert isinstance(wait_ms, int)
        return wait_ms

    async def run(number: int, job: Job) -> None:
        while time.time() < origin + job.deadline_ms / 1000:
            if (wait_ms := take(job.cost)) is None:
                send(number)
                return
            await asyncio.sleep(wait_ms / 1000)

    async with asyncio.TaskGroup() as tasks:
        for number, job in enumerate(plan.jobs):
            await asyncio.sleep(origin + job.release_ms / 1000 - time.time())
            tasks.create_task(run(number, job))


def main() -> None:
    print("ready", flush=True)
    fields = json.load(sys.stdin)
    origin, jobs = fields.pop("origin"), [Job(*job) for job in fields.pop("jobs")]
    plan = Plan(**fields, jobs=jobs)
    if plan.most_cost is None:
        drain(plan, origin)
    else:
        asyncio.run(replay(plan, plan.most_cost, origin))


if __name__ == "__main__":
    main()
