"""Lets a wall lane dispatch without waiting for the disk.

Ahead of time, the rows of the jobs that are about to go are stored as *permitted*, and the lane's
row with the slot up to which they may. Each permit is good for one dispatch. After a crash every
permitted job counts as maybe dispatched, and as many seqs and all those slots as used.

Which jobs are about to go is only a guess. One that it left out gets its permit in its slot, and
waits for that commit.
"""

from collections import deque
from collections.abc import Callable

from streamsched.core.interface import Schedule
from streamsched.engine.job import Job, Stage
from streamsched.engine.lane.context import JOBS_A_STEP, LaneContext, Steps
from streamsched.engine.lane.job_table import JobTable
from streamsched.engine.lane.meter import Meter

_MOST_JOBS = 1000
_RENEWALS = 4  # in the length of a permit


class Permits:
    __slots__ = (
        "_changes",
        "_choose_ns",
        "_engine",
        "_jobs",
        "_lane",
        "_latest_deadline",
        "_meter",
        "_newcomers",
        "_stored_until",
        "_unstored_untils",
        "renew_ns",
        "until",
    )

    def __init__(self, lane: LaneContext, jobs: JobTable, meter: Meter) -> None:
        self.until = 0
        self.renew_ns = 0  # when `renew` is due
        self._lane = lane
        self._engine = lane.engine
        self._changes = lane.engine.changes
        self._jobs = jobs
        self._meter = meter
        self._stored_until = 0
        self._unstored_untils: deque[tuple[int, int]] = deque()  # each with its batch
        self._newcomers: set[Job] = set()  # permitted as they joined the queue
        self._latest_deadline = 0
        self._choose_ns = 0

    def covers(self, job: Job, slot: int) -> bool:
        if slot >= self._stored_until:
            self._note_commits()
        return slot < self._stored_until and self._jobs.permitted[job] <= self._changes.stored

    def unready(self) -> Callable[[Job], bool] | None:
        """Tells the newcomers that are not yet stored, if a slot should not wait for them."""
        if not (self._newcomers and self._engine.commits_lag):
            return None
        stored, permitted, newcomers = self._changes.stored, self._jobs.permitted, self._newcomers
        # A key that is updated all the time would otherwise never have its turn.
        pressing = self._engine.now_ns // self._lane.timebase.slot_ticks + 1
        return lambda job: (
            job in newcomers
            and permitted.get(job, 0) > stored
            and (job.aim is None or job.aim > pressing)
        )

    def offer(self, job: Job, schedule: Schedule[Job]) -> None:
        """Permit a job that has just joined the queue, if it may go soon. Then `save` it."""
        horizon, permitted = self._horizon(), self._jobs.permitted
        if job.release >= horizon:
            return
        position = schedule.calendar.position
        wanted = min(self._most(schedule), position(horizon) - position(schedule.now))
        if self._meter.active:
            now, length_ns = self._lane.steady(self._engine.now_ns), self._engine.permit_ns
            if (free := self._meter.next_free(job, now)) >= now + length_ns:
                return
            if free > now or job.release > schedule.now:
                wanted = min(wanted, self._meter.most_in_doubt)
            wanted = min(wanted, self._meter.room(now, length_ns))
        if len(permitted) < wanted or (
            len(permitted) < 4 * wanted
            and (job.deadline < self._latest_deadline or job.aim is not None)
        ):
            permitted[job] = 0
            self._newcomers.add(job)
            if job.deadline > self._latest_deadline:
                self._latest_deadline = job.deadline
            if horizon > self.until:
                self._extend(horizon)

    def require(self, job: Job, slot: int) -> None:
        """See that a job which has been given a slot is covered, at the latest after a commit."""
        if job not in self._jobs.permitted:
            self._grant(job)
        if slot >= self.until:
            self._extend(max(slot + 1, self._horizon()))
        if not self.covers(job, slot):
            self._changes.awaited = True

    def spend(self, job: Job) -> None:
        del self._jobs.permitted[job]
        self._newcomers.discard(job)

    @property
    def renewal_can_wait(self) -> bool:
        return self.last_until(self._engine.now_ns)

    def last_until(self, at_ns: int) -> bool:
        """Whether a renewal at that time would still be soon enough."""
        return at_ns <= self.renew_ns + self._engine.permit_ns // _RENEWALS

    def next_renewal_ns(self, event: int | None) -> int | None:
        """When to wake for `renew`, unless the tick for the slot `event` will do."""
        length_ns, slot_ns = self._engine.permit_ns, self._lane.timebase.slot_ticks
        if event is None or event >= self._horizon():
            if self._jobs.permitted:
                return self.renew_ns
            return None if event is None else max(self.renew_ns, event * slot_ns - length_ns)
        soon = self.last_until(event * slot_ns)
        return None if soon or (slot_ns > length_ns and event < self.until) else self.renew_ns

    def renew(self, schedule: Schedule[Job] | None) -> Steps:
        """Permit just the jobs that are coming up; with no `schedule`, none."""
        engine, permitted, horizon = self._engine, self._jobs.permitted, self._horizon()
        self.renew_ns = engine.now_ns + engine.permit_ns // (2 if engine.many_busy else _RENEWALS)
        if self._newcomers:
            stored = self._changes.stored
            self._newcomers = {job for job in self._newcomers if permitted.get(job, 0) > stored}
        upcoming: dict[Job, None] = {}
        if schedule is not None:
            if engine.now_ns < self._choose_ns:
                self._extend(horizon)
                return
            most = min(self._most(schedule), self._meter.most_in_doubt)
            upcoming = dict.fromkeys(schedule.upcoming(horizon, most))
        self._latest_deadline = max([job.deadline for job in upcoming], default=0)
        # Choosing very many afresh is not worth it at each renewal.
        many = 2 * len(upcoming) > _MOST_JOBS
        self._choose_ns = engine.now_ns + engine.permit_ns // 2 if many else 0
        if upcoming:
            self._extend(horizon)
        changed = [job for job in permitted if job not in upcoming]
        changed += [job for job in upcoming if job not in permitted]
        for number, job in enumerate(changed, 1):
            if job in upcoming:
                self._grant(job)
            elif job.stage is Stage.PENDING and permitted.pop(job, None) is not None:
                self._jobs.save(job)
            if not number % JOBS_A_STEP:
                yield

    def void(self) -> Steps:
        """Start over, before slots take new numbers."""
        yield from self.renew(None)
        self._unstored_untils.clear()
        self.until = self._stored_until = self.renew_ns = self._choose_ns = 0

    def _most(self, schedule: Schedule[Job]) -> int:
        """A job that must wait for a worker's answer can wait for that answer's commit too."""
        if (most := self._lane.settings.max_unacked) is None:
            return _MOST_JOBS
        return max(0, min(_MOST_JOBS, most - len(self._jobs.live) + len(schedule)))

    def _grant(self, job: Job) -> None:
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
