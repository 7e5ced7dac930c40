"""How many jobs miss under deadline order and under simpler orders, on a file of jobs with costs.

    python -m benchmarks.deadline_order ../shared/data/azure-code/jobs-with-cost.csv

The jobs are run with their own deadlines, and then with the same span for all. Each arrives at its
release. Time is simulated, so the counts are the same on every machine.
"""

import argparse
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from heapq import heappop, heappush

from benchmarks.rate_foresight import events
from streamsched import Dispatch, Job, Lane
from streamsched.core.model import OverloadPolicy
from streamsched.files import read_jobs

WINDOW, MOST_JOBS, MOST_COST = 10, 20, 20_000
SAME_SPAN = 100


def cost_of(job: Job) -> int:
    assert isinstance(job.cost, int)
    return job.cost


def lane_misses(jobs: list[Job], overload: OverloadPolicy) -> int:
    limits = f"{MOST_JOBS}/{WINDOW}", f"{MOST_COST}/{WINDOW}"
    lane = Lane(overload=overload, rate=limits[0], cost_rate=limits[1])
    return len(jobs) - sum(isinstance(event, Dispatch) for event in events(jobs, lane))


def queue_misses(jobs: list[Job], rank: Callable[[Job], int]) -> int:
    """A plain limiter, which sends the job of the lowest rank and drops those that have expired."""
    arriving = deque(enumerate(sorted(jobs, key=lambda job: job.release)))
    waiting: list[tuple[int, int, Job]] = []
    sent: list[tuple[int, int]] = []  # the slot and cost of each job in the window
    on_time = 0
    for slot in range(max(job.deadline for job in jobs)):
        while arriving and arriving[0][1].release <= slot:
            order, job = arriving.popleft()
            heappush(waiting, (rank(job), order, job))
        sent = [each for each in sent if each[0] > slot - WINDOW]
        while waiting:
            if (job := waiting[0][2]).deadline > slot:
                if len(sent) == MOST_JOBS or sum(n for _, n in sent) + cost_of(job) > MOST_COST:
                    break
                sent.append((slot, cost_of(job)))
                on_time += 1
            heappop(waiting)
    return len(jobs) - on_time


ORDERS: dict[str, Callable[[list[Job]], int]] = {
    "first in, first out": lambda jobs: queue_misses(jobs, lambda job: job.release),
    "cheapest first": lambda jobs: queue_misses(jobs, cost_of),
    "a `warn` lane": lambda jobs: lane_misses(jobs, "warn"),
    "a `shed` lane": lambda jobs: lane_misses(jobs, "shed"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    jobs = read_jobs(parser.parse_args().file).jobs
    alike = [replace(job, deadline=job.release + SAME_SPAN) for job in jobs]
    print("| jobs that miss | with their own spans | with the same span |\n|---|---|---|")
    for name, misses in ORDERS.items():
        print(f"| {name} | {misses(jobs)} | {misses(alike)} |", flush=True)


if __name__ == "__main__":
    main()
