"""A lane's pending jobs: who joins them, who leaves without running, and the alarms for both."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from streamsched.core.gradual import empty_gradually
from streamsched.core.interface import Conflict
from streamsched.core.model import Witness
from streamsched.engine.job import Job, Stage
from streamsched.engine.lane.capacity import Capacity
from streamsched.engine.lane.context import JOBS_A_STEP, Fields, LaneContext, Steps
from streamsched.engine.lane.job_table import JobTable
from streamsched.engine.lane.permits import Permits
from streamsched.engine.lane.writer import MessageWriter
from streamsched.protocol.parsing import Refusal


class Backlog:
    def __init__(
        self,
        lane: LaneContext,
        jobs: JobTable,
        writer: MessageWriter,
        capacity: Capacity,
        permits: Permits,
    ) -> None:
        now = lane.timebase.up(lane.engine.now_ns) if lane.wall else 0
        self.schedule = capacity.new_schedule(now)
        self._lane = lane
        self._jobs = jobs
        self._writer = writer
        self._capacity = capacity
        self._permits = permits
        self._foretold: int | None = None

    @property
    def now(self) -> int:
        return self.schedule.now

    @property
    def now_ticks(self) -> int:
        return self._lane.engine.now_ns if self._lane.wall else self.schedule.now

    @property
    def foretold(self) -> int:
        """The misses still to come that have been warned of."""
        return self.schedule.unavoidable_misses if self._foretold is None else self._foretold

    @contextmanager
    def rearranging(self) -> Iterator[int]:
        """Keeps `foretold` as it was, for commits made while the schedule is taken apart."""
        outer, self._foretold = self._foretold, self.foretold
        try:
            yield self._foretold
        finally:
            self._foretold = outer

    def plan(self, now: int, jobs: Iterable[Job]) -> Steps:
        """Start afresh with today's capacity, and those of `jobs` that are pending."""
        schedule = self._capacity.new_schedule(now)
        for number, job in enumerate(jobs, 1):
            if job.stage is Stage.PENDING and self._jobs.is_live(job):
                schedule.place(job)
            if not number % JOBS_A_STEP:
                yield
        while schedule.unsettled:
            schedule.settle()
            yield
        old, self.schedule = self.schedule, schedule
        yield from old.dismantle()

    def replan(self, cause: str, now: int | None = None) -> Steps:
        jobs = list(self._jobs.live.values())
        with self.rearranging() as foretold:
            yield from self.plan(self.now if now is None else now, jobs)
        self.warn_beyond(foretold, cause)
        yield from empty_gradually(jobs)

    def warn_beyond(self, foretold: int, cause: str) -> None:
        misses = self.schedule.unavoidable_misses - foretold
        if misses > 0 and (witness := self.schedule.overfull_window()):
            self._warn(None, cause, witness, misses)

    def settle_one(self, cause: str) -> bool:
        """Do a piece of the schedule's put-off work, and say whether there was any."""
        if not self.schedule.unsettled:
            return False
        if (loss := self.schedule.settle()) and loss.witness and loss.misses:
            self._warn(None, cause, loss.witness, loss.misses)
        return True

    def admit(self, job: Job, cause: str, instead_of: Job | None = None) -> None:
        """Queue a job, perhaps in place of a pending one, or raise a Refusal and change nothing."""
        self._jobs.require_room(job, instead_of)
        if instead_of is None:
            conflict = self.schedule.admit(job)
        else:
            conflict = self.schedule.replace(instead_of, job)
        if conflict and conflict.refused:
            raise self.infeasible(job, conflict.witness)
        self._jobs.add(job)
        if instead_of and instead_of.id != job.id:
            self.end(instead_of, "replaced")
        self._joined(job, conflict, cause)

    def readmit(self, job: Job, cause: str) -> None:
        """Weigh a job that comes back like an arrival."""
        if (conflict := self.schedule.admit(job)) and conflict.refused:
            self.fail(job, self.infeasible(job, conflict.witness))
        else:
            self._joined(job, conflict, cause)

    def put_back(self, job: Job, cause: str) -> None:
        """Queue a job that comes back, whatever the policy."""
        self._joined(job, self.schedule.place(job), cause)

    def infeasible(self, job: Job, witness: Witness | None) -> Refusal:
        assert witness is not None
        earliest = self.schedule.earliest_deadline(job)
        fields = {"witness": self.describe(witness), "earliest_deadline_slot": earliest}
        if self._lane.wall:
            fields["earliest_deadline"] = self._lane.timebase.text(earliest)
        detail = f"its window is full: jobs {witness.jobs}, capacity {witness.capacity}"
        return Refusal("infeasible", detail, **fields)

    def describe(self, witness: Witness) -> Fields:
        return self._writer.witness(witness, self.schedule.calendar)

    def withdraw(self, job: Job, state: str) -> None:
        if job.stage is Stage.PENDING:
            self.schedule.remove(job)
        self.end(job, state)

    def supersede(self, job: Job) -> None:
        """See that a job which is on its way already never comes back."""
        job.progress = job.progress._replace(superseded=True)
        self._jobs.save(job)

    def end(self, job: Job, state: str) -> None:
        self._jobs.end(job, state, self.schedule.now)
        self._lane.counts[state] += 1

    def fail(self, job: Job, refusal: Refusal) -> None:
        """Say why a job that is not queued can go no further."""
        if not self._jobs.is_live(job):
            self._jobs.add(job)
        fields = self._writer.job(job)
        fields.update(reason=refusal.reason, detail=refusal.detail, attempt=job.progress.attempt)
        if "witness" in refusal.fields:
            fields["witness"] = refusal.fields["witness"]
        self._writer.alarm("failed", self.now, fields, job.payload)
        self.end(job, "failed")

    def expire_one(self, reached: int) -> bool:
        if (job := self.schedule.expire_one(reached)) is None:
            return False
        self._writer.alarm("missed", reached, self._writer.job(job), job.payload)
        self._lane.counts["missed"] += 1
        if job.late:
            self._jobs.save(job)
        else:
            self._jobs.end(job, "missed", reached)
        return True

    def lose(self, to: int, cause: str) -> bool:
        """Let the slots before `to` pass unused. True if that is worth recording."""
        loss = self.schedule.lose(to)
        if loss.witness:
            self._warn(None, cause, loss.witness, loss.misses)
        lost = loss.slots if cause == "lost_slots" else 0
        if lost:
            self._lane.counts["lost_slots"] += lost
        return bool(loss.witness or lost)

    def _joined(self, job: Job, conflict: Conflict[Job] | None, cause: str) -> None:
        job.stage = Stage.PENDING
        if job not in self._jobs.permitted:
            if (
                self._lane.wall
                and self._lane.engine.dispatching
                and not self._capacity.controls.paused
            ):
                self._permits.offer(job, self.schedule)
            self._jobs.save(job)
        if conflict is None:
            return
        assert conflict.witness is not None
        if not conflict.shed:
            self._warn(job.id, cause, conflict.witness, conflict.misses)
        for victim in conflict.shed:
            fields = self._writer.job(victim)
            fields.update(priority=victim.priority, witness=self.describe(conflict.witness))
            self._writer.alarm("shed", self.now, fields, victim.payload)
            self.end(victim, "shed")

    def _warn(self, job_id: str | None, cause: str, witness: Witness, misses: int) -> None:
        fields = {"id": job_id, "cause": cause, "misses": misses, "witness": self.describe(witness)}
        self._writer.alarm("overload", self.now, fields)
        self._lane.counts["overload"] += 1
