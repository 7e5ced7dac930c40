"""Decides whether a job may go now, sends it, and takes it back if it does not get through.

On a wall lane a job is given its slot first, and becomes a dispatch only as the broker's
connection takes it. So one that is never sent uses no attempt and no seq.
"""

from collections import deque

from streamsched.engine.job import UNTRIED, Job, Progress, Stage
from streamsched.engine.lane.backlog import Backlog
from streamsched.engine.lane.capacity import Capacity
from streamsched.engine.lane.context import JOBS_A_STEP, LaneContext, Steps
from streamsched.engine.lane.job_table import JobTable
from streamsched.engine.lane.permits import Permits
from streamsched.engine.lane.workers import Workers
from streamsched.engine.lane.writer import MessageWriter
from streamsched.engine.outbox import Attempt, Outgoing
from streamsched.protocol.parsing import Refusal
from streamsched.protocol.times import SECOND_NS

# A job that is held up this long past its slot, or until its deadline, is taken back unsent.
_STALE_AFTER_NS = SECOND_NS // 4
_FIRST_ATTEMPT = Progress(attempt=1)


class Dispatcher:
    def __init__(
        self,
        lane: LaneContext,
        jobs: JobTable,
        writer: MessageWriter,
        capacity: Capacity,
        permits: Permits,
        backlog: Backlog,
        workers: Workers,
    ) -> None:
        self.leaving: deque[tuple[Job, int]] = deque()  # each with its machine
        self.machines_used = 0  # in a slot that is being run
        self._lane = lane
        self._jobs = jobs
        self._writer = writer
        self._capacity = capacity
        self._permits = permits
        self._backlog = backlog
        self._workers = workers
        self._slot = 0  # of the jobs that are leaving
        self._lost_slot: int | None = None

    def obstacle(self) -> str | None:
        """Why no job may go now, as the cause of any miss that this makes."""
        if self._capacity.controls.paused:
            return "paused"
        if self._lane.wall:
            engine = self._lane.engine
            # Jobs saved up behind an earlier slot's would leave in a burst.
            if (
                self.leaving
                or not engine.dispatching
                or engine.outbox.broker_is_silent(engine.now_ns)
            ):
                return "lost_slots"
        return None

    def run(self, to: int) -> Steps:
        """Run slot `now`, or skip the idle slots up to `to`."""
        schedule, wall = self._backlog.schedule, self._lane.wall
        self._slot = slot = schedule.now
        room = schedule.calendar.machines - self.machines_used if self.machines_used else None
        for job in schedule.run(
            to, max(0, room) if room is not None else None, self._permits.unready()
        ):
            if job is not None:
                machine = self.machines_used
                self.machines_used += 1
                if wall:
                    job.stage = Stage.LEAVING
                    self._permits.require(job, slot)
                    self.leaving.append((job, machine))
                else:
                    self._send(job, machine, None)
                    self._workers.delivered(job, slot)
            if job is None or not wall or not self.machines_used % JOBS_A_STEP:
                yield
        self.machines_used = 0

    def hand_over(self, now_ns: int) -> bool:
        """Put the next leaving job's dispatch in the outbox, unless it has to wait."""
        if (job := self._next_leaving()) is None or not (
            now_ns < self._stale_ns(job)
            and self._permits.covers(job, self._slot)
            and self._lane.engine.outbox.has_flight_room(self._lane.name)
        ):
            return False
        self._permits.spend(job)
        job.stage = Stage.UNCONFIRMED
        starts_ns = self._slot * self._lane.timebase.slot_ticks
        attempt = Attempt(job, job.progress.attempt + 1, self._slot, starts_ns)
        self._send(job, self.leaving.popleft()[1], attempt)
        return True

    def next_look_ns(self) -> int | None:
        """When a leaving job must be looked at again, whatever else happens."""
        return None if (job := self._next_leaving()) is None else self._stale_ns(job)

    def take_back_one(self, cause: str | None = None) -> bool:
        """Return a leaving job to the backlog, for a `cause` or else if it is stale."""
        if (job := self._next_leaving()) is None:
            return False
        if cause is None and self._lane.engine.now_ns < self._stale_ns(job):
            return False
        self.leaving.popleft()
        self._return(job, self._slot, "it could not be sent in its slot", cause or "lost_slots")
        return True

    def confirmed(self, attempt: Attempt) -> None:
        attempt.unconfirmed -= 1
        if not attempt.unconfirmed and self._is_current(attempt):
            self._workers.delivered(attempt.job, attempt.slot)

    def cut_off(self, attempt: Attempt) -> None:
        if self._is_current(attempt):
            self.doubt(attempt.job, attempt.slot)

    def doubt(self, job: Job, slot: int) -> None:
        """Take back a dispatch that may or may not have reached the broker."""
        job.progress = job.progress._replace(maybe_dispatched=True)
        self._return(job, slot, "the broker never confirmed its dispatch", "lost_slots")

    def refused(self, message: Outgoing, detail: str) -> None:
        backlog, refusal = self._backlog, Refusal("publish_refused", detail)
        if attempt := message.attempt:
            if self._is_current(attempt):
                backlog.fail(attempt.job, refusal)
        elif about := message.about:
            job = self._jobs.live.get(about["id"])
            if job and job.progress.attempt:
                if job.stage is Stage.PENDING:
                    backlog.schedule.remove(job)
                backlog.fail(job, refusal)
            elif self._jobs.revise(about["id"], "dispatched", "failed"):
                fields = {**about, "reason": refusal.reason, "detail": detail}
                self._writer.alarm("failed", backlog.now, fields)
                self._lane.counts["failed"] += 1

    def _send(self, job: Job, machine: int, attempt: Attempt | None) -> None:
        progress, counts = job.progress, self._lane.counts
        if progress is UNTRIED:
            job.progress = _FIRST_ATTEMPT
        else:
            job.progress = progress._replace(attempt=progress.attempt + 1)
        counts["dispatched"] += 1
        if job.late:
            counts["late"] += 1
        self._writer.dispatch(job, self._slot, machine, attempt)

    def _return(self, job: Job, slot: int, why: str, cause: str) -> None:
        if slot != self._lost_slot:
            self._lost_slot = slot
            self._lane.counts["lost_slots"] += 1
        if job.progress.superseded:
            self._backlog.fail(job, Refusal("superseded", f"{why}, and it is no longer wanted"))
        else:
            self._backlog.put_back(job, cause)

    def _next_leaving(self) -> Job | None:
        leaving = self.leaving
        while leaving and not self._jobs.is_live(leaving[0][0]):
            leaving.popleft()
        return leaving[0][0] if leaving else None

    def _stale_ns(self, job: Job) -> int:
        slot_ns = self._lane.timebase.slot_ticks
        stale_ns = (self._slot + 1) * slot_ns + _STALE_AFTER_NS
        return stale_ns if job.late else min(stale_ns, job.deadline * slot_ns)

    def _is_current(self, attempt: Attempt) -> bool:
        """False once an answer, a cancellation or a later attempt has overtaken it."""
        job = attempt.job
        return (
            job.stage is Stage.UNCONFIRMED
            and job.progress.attempt == attempt.number
            and self._jobs.is_live(job)
        )
