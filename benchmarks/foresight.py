"""How the cost of exact overload warnings grows with the backlog, in the core alone."""

import argparse
import gc
import random
import statistics
import time
from collections.abc import Callable

from streamsched import Job, Lane
from streamsched.core.model import OverloadPolicy

Windows = list[tuple[int, int]]
SIZES = (10_000, 100_000)


def all_released(jobs: int, rng: random.Random) -> Windows:
    return [(0, rng.randint(1, jobs)) for _ in range(jobs)]


def random_future(jobs: int, rng: random.Random) -> Windows:
    releases = [rng.randrange(jobs) for _ in range(jobs)]
    return [(release, release + rng.randint(1, 200)) for release in releases]


def wide_future(jobs: int, rng: random.Random) -> Windows:
    releases = [rng.randrange(jobs) for _ in range(jobs)]
    return [(release, rng.randint(release + 1, jobs)) for release in releases]


def staircase(jobs: int, rng: random.Random) -> Windows:
    """Overlapping steps that take every slot, then a tenth more jobs that find none."""
    steps = jobs * 9 // 10
    extra = [rng.randrange(steps) for _ in range(jobs - steps)]
    return [(step, min(step + 3, steps)) for step in [*range(steps), *extra]]


def nested(jobs: int, rng: random.Random) -> Windows:
    """Each pair of jobs lies just inside the last, so that every window is exactly full."""
    windows = [(depth // 2, jobs - depth // 2) for depth in range(jobs)]
    rng.shuffle(windows)
    return windows


def twice_overloaded(jobs: int, rng: random.Random) -> Windows:
    releases = [rng.randrange(jobs // 2) for _ in range(jobs)]
    return [(release, release + rng.randint(1, 200)) for release in releases]


SHAPES: list[Callable[[int, random.Random], Windows]] = [
    all_released,
    random_future,
    wide_future,
    staircase,
    nested,
    twice_overloaded,
]


def measure(windows: Windows, overload: OverloadPolicy, rng: random.Random) -> tuple[float, float]:
    """Seconds for all arrivals, and arrivals a second over the last tenth of them."""
    jobs = [Job(str(n), *window, rng.randrange(5)) for n, window in enumerate(windows)]
    lane, marks = Lane(overload=overload), [time.process_time()]
    for part in (jobs[: -len(jobs) // 10], jobs[-len(jobs) // 10 :]):
        for job in part:
            lane.submit(job)
        marks.append(time.process_time())
    return marks[2] - marks[0], len(jobs) // 10 / (marks[2] - marks[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--overload", choices=["warn", "reject", "shed"], default="warn")
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    print("| shape | growth, 10,000 to 100,000 | arrivals a second | in the last tenth |")
    print("|---|---|---|---|")
    for shape in SHAPES:
        totals = []
        for size in SIZES:
            runs = []
            for seed in range(arguments.runs):
                gc.collect()
                rng = random.Random(seed)
                runs.append(measure(shape(size, rng), arguments.overload, rng))
            totals.append(statistics.median(total for total, _ in runs))
        last = statistics.median(rate for _, rate in runs)
        name = shape.__name__.replace("_", " ")
        growth, rate = totals[1] / totals[0], SIZES[1] / totals[1]
        print(f"| {name} | {growth:.1f} times | {rate:,.0f} | {last:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
