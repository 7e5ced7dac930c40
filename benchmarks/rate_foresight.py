"""What share of a rate lane's misses is foretold, and how early, on a file of jobs with costs.

    python -m benchmarks.rate_foresight ../shared/data/azure-code/jobs-with-cost.csv

Jobs arrive at their release. Each miss is matched with the oldest warning that is still open, and
is foretold if that warning came in an earlier slot.
"""

import argparse
from collections import deque
from collections.abc import Iterator
from statistics import median

from streamsched import Event, Job, Lane, Missed, Overload
from streamsched.files import read_jobs

LIMITS = [
    (["20/10"], ["20000/10"]),
    (["20/10"], ["30000/10"]),
    (["10/10", "500/600"], ["1000000/600"]),
]


def events(jobs: list[Job], lane: Lane) -> Iterator[Event]:
    for job in sorted(jobs, key=lambda job: job.release):
        yield from lane.advance(job.release)
        yield from lane.submit(job)
    yield from lane.advance(max(job.deadline for job in jobs))


def notices(jobs: list[Job], lane: Lane) -> list[int]:
    """For each miss, how many slots before it the lane warned; 0 if it did not."""
    warnings: deque[int] = deque()
    found = []
    for event in events(jobs, lane):
        if isinstance(event, Overload):
            warnings.extend([event.slot] * event.misses)
        elif isinstance(event, Missed):
            found.append(event.slot - warnings.popleft() if warnings else 0)
    if warnings:
        raise RuntimeError(f"{len(warnings)} warnings were false")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    jobs = read_jobs(parser.parse_args().file).jobs
    print("| rate | cost_rate | misses | foretold | 10 slots or more ahead | median notice |")
    print("|---|---|---|---|---|---|")
    for rate, cost_rate in LIMITS:
        found = notices(jobs, Lane(rate=rate, cost_rate=cost_rate))
        cells = ["", "", ""]
        if found:
            counts = (sum(each >= least for each in found) for least in (1, 10))
            cells = [
                *(f"{count} ({count / len(found):.0%})" for count in counts),
                f"{median(found):g} slots",
            ]
        row = [" and ".join(rate), " and ".join(cost_rate), str(len(found)), *cells]
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    main()
