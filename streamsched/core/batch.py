"""Answers about a whole set of jobs at once."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from heapq import heappop, heappush
from operator import itemgetter

from streamsched.core.calendar import Calendar
from streamsched.core.lane import JobEntry
from streamsched.core.limits import Rates
from streamsched.core.model import Dispatch, Job, OnMiss, Witness
from streamsched.core.paced_batch import PacedBatch
from streamsched.core.pacing import (
    DEFAULT_MACHINES,
    CostRateSetting,
    GroupsSetting,
    PreferSetting,
    RateSetting,
    calendar_for,
    preferences_of,
    rates_of,
    require_choice,
)
from streamsched.core.preference import Prefer
from streamsched.core.scheduler import Scheduler


@dataclass(frozen=True, slots=True)
class Solution:
    schedule: tuple[Dispatch, ...]
    missed: tuple[Job, ...]
    on_time: int
    witness: Witness | None

    @property
    def feasible(self) -> bool:
        return not self.missed


@dataclass(frozen=True, slots=True)
class MachineNeed:
    """`machines` meet every deadline but those of `hopeless`, whose windows hold no slot."""

    machines: int
    hopeless: tuple[Job, ...]


def solve(
    jobs: Iterable[Job],
    machines: int = DEFAULT_MACHINES,
    *,
    on_miss: OnMiss = "drop",
    rate: RateSetting = None,
    cost_rate: CostRateSetting = None,
    group_rate: RateSetting = None,
    ordered: bool = False,
    groups: GroupsSetting = None,
    prefer: PreferSetting = None,
) -> Solution:
    """Schedule jobs from slot 0 with the fewest misses possible. Ties go by the order given.

    With rates or ordered groups it follows a lane's dispatch rule, and another order may do better.
    """
    require_choice("on_miss", on_miss, OnMiss)
    rates = rates_of(rate, cost_rate, group_rate, groups)
    calendar = calendar_for(machines, rates)
    return solve_under(list(jobs), calendar, rates, on_miss, ordered, preferences_of(prefer))


def solve_under(
    batch: Sequence[Job],
    calendar: Calendar,
    rates: Rates,
    on_miss: OnMiss,
    ordered: bool,
    prefer: tuple[Prefer, ...],
) -> Solution:
    """`solve`, for a caller that has read a lane's settings already."""
    paced = (
        PacedBatch(batch, calendar, rates, on_miss, ordered, prefer) if rates or ordered else None
    )
    # The quick ways to run and to explain rely on strict deadline order in slots that are all open.
    strict = calendar.always_open and not prefer
    if paced:
        events = paced.run()
    elif strict:
        events = _run(batch, calendar.machines, on_miss)
    else:
        scheduler = _with_all(batch, calendar, on_miss, prefer)
        foretold, events = scheduler.overfull_window(), _run_out(scheduler)
    schedule: list[Dispatch] = []
    missed: list[Job] = []
    for entry, slot, machine in events:
        if machine is None:
            missed.append(entry.job)
        else:
            schedule.append(Dispatch(entry.job, slot, machine, entry.late))
    witness = None
    if missed and paced:
        witness = paced.witness()
    elif missed:
        witness = _witness(batch, schedule, missed[0], calendar.machines) if strict else foretold
    return Solution(tuple(schedule), tuple(missed), len(batch) - len(missed), witness)


def fewest_machines(jobs: Iterable[Job]) -> MachineNeed:
    batch = list(jobs)
    windows = [(job.release, job.deadline) for job in batch if _has_slot(job)]
    windows.sort(key=itemgetter(0))
    enough = partial(_all_on_time, windows)
    too_few, plenty = 0, 1
    while not enough(plenty):
        too_few, plenty = plenty, plenty * 2
    while plenty - too_few > 1:
        middle = (too_few + plenty) // 2
        too_few, plenty = (too_few, middle) if enough(middle) else (middle, plenty)
    return MachineNeed(plenty, tuple(job for job in batch if not _has_slot(job)))


def _has_slot(job: Job) -> bool:
    return max(job.release, 0) < job.deadline


def _run(
    jobs: Sequence[Job], machines: int, on_miss: OnMiss
) -> Iterator[tuple[JobEntry, int, int | None]]:
    """Feed the jobs in as a stream, so that only those in play are held as entries."""
    scheduler: Scheduler[JobEntry] = Scheduler(Calendar(machines), on_miss=on_miss, foresee=False)
    wakes = [min(job.release, job.deadline) for job in jobs]
    last = 0
    for order in sorted(range(len(jobs)), key=wakes.__getitem__):
        entry = JobEntry(jobs[order], order)
        if (wake := min(entry.release, entry.deadline)) > scheduler.now:
            yield from scheduler.advance(wake)
        scheduler.place(entry)
        last = max(last, entry.release, entry.deadline)
    yield from scheduler.advance(last + len(jobs))


def _with_all(
    jobs: Sequence[Job], calendar: Calendar, on_miss: OnMiss, prefer: tuple[Prefer, ...]
) -> Scheduler[JobEntry]:
    scheduler: Scheduler[JobEntry] = Scheduler(calendar, on_miss=on_miss, prefer=prefer)
    for order, job in enumerate(jobs):
        scheduler.place(JobEntry(job, order))
    return scheduler


def _run_out(scheduler: Scheduler[JobEntry]) -> Iterator[tuple[JobEntry, int, int | None]]:
    while (event := scheduler.next_event()) is not None:
        yield from scheduler.advance(max(event, scheduler.now) + 1)


def _all_on_time(windows: Sequence[tuple[int, int]], machines: int) -> bool:
    """EDF on bare windows in release order, for a search that asks often and only yes or no."""
    heap: list[int] = []
    position = 0
    for release, deadline in windows:
        while heap and position < release * machines:
            if heappop(heap) <= position:
                return False
            position += 1
        position = max(position, release * machines)
        heappush(heap, deadline * machines)
    return all(end > at for at, end in enumerate(sorted(heap), position))


def _witness(
    jobs: Sequence[Job], schedule: Sequence[Dispatch], first_miss: Job, machines: int
) -> Witness:
    """Walk back from the first miss over slots filled with jobs that were due no later.

    The slot before that run had room for any such job, so none of them was released yet.
    """
    if _has_slot(first_miss):
        start = end = first_miss.deadline
        for dispatch in reversed(schedule):
            if dispatch.slot < start:
                full = dispatch.slot == start - 1 and dispatch.machine == machines - 1
                if not full or dispatch.job.deadline > end:
                    break
                start -= 1
    else:
        start = end = max(first_miss.release, 0)
    inside = sum(max(job.release, 0) >= start and job.deadline <= end for job in jobs)
    return Witness(start, end, inside, (end - start) * machines)
