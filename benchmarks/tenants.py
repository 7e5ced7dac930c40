"""What 10,000 groups, 100 patterns and `prefer` add to the cost of a job.

The real engine and loop take in a backlog and send it all. There is no broker or disk, and time
is simulated, so nothing else dilutes the difference.
"""

import gc
import json
import random
import sys
import time
from typing import Any

from benchmarks import report
from benchmarks.instructions import Counter, count
from benchmarks.report import Figures

GROUPS = 10_000
PATTERNS = 100
FEW_JOBS, MANY_JOBS = 10_000, 100_000
COUNTED_JOBS = 20_000
JOBS_A_MESSAGE = 100
PLAIN = {"rate": "5000/1s"}
WITH_TENANTS = PLAIN | {
    "group_rate": "1/1s",
    "groups": {f"plan{n}-*": {"rate": f"{2 + n % 20}/1s"} for n in range(PATTERNS)},
    "prefer": ["priority", "turns"],
}
LANES: dict[str, dict[str, Any]] = {"a rate alone": PLAIN, "with tenants": WITH_TENANTS}


def messages(jobs: int, *, grouped: bool) -> list[bytes]:
    """Every pattern has its share of the groups, and so has the rule for those that match none."""
    rng = random.Random(0)
    items: list[dict[str, Any]] = []
    for number in range(jobs):
        item = {"deadline_in": rng.randint(600, 3600), "priority": rng.randrange(3)}
        tenant = number % GROUPS
        items.append(
            item | {"group": f"plan{tenant % (PATTERNS + 1)}-{tenant}"} if grouped else item
        )
    rng.shuffle(items)
    starts = range(0, jobs, JOBS_A_MESSAGE)
    return [json.dumps(items[start : start + JOBS_A_MESSAGE]).encode() for start in starts]


def cpu_us_a_job(lane: dict[str, Any], jobs: int) -> float:
    bodies, rig = messages(jobs, grouped="groups" in lane), Counter(**lane)
    gc.collect()
    started = time.process_time()
    for body in bodies:
        rig.post(body)
        rig.wait(0)
    while rig.dispatched < jobs:
        if rig.now_ns - rig.start_ns > 600 * 10**9:
            raise RuntimeError(f"only {rig.dispatched:,} of {jobs:,} jobs were dispatched")
        rig.wait("100ms")
    return (time.process_time() - started) / jobs * 1e6


async def cpu() -> Figures:
    figures: Figures = {}
    cost: dict[int, float] = {}
    for jobs in (FEW_JOBS, MANY_JOBS):
        plain, cost[jobs] = cpu_us_a_job(PLAIN, jobs), cpu_us_a_job(WITH_TENANTS, jobs)
        figures[f"{jobs:,} jobs, a rate alone: CPU a job, µs"] = plain
        figures[f"{jobs:,} jobs, with tenants: CPU a job, µs"] = cost[jobs]
        figures[f"{jobs:,} jobs: times the CPU of a rate alone"] = cost[jobs] / plain
    growth = cost[MANY_JOBS] * MANY_JOBS / (cost[FEW_JOBS] * FEW_JOBS)
    return figures | {"with tenants: times the CPU for ten times the jobs": growth}


async def instructions() -> Figures:
    """This is the same on a busy machine, but does not show the time spent waiting for memory."""
    module = "benchmarks.tenants"
    starting = count("a rate alone", 1, module)
    each = {name: (count(name, COUNTED_JOBS, module) - starting) / COUNTED_JOBS for name in LANES}
    figures = {f"{name}: instructions a job": number for name, number in each.items()}
    return figures | {"times the instructions": each["with tenants"] / each["a rate alone"]}


if __name__ == "__main__":
    if sys.argv[1:2] == ["--play"]:
        gc.disable()
        cpu_us_a_job(LANES[sys.argv[2]], int(sys.argv[3]))
    else:
        benchmarks = {"cpu": cpu, "instructions": instructions}
        report.main("python -m benchmarks.tenants", __doc__, benchmarks, (), ("instructions",))
