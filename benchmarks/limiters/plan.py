"""What every limiter is asked to do, and what a receiver makes of the result."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

# When the receiver heard a job, in seconds since the plan's origin, and the job's number.
Heard = Sequence[tuple[float, int]]


class Job(NamedTuple):
    release_ms: int
    deadline_ms: int
    cost: int = 1


class Plan(NamedTuple):
    """At most `most_jobs`, and `most_cost` if given, in any window. Jobs are in release order."""

    window_ms: int
    most_jobs: int
    most_cost: int | None
    jobs: list[Job]

    def misses(self, heard: Heard) -> int:
        on_time = {number for at, number in heard if 1000 * at < self.jobs[number].deadline_ms}
        return len(self.jobs) - len(on_time)

    def breaches_ms(self, heard: Heard) -> list[float]:
        """For each job that took a window over a limit, how much too soon it came."""
        by_count = self._too_soon_ms(heard, [1] * len(heard), self.most_jobs)
        costs = [self.jobs[number].cost for _, number in heard]
        by_cost = self._too_soon_ms(heard, costs, self.most_cost or sum(costs))
        return [worst for worst in map(max, by_count, by_cost) if worst > 0]

    def share_used(self, heard: Heard) -> float:
        """Under a backlog, each job could have come one window after the one that it replaced."""
        times = [at for at, _ in heard]
        waits = [b - a for a, b in zip(times, times[self.most_jobs :], strict=False)]
        return len(waits) * self.window_ms / 1000 / sum(waits)

    def _too_soon_ms(self, heard: Heard, amounts: list[int], most: int) -> Iterator[float]:
        first = total = 0  # the jobs from `first` on may share a window
        for (at, _), amount in zip(heard, amounts, strict=True):
            total += amount
            while total > most:
                total -= amounts[first]
                first += 1
            yield self.window_ms - 1000 * (at - heard[first - 1][0]) if first else 0
