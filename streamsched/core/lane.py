"""A lane to drive by hand."""

from itertools import count
from typing import get_args

from streamsched.core.calendar import Calendar
from streamsched.core.model import (
    Dispatch,
    Event,
    Job,
    Missed,
    OnMiss,
    Overload,
    OverloadPolicy,
    Rejected,
    Shed,
    Witness,
)
from streamsched.core.queue import Entry
from streamsched.core.scheduler import Scheduler


class JobEntry(Entry):
    __slots__ = ("job",)

    def __init__(self, job: Job, order: int) -> None:
        if not (isinstance(job.release, int) and isinstance(job.deadline, int)):
            raise TypeError(f"job {job.id!r}: release and deadline must be whole slot numbers")
        super().__init__(job.release, job.deadline, job.priority, order)
        self.job = job


def require_choice(name: str, value: str, choices: object) -> None:
    if value not in get_args(choices):
        raise ValueError(f"{name} must be one of {get_args(choices)}, not {value!r}")


class Lane:
    """One paced resource. Time moves only when told to, and each call returns what happened."""

    def __init__(
        self, machines: int = 1, *, on_miss: OnMiss = "drop", overload: OverloadPolicy = "warn"
    ) -> None:
        require_choice("on_miss", on_miss, OnMiss)
        require_choice("overload", overload, OverloadPolicy)
        self._scheduler: Scheduler[JobEntry] = Scheduler(
            Calendar(machines), on_miss=on_miss, overload=overload
        )
        self._entries: dict[str, JobEntry] = {}
        self._arrivals = count()

    @property
    def now(self) -> int:
        """The first slot that has not run."""
        return self._scheduler.now

    @property
    def pending(self) -> int:
        return len(self._entries)

    @property
    def unavoidable_misses(self) -> int:
        """How many pending jobs will miss, even if no other arrives."""
        return self._scheduler.unavoidable_misses

    def submit(self, job: Job) -> list[Event]:
        """Add a job. No events means that it fits."""
        if job.id in self._entries:
            raise ValueError(f"job {job.id!r} is already pending")
        entry = JobEntry(job, next(self._arrivals))
        conflict = self._scheduler.admit(entry)
        if conflict is None:
            self._entries[job.id] = entry
            return []
        assert conflict.witness is not None
        if conflict.refused:
            earliest = self._scheduler.earliest_deadline(entry)
            return [Rejected(job, self.now, conflict.witness, earliest)]
        self._entries[job.id] = entry
        for victim in conflict.shed:
            del self._entries[victim.job.id]
            return [Shed(victim.job, self.now, conflict.witness)]
        return [Overload(job, self.now, conflict.witness), *self.advance(self.now)]

    def would_overload(self, job: Job) -> Witness | None:
        """The proof that `job` would not fit, or None if it would. Changes nothing."""
        conflict = self._scheduler.would_overload(JobEntry(job, 0))
        return None if conflict is None else conflict.witness

    def cancel(self, job_id: str) -> bool:
        """Withdraw a job, and say whether it was pending."""
        if entry := self._entries.pop(job_id, None):
            self._scheduler.remove(entry)
        return entry is not None

    def advance(self, to: int) -> list[Event]:
        """Run every slot before `to`."""
        events: list[Event] = []
        for entry, slot, machine in self._scheduler.advance(to):
            if machine is None:
                events.append(Missed(entry.job, slot))
            else:
                events.append(Dispatch(entry.job, slot, machine, entry.late))
            if machine is not None or not entry.late:
                del self._entries[entry.job.id]
        return events

    def lose(self, to: int) -> list[Event]:
        """Let every slot before `to` pass unused."""
        loss = self._scheduler.lose(to)
        warning = [Overload(None, self.now, loss.witness, loss.misses)] if loss.witness else []
        return [*warning, *self.advance(self.now)]
