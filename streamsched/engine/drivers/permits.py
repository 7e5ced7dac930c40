"""Permits let a wall lane dispatch without waiting for the disk.

Ahead of time, the lane stores which jobs are about to go, and up to which slot they may. Such a
job is *permitted*, for one dispatch. After a crash, every permitted job counts as maybe
dispatched, and all those slots count as used.

Which jobs are about to go is only a guess. A job that the guess left out gets its permit in its
slot, and waits for that commit. So does every job of a pool, because its permit names its worker.
"""

from collections import deque
from collections.abc import Callable, Iterable
from itertools import chain

from streamsched.core.gates import NEVER, Load
from streamsched.engine.gates.doubts import DoubtBudget
from streamsched.engine.parts import Parts
from streamsched.engine.state.job import LiveJob, Stage
from streamsched.engine.state.steps import JOBS_A_STEP, Steps

_MOST_JOBS = 1000
# Permits are renewed this often within their length, so that a slow commit does not outlast them.
_RENEWALS = 4


class Permits:
    def __init__(self, parts: Parts) -> None:
        self.until = 0  # the first slot that the permits do not reach
        self.renew_ns = 0  # when `renew` is next due
        self._lane = parts.lane
        self._engine = parts.lane.engine
        self._changes = parts.lane.changes
        self._jobs = parts.jobs
        self._gates = parts.gates
        self._backlog = parts.backlog
        self._stored_until = 0
        self._unstored_untils: deque[tuple[int, int]] = deque()  # each after its batch's number
        self._newcomers: set[LiveJob] = set()  # the jobs that were permitted as they were queued
        self._latest_deadline = 0
        # What is left for more permits under limits that last. It is worked out when first needed.
        self._budget: DoubtBudget | None = None

    def covers(self, job: LiveJob, slot: int) -> bool:
        """Whether the journal already allows this job to go in this slot."""
        if slot >= self._stored_until:
            self._note_commits()
        stored = self._jobs.permitted.get(job, NEVER) <= self._changes.stored
        return stored and slot < self._stored_until

    def unready(self) -> Callable[[LiveJob], bool] | None:
        """While new jobs wait for a slow disk, a test for the jobs that have no stored permit.

        A slot can then skip them, unless the lane has promised to keep the order of arrival.
        """
        if not (self._newcomers and self._engine.commits_lag) or self._lane.settings.coalesces:
            return None
        stored, permitted = self._changes.stored, self._jobs.permitted
        # A key that is updated all the time is always new, so it is not skipped past its aim.
        next_slot = self._engine.now_ns // self._lane.timebase.slot_ticks + 1
        return lambda job: (
            permitted.get(job, NEVER) > stored and (job.aim is None or job.aim > next_slot)
        )

    def offer(self, job: LiveJob) -> None:
        """Permit a job that has just been queued, if it may go soon. The caller then saves it."""
        horizon, permitted = self._horizon(), self._jobs.permitted
        if job.release >= horizon or not self._engine.dispatching or self._lane.settings.pool:
            return
        schedule, meter, now_ns = self._backlog.schedule, self._gates.meter, self._engine.now_ns
        position = schedule.calendar.position
        wanted = min(self._room(), position(horizon) - position(schedule.now))
        if meter.rates.limits:
            end_ns = now_ns + self._engine.permit_ns
            if (free_ns := meter.free_at(job, now_ns)) >= end_ns:
                return
            wanted = min(wanted, meter.room(now_ns, end_ns))
            at_once = free_ns <= now_ns and job.release <= schedule.now
            if len(permitted) >= wanted and not self._is_urgent(job):
                return
            if meter.lasting and not self._afford(job, at_once=at_once):
                return
        # An urgent job will overtake those that are permitted, so it may exceed the number.
        if len(permitted) < wanted or (len(permitted) < 4 * wanted and self._is_urgent(job)):
            permitted[job] = 0
            self._newcomers.add(job)
            if job.deadline > self._latest_deadline:
                self._latest_deadline = job.deadline
            self._extend(horizon)

    def require(self, job: LiveJob, slot: int) -> None:
        """Permit a job that has been given a slot, if it is not yet.

        Under a limit that lasts, only a few are permitted at a time. The rest need `grant_next`.
        """
        if job in self._jobs.permitted:
            if self._lane.settings.pool:
                self._grant(job)
        elif not self._gates.meter.lasting or self._afford(job, at_once=False):
            self._grant(job)
        if slot >= self.until:
            self._extend(max(slot + 1, self._horizon()))
        if not self.covers(job, slot):
            self._changes.awaited = True

    def grant_next(self, leaving: Iterable[LiveJob]) -> None:
        """Permit the next few leaving jobs, once those before them have been confirmed."""
        permitted = self._jobs.permitted
        for job in [job for job in permitted if job.stage is Stage.PENDING]:
            del permitted[job]
            self._jobs.save(job)
        self._budget = None
        alone = not self._gates.meter.unconfirmed()
        for job in leaving:
            if job not in permitted:
                if not (self._afford(job, at_once=False) or alone):
                    break
                self._grant(job)
                self._changes.awaited, alone = True, False

    def spend(self, job: LiveJob) -> None:
        del self._jobs.permitted[job]
        self._newcomers.discard(job)

    def last_until(self, at_ns: int) -> bool:
        """Whether a renewal at that time would still be soon enough."""
        return at_ns <= self.renew_ns + self._engine.permit_ns // _RENEWALS

    def next_renewal_ns(self, event: int | None) -> int | None:
        """When to wake for `renew`, or None if the tick for the slot `event` is soon enough."""
        length_ns, slot_ns = self._engine.permit_ns, self._lane.timebase.slot_ticks
        if event is None or event >= self._horizon():
            if self._jobs.permitted:
                return self.renew_ns
            return None if event is None else max(self.renew_ns, event * slot_ns - length_ns)
        soon = self.last_until(event * slot_ns)
        return None if soon or (slot_ns > length_ns and event < self.until) else self.renew_ns

    def renew(self) -> Steps:
        """Permit exactly the jobs that are coming up."""
        engine, horizon = self._engine, self._horizon()
        # In a crowd, renewing half as often saves about a tenth of all the work.
        self.renew_ns = engine.now_ns + engine.permit_ns // (2 if engine.crowded else _RENEWALS)
        room = self._room() if engine.dispatching and not self._lane.settings.pool else 0
        upcoming = dict.fromkeys(self._backlog.schedule.upcoming(horizon, room) if room else ())
        if self._gates.meter.lasting:
            self._budget = self._new_budget(
                job for job in self._jobs.permitted if job.stage is Stage.LEAVING
            )
            upcoming = {job: None for job in upcoming if self._afford(job, at_once=False)}
        if upcoming:
            self._extend(horizon)
        yield from self._permit_only(upcoming)

    def give_up(self) -> Steps:
        """Withdraw every permit, because nothing can be sent or the slots get new numbers."""
        yield from self._permit_only({})
        self._unstored_untils.clear()
        self.until = self._stored_until = self.renew_ns = 0

    def _permit_only(self, jobs: dict[LiveJob, None]) -> Steps:
        permitted, stored = self._jobs.permitted, self._changes.stored
        self._newcomers = {job for job in self._newcomers if permitted.get(job, 0) > stored}
        self._latest_deadline = max([job.deadline for job in jobs], default=0)
        changed = [job for job in permitted if job not in jobs]
        changed += [job for job in jobs if job not in permitted]
        for number, job in enumerate(changed, 1):
            if job in jobs:
                self._grant(job)
            elif job.stage is Stage.PENDING and permitted.pop(job, None) is not None:
                self._jobs.save(job)
            if not number % JOBS_A_STEP:
                yield

    def _afford(self, job: LiveJob, *, at_once: bool) -> bool:
        """Count a job against the budget if it fits. One that goes `at_once` may go alone."""
        if self._budget is None:
            self._budget = self._new_budget(self._jobs.permitted)
        if affordable := self._budget.allows(job) or (at_once and self._budget.is_unused):
            self._budget.spend(job)
        return affordable

    def _new_budget(self, permitted: Iterable[LiveJob]) -> DoubtBudget:
        meter = self._gates.meter
        budget = DoubtBudget(meter.lasting, len(self._jobs.by_group))
        in_doubt: Iterable[Load] = chain(permitted, meter.unconfirmed())
        for job in in_doubt:
            budget.spend(job)
        return budget

    def _is_urgent(self, job: LiveJob) -> bool:
        may_jump = job.aim is not None or bool(self._lane.settings.prefer)
        return may_jump or job.deadline < self._latest_deadline

    def _room(self) -> int:
        """A job that must wait for a request to open a gate can wait for its commit too."""
        now_ns = self._engine.now_ns
        return self._gates.room(now_ns, now_ns + self._engine.permit_ns, _MOST_JOBS)

    def _grant(self, job: LiveJob) -> None:
        self._jobs.permitted[job] = 0
        self._jobs.save(job)

    def _extend(self, until: int) -> None:
        if until > self.until:
            self.until, untils, batch = until, self._unstored_untils, self._changes.batch
            self._note_commits()
            if untils and untils[-1][0] == batch:
                untils.pop()
            untils.append((batch, until))
            self._changes.lanes[self._lane.name] = None

    def _note_commits(self) -> None:
        untils = self._unstored_untils
        while untils and untils[0][0] <= self._changes.stored:
            self._stored_until = untils.popleft()[1]

    def _horizon(self) -> int:
        """The first slot that a permit given now does not reach."""
        return (self._engine.now_ns + self._engine.permit_ns) // self._lane.timebase.slot_ticks + 1
