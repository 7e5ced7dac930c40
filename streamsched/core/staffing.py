"""Estimates how much capacity a pool of workers needs, from how long its jobs have taken.

One unit of capacity is a *place*: it holds one job at a time. By each deadline, the places must
have started every job that is due by then. Unlike the proofs, this can be wrong.
"""

from bisect import bisect_left
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import accumulate
from math import ceil
from typing import NamedTuple

_SAMPLES = 256
_PLAYS = 16
# After this many jobs, a place's pace is as good as steady.
_JOBS_PLAYED = 16
# Deadlines are looked at in steps of a twentieth of their rank, which bounds the error.
_RANK_STEP = 20


class Staffing(NamedTuple):
    misses: int
    capacity_needed: int


class RunTimes:
    """How long the latest jobs took, in any unit of time."""

    def __init__(self) -> None:
        self._samples: deque[int] = deque(maxlen=_SAMPLES)
        self._sum = 0

    def __bool__(self) -> bool:
        return bool(self._samples)

    def add(self, length: int) -> None:
        samples, length = self._samples, max(1, length)
        self._sum += length - (samples[0] if len(samples) == _SAMPLES else 0)
        samples.append(length)

    @property
    def mean(self) -> float:
        return self._sum / len(self._samples)

    def estimate(
        self, times_left: Sequence[tuple[int, int]], capacity: int, busy: int, lost: int
    ) -> Staffing:
        """`times_left` pairs a number of jobs with the time by which that many must have started.

        `busy` places hold a job now. `lost` jobs will miss whatever the capacity.
        """
        mean, plays = self.mean, self._plays()
        misses, needed = float(lost), 0.0
        for jobs, time_left in times_left:
            if time_left <= 0:
                continue
            # A busy place is somewhere in the middle of a job. A free one starts the next at once.
            by_busy, by_free = time_left / mean, _starts(plays, time_left, mean)
            working = min(busy, capacity)
            misses = max(misses, jobs - working * by_busy - (capacity - working) * by_free)
            if (wanted := jobs - lost) <= busy * by_busy:
                needed = max(needed, wanted / by_busy)
            else:
                needed = max(needed, busy + (wanted - busy * by_busy) / by_free)
        return Staffing(round(misses), ceil(needed))

    def _plays(self) -> list[list[int]]:
        """For a few stretches of the samples, the times at which a free place would start jobs."""
        samples = list(self._samples)
        looped = samples * (1 + ceil(_JOBS_PLAYED / len(samples)))
        firsts = range(0, len(samples), ceil(len(samples) / _PLAYS))
        return [list(accumulate(looped[at : at + _JOBS_PLAYED], initial=0)) for at in firsts]


def ranks_to_look_at(jobs: int) -> Iterator[int]:
    """Every one of the first few ranks, then ever fewer, and always the last."""
    rank = 0
    while rank < jobs - 1:
        yield rank
        rank += 1 + rank // _RANK_STEP
    if jobs:
        yield jobs - 1


def _starts(plays: list[list[int]], time_left: int, mean: float) -> float:
    """How many jobs a free place can expect to start within this time."""
    if time_left > _JOBS_PLAYED * mean:
        return time_left / mean + 0.5
    started = (
        bisect_left(play, time_left) + max(0, time_left - play[-1]) // mean for play in plays
    )
    return sum(started) / len(plays)
