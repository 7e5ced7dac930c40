"""A lane to drive by hand."""

from collections.abc import Mapping
from itertools import count

from streamsched.core.interface import Loss, Schedule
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
    require_sendable,
)
from streamsched.core.queue import Entry
from streamsched.core.rates import RateScheduler
from streamsched.core.scheduler import Scheduler


class JobEntry(Entry):
    __slots__ = ("job",)

    def __init__(self, job: Job, order: int) -> None:
        if not (isinstance(job.release, int) and isinstance(job.deadline, int)):
            raise TypeError(f"job {job.id!r}: release and deadline must be whole slot numbers")
        super().__init__(job.release, job.deadline, job.priority, order)
        self.job = job

    @property
    def cost(self) -> int:
        cost = self.job.cost
        return cost if isinstance(cost, int) else sum(cost.values())

    @property
    def named_costs(self) -> Mapping[str, int] | None:
        return None if isinstance(cost := self.job.cost, int) else cost

    @property
    def group(self) -> str | None:
        return self.job.group


class Lane:
    """One paced resource. Time moves only when told to, and each call returns what happened."""

    def __init__(
        self,
        machines: int = DEFAULT_MACHINES,
        *,
        on_miss: OnMiss = "drop",
        overload: OverloadPolicy = "warn",
        rate: RateSetting = None,
        cost_rate: CostRateSetting = None,
        group_rate: RateSetting = None,
        ordered: bool = False,
        groups: GroupsSetting = None,
        prefer: PreferSetting = None,
    ) -> None:
        """With any of the rates, `machines` has no bound unless it is given."""
        require_choice("on_miss", on_miss, OnMiss)
        require_choice("overload", overload, OverloadPolicy)
        self._rates = rates = rates_of(rate, cost_rate, group_rate, groups)
        self._reads_cost_and_group = bool(rates or ordered)
        calendar, preferences = calendar_for(machines, rates), preferences_of(prefer)
        self._scheduler: Schedule[JobEntry] = (
            RateScheduler(
                calendar,
                rates,
                on_miss=on_miss,
                overload=overload,
                ordered=ordered,
                prefer=preferences,
            )
            if rates or ordered
            else Scheduler(calendar, on_miss=on_miss, overload=overload, prefer=preferences)
        )
        # Warnings that came up in a call which returns no events.
        self._untold: list[Event] = []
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
        entry = self._entry(job, next(self._arrivals))
        conflict = self._scheduler.admit(entry)
        if conflict and conflict.refused:
            earliest = self._scheduler.earliest_deadline(entry)
            return [Rejected(job, self.now, conflict.witness, earliest)]
        self._entries[job.id] = entry
        if conflict and conflict.shed:
            assert conflict.witness is not None
            for victim in conflict.shed:
                del self._entries[victim.job.id]
            self._untold += self._warnings(None)
            return [Shed(victim.job, self.now, conflict.witness) for victim in conflict.shed]
        known = Loss(0, conflict.misses, conflict.witness) if conflict else None
        warnings = self._warnings(job, known)
        return [*warnings, *self.advance(self.now)] if warnings else []

    def would_overload(self, job: Job) -> Witness | None:
        """The proof that `job` would not fit, or None if there is none. Changes nothing."""
        conflict = self._scheduler.would_overload(self._entry(job, 0))
        return None if conflict is None else conflict.witness

    def cancel(self, job_id: str) -> bool:
        """Withdraw a job, and say whether it was pending."""
        if entry := self._entries.pop(job_id, None):
            self._scheduler.remove(entry)
            self._untold = self._warnings(None)
        return entry is not None

    def advance(self, to: int) -> list[Event]:
        """Run every slot before `to`."""
        scheduler, events, self._untold = self._scheduler, self._untold, []
        while True:
            slot = scheduler.now
            while entry := scheduler.expire_one(slot):
                events.append(Missed(entry.job, slot))
                if not entry.late:
                    del self._entries[entry.job.id]
            events += self._warnings(None)
            if slot >= to:
                return events
            for machine, entry in enumerate(filter(None, scheduler.run(to))):
                events.append(Dispatch(entry.job, slot, machine, entry.late))
                del self._entries[entry.job.id]
            events += self._warnings(None)

    def lose(self, to: int) -> list[Event]:
        """Let every slot before `to` pass unused."""
        self._untold += self._warnings(None, self._scheduler.lose(to))
        return self.advance(self.now)

    def _entry(self, job: Job, order: int) -> JobEntry:
        if self._reads_cost_and_group:
            require_sendable(job, self._rates)
        return JobEntry(job, order)

    def _warnings(self, job: Job | None, known: Loss | None = None) -> list[Event]:
        """Finish the search for proofs, and give all that it finds as one event."""
        misses, witness = (known.misses, known.witness) if known else (0, None)
        while self._scheduler.unsettled:
            if loss := self._scheduler.settle():
                misses, witness = misses + loss.misses, loss.witness
        return [Overload(job, self.now, witness, misses)] if witness else []
