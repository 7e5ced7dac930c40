"""Answers about a whole set of jobs at once."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from streamsched.core.calendar import Calendar
from streamsched.core.lane import JobEntry, require_choice
from streamsched.core.model import Dispatch, Job, OnMiss, Witness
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


def solve(jobs: Iterable[Job], machines: int = 1, *, on_miss: OnMiss = "drop") -> Solution:
    """Schedule jobs from slot 0 with the fewest misses possible. Ties go by the order given."""
    require_choice("on_miss", on_miss, OnMiss)
    batch = list(jobs)
    schedule: list[Dispatch] = []
    missed: list[Job] = []
    for entry, slot, machine in _run(_by_release(batch), machines, on_miss):
        if machine is None:
            missed.append(entry.job)
        else:
            schedule.append(Dispatch(entry.job, slot, machine, entry.late))
    witness = _witness(batch, schedule, missed[0], machines) if missed else None
    return Solution(tuple(schedule), tuple(missed), len(batch) - len(missed), witness)


def fewest_machines(jobs: Iterable[Job]) -> MachineNeed:
    batch = list(jobs)
    entries = _by_release([job for job in batch if _has_slot(job)])

    def enough(machines: int) -> bool:
        return all(machine is not None for _, _, machine in _run(entries, machines, "drop"))

    too_few, plenty = 0, 1
    while not enough(plenty):
        too_few, plenty = plenty, plenty * 2
    while plenty - too_few > 1:
        middle = (too_few + plenty) // 2
        too_few, plenty = (too_few, middle) if enough(middle) else (middle, plenty)
    return MachineNeed(plenty, tuple(job for job in batch if not _has_slot(job)))


def _has_slot(job: Job) -> bool:
    return max(job.release, 0) < job.deadline


def _by_release(jobs: Sequence[Job]) -> list[JobEntry]:
    entries = [JobEntry(job, order) for order, job in enumerate(jobs)]
    entries.sort(key=lambda entry: min(entry.release, entry.deadline))
    return entries


def _run(
    entries: Sequence[JobEntry], machines: int, on_miss: OnMiss
) -> Iterator[tuple[JobEntry, int, int | None]]:
    scheduler: Scheduler[JobEntry] = Scheduler(Calendar(machines), on_miss=on_miss, foresee=False)
    for entry in entries:
        if (wake := min(entry.release, entry.deadline)) > scheduler.now:
            yield from scheduler.advance(wake)
        scheduler.place(entry)
    last = max((max(entry.release, entry.deadline) for entry in entries), default=0)
    yield from scheduler.advance(max(last, 0) + len(entries))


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
