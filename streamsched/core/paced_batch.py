"""A whole set of jobs, put through a lane with rates or ordered groups."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from streamsched.core.calendar import Calendar
from streamsched.core.gates import cost_in
from streamsched.core.lane import JobEntry
from streamsched.core.limits import Rates
from streamsched.core.model import Job, OnMiss, RateWitness, Witness
from streamsched.core.pacing import require_sendable
from streamsched.core.preference import Prefer
from streamsched.core.rates import RateScheduler


class PacedBatch:
    def __init__(
        self,
        jobs: Sequence[Job],
        calendar: Calendar,
        rates: Rates,
        on_miss: OnMiss,
        ordered: bool,
        prefer: tuple[Prefer, ...],
    ) -> None:
        for job in jobs:
            require_sendable(job, rates)
        self._jobs, self._calendar, self._rates = jobs, calendar, rates
        self._on_miss, self._ordered, self._prefer = on_miss, ordered, prefer
        # A job is queued only at its release, unless its deadline matters before that. It does in
        # an ordered group, and where a preferred job may go first.
        at_once = ordered or bool(prefer)
        self._wakes = [0 if at_once else max(0, min(job.release, job.deadline)) for job in jobs]
        self._arrivals = sorted(range(len(jobs)), key=self._wakes.__getitem__)

    def run(self) -> Iterator[tuple[JobEntry, int, int | None]]:
        """Yield job, slot and machine. The machine is None for a miss."""
        scheduler = self._scheduler(foresee=bool(self._prefer))
        for order in self._arrivals:
            entry = JobEntry(self._jobs[order], order)
            if self._wakes[order] > scheduler.now:
                yield from scheduler.advance(self._wakes[order])
            scheduler.place(entry)
        while (event := scheduler.next_event()) is not None:
            yield from scheduler.advance(max(event, scheduler.now) + 1)

    def witness(self) -> Witness | None:
        """The first overload that the lane foretells, given what it had sent by then."""
        scheduler = self._scheduler(foresee=True)
        for arrived, order in enumerate(self._arrivals):
            if witness := self._watch(scheduler, self._wakes[order]):
                return self._with_later(witness, arrived)
            conflict = scheduler.place(JobEntry(self._jobs[order], order))
            if conflict and conflict.witness:
                return self._with_later(conflict.witness, arrived + 1)
        return self._watch(scheduler, max(job.deadline for job in self._jobs))

    def _scheduler(self, *, foresee: bool) -> RateScheduler[JobEntry]:
        return RateScheduler(
            self._calendar,
            self._rates,
            on_miss=self._on_miss,
            ordered=self._ordered,
            prefer=self._prefer,
            foresee=foresee,
        )

    def _watch(self, scheduler: RateScheduler[JobEntry], until: int) -> Witness | None:
        while True:
            while scheduler.unsettled:
                loss = scheduler.settle()
                # A window that has already ended would not explain why its job missed.
                if loss and loss.witness and loss.witness.end > scheduler.now:
                    return loss.witness
            if not scheduler.expire_one(scheduler.now):
                if scheduler.now >= until:
                    return None
                list(scheduler.run(until))

    def _with_later(self, witness: Witness, arrived: int) -> Witness:
        """Add the jobs that lie in the witness's window and had not yet been queued."""
        later = [
            job
            for job in map(self._jobs.__getitem__, self._arrivals[arrived:])
            if max(job.release, 0) >= witness.start and job.deadline <= witness.end
        ]
        if isinstance(witness, RateWitness):
            later = [job for job in later if witness.group in (None, job.group)]
            if witness.cost is not None:
                named = str(witness.limit).split(" and ")
                name = next(each.cost_name for each in self._rates.cost if each.name in named)
                more = sum(cost_in(JobEntry(job, 0), name) for job in later)
                witness = replace(witness, cost=witness.cost + more)
        return replace(witness, jobs=witness.jobs + len(later))
