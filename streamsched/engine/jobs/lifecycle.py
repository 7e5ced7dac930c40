"""A job's life: every move from one stage to another, and every way to end.

    arrives -> PENDING -> LEAVING -> UNCONFIRMED -> AWAITING_ACK -> ends
                  ^          |            |              |
                  +----------+------------+--------------+

A job can end in any stage. On a lane without answers it ends when the broker confirms it. Each
move also stores the job and takes or releases what it holds in the gates, so callers need not.
"""

from collections.abc import Callable

from streamsched.core.interface import Conflict
from streamsched.engine.gates.lane_gates import LaneGates
from streamsched.engine.jobs.backlog import Backlog
from streamsched.engine.jobs.endings import Endings
from streamsched.engine.jobs.table import JobTable
from streamsched.engine.jobs.timeouts import AnswerTimeouts
from streamsched.engine.jobs.writer import MessageWriter
from streamsched.engine.state.context import LaneContext
from streamsched.engine.state.job import UNTRIED, LiveJob, Progress, Stage
from streamsched.engine.state.messages import Attempt
from streamsched.engine.state.steps import Fields
from streamsched.protocol.parsing import Refusal

_MOVES = {
    # The job waits in the schedule.
    Stage.PENDING: (Stage.LEAVING,),
    # It has been given a slot, and waits for its permit, the meter and the connection.
    Stage.LEAVING: (Stage.UNCONFIRMED, Stage.PENDING),
    # It has been sent, and the broker has not yet said that it has the message.
    Stage.UNCONFIRMED: (Stage.AWAITING_ACK, Stage.PENDING),
    # A worker has it, and has not yet answered.
    Stage.AWAITING_ACK: (Stage.PENDING,),
}
# Most jobs go once. Sharing this record, and not making one for each, saves 3% of the work.
_FIRST_ATTEMPT = Progress(attempt=1)


class Lifecycle:
    def __init__(
        self,
        lane: LaneContext,
        jobs: JobTable,
        gates: LaneGates,
        writer: MessageWriter,
        backlog: Backlog,
        endings: Endings,
    ) -> None:
        self.timeouts = AnswerTimeouts(lane)
        self._lane = lane
        self._jobs = jobs
        self._gates = gates
        self._writer = writer
        self._backlog = backlog
        self._endings = endings
        self._pool = gates.pool
        self._offer_permit: Callable[[LiveJob], None] = lambda job: None

    def before_storing_queued(self, offer_permit: Callable[[LiveJob], None]) -> None:
        """A wall lane permits a job as it is queued, so that one commit stores both."""
        self._offer_permit = offer_permit

    # A job arrives

    def admit(self, job: LiveJob, cause: str, instead_of: LiveJob | None = None) -> None:
        """Queue a job, perhaps in place of a pending one, or raise a Refusal and change nothing."""
        backlog, schedule = self._backlog, self._backlog.schedule
        self._jobs.require_room(job, instead_of)
        if job.options.cost > 1:
            backlog.require_affordable(job)
        if job.options.group is not None:
            backlog.require_group_room(job.options.group)
        backlog.put_off(job)
        conflict = schedule.replace(instead_of, job) if instead_of else schedule.admit(job)
        if conflict and conflict.refused:
            raise backlog.infeasible(job, conflict.witness)
        self._jobs.add(job)
        self._endings.kept.discard(job.id)
        if backlog.offline.topics:
            backlog.follow_device(job)
        if instead_of and instead_of.id != job.id:
            self._end(instead_of, "replaced")
        self._queued(job, conflict, cause)

    def fail_arrival(self, job: LiveJob, refusal: Refusal) -> None:
        """End a job that was refused and has no receipt to say so."""
        self._add_without_key(job)
        self._fail(job, refusal)

    def miss_arrival(self, job: LiveJob) -> None:
        self._add_without_key(job)
        self._writer.alarm("missed", self._backlog.now, self._writer.job(job), job.payload)
        self._end(job, "missed")

    # It goes

    def give_slot(self, job: LiveJob, slot: int) -> None:
        """The schedule has chosen the job. On a wall lane, its permit is what stores it."""
        self._move(job, Stage.LEAVING)
        self._gates.take(job, slot * self._lane.timebase.slot_ticks)
        self._jobs.last_gone = job.order
        if self._lane.settings.ordered:
            self._jobs.by_group.note_gone(job.group, job)
        if worker := self._pool.holder(job):
            job.progress = job.progress._replace(worker=worker.name)

    def send(self, job: LiveJob, slot: int, machine: int, attempt: Attempt | None) -> None:
        """Put the job's dispatch in the outbox. Only now does it use an attempt and a seq."""
        self._move(job, Stage.UNCONFIRMED)
        if job.progress is UNTRIED and not self._lane.expects_answers:
            job.progress = _FIRST_ATTEMPT
        else:
            job.progress = job.progress._replace(attempt=job.progress.attempt + 1, machine=machine)
            self._jobs.sent_by_reply_topic.add(job.options.reply_topic, job)
        self._lane.counts["dispatched"] += 1
        if job.late:
            self._lane.counts["late"] += 1
        self._writer.dispatch(job, slot, machine, attempt)
        if self._lane.settings.pool:
            self._pool.note_sent(job, self._writer.last_dispatch_seq)

    def deliver(self, job: LiveJob, slot: int, now: int) -> None:
        """The dispatch is safe with the broker or in the journal. A worker's time starts `now`."""
        if self._lane.expects_answers:
            self._move(job, Stage.AWAITING_ACK)
            self.restart_timeout(job, now)
        else:
            self._remove(job, "dispatched", slot)

    def restart_timeout(self, job: LiveJob, now: int) -> None:
        if self.timeouts.length:
            job.progress = job.progress._replace(answer_by=now + self.timeouts.length)
            self.timeouts.start(job)
        self._jobs.save(job)

    # It comes back

    def take_back(self, job: LiveJob, slot: int, cause: str) -> None:
        """Queue a leaving job again, with no attempt spent."""
        self._gates.refund(job, slot * self._lane.timebase.slot_ticks)
        self._return(job, "it could not be sent in its slot", cause)

    def doubt(self, job: LiveJob) -> None:
        """The job's dispatch may or may not have reached the broker."""
        if self._pool.holder(job):
            self._leave_with_worker(job)
            return
        job.progress = job.progress._replace(maybe_dispatched=True)
        self._return(job, "the broker never confirmed its dispatch", "lost_slots")

    def hand_back(self, job: LiveJob, why: str, *, maybe_dispatched: bool = False) -> None:
        """Queue a job again that its worker never started. The attempt is not counted."""
        progress = job.progress
        job.progress = progress._replace(
            excused=progress.excused + 1,
            maybe_dispatched=progress.maybe_dispatched or maybe_dispatched,
        )
        self._return(job, why, "retry")

    def time_out_one(self, reached: int) -> bool:
        """Retry a job whose worker has not answered by this slot, and say whether there was one."""
        if job := self.timeouts.overdue(reached):
            self._stop_worker(job)
            self.retry(job, "no worker answered in time")
        return job is not None

    def retry(
        self,
        job: LiveJob,
        why: str,
        not_before: int | None = None,
        *,
        error: str | None = None,
        excused: bool = False,
        final: bool = False,
    ) -> None:
        """Weigh a dispatched job like a new arrival. An `excused` attempt is not counted.

        `error` is the worker's own account of the failure, if it gave one.
        """
        backlog, settings, timebase = self._backlog, self._lane.settings, self._lane.timebase
        progress = job.progress._replace(excused=job.progress.excused + excused, error=error or why)
        spent = progress.attempt - progress.excused
        if not_before is None and (backoff := settings.retry_backoff):
            not_before = backlog.now_ticks + timebase.span(backoff[min(spent, len(backoff)) - 1])
        job.progress = progress if not_before is None else progress._replace(not_before=not_before)
        if final:
            reason, ending = "final", "it must not be retried"
        elif progress.superseded:
            reason, ending = "superseded", "it is no longer wanted"
        elif spent >= settings.max_attempts:
            reason, ending = "max_attempts", "no attempt is left"
        elif job.deadline > max(backlog.now, timebase.up(not_before or 0)) and not job.late:
            return self._readmit(job)
        elif settings.on_miss == "late":
            return self._put_back(job, "retry")
        else:
            reason, ending = "deadline", "no slot is left"
        return self._fail(job, Refusal(reason, f"{why}, and {ending}"), progress.error)

    # It ends

    def withdraw(self, job: LiveJob, state: str) -> None:
        """End a job in any stage, with no alarm."""
        self._stop_worker(job)
        self._unqueue(job)
        self._end(job, state)

    def complete(self, job: LiveJob, attempt: int | None, outcome: Fields | None) -> None:
        """A worker has done the job. If that was in an earlier attempt, a later one is stopped."""
        if attempt not in (None, job.progress.attempt):
            self._stop_worker(job)
        self._unqueue(job)
        self._end(job, "done", outcome)

    def fail(self, job: LiveJob, refusal: Refusal) -> None:
        """End a job in any stage, with an alarm that says why it can go no further."""
        self._unqueue(job)
        self._fail(job, refusal)

    def fail_sent(self, about: Fields, refusal: Refusal) -> None:
        """The broker refused a stepped lane's dispatch, whose job may have ended meanwhile."""
        if (job := self._jobs.live.get(about["id"])) and job.progress.attempt:
            self.fail(job, refusal)
        elif self._jobs.revise(about["id"], "dispatched", "failed"):
            fields = {**about, "reason": refusal.reason, "detail": refusal.detail}
            self._writer.alarm("failed", self._backlog.now, fields)
            self._lane.counts["failed"] += 1

    def supersede(self, job: LiveJob) -> None:
        """Make sure that a job is never retried, because it is no longer wanted."""
        job.progress = job.progress._replace(superseded=True)
        self._jobs.note_superseded(job)
        self._jobs.save(job)

    def give_up(self, job: LiveJob, refusal: Refusal) -> None:
        """Stop a job that new settings rule out."""
        if job.stage is Stage.PENDING:
            self.fail(job, refusal)
        else:
            self.supersede(job)

    def expire_one(self, reached: int) -> bool:
        """Report a job whose deadline has passed by this slot, and say whether there was one."""
        if (job := self._backlog.schedule.expire_one(reached)) is None:
            return False
        self._backlog.warnings.release_one(job.id)
        self._writer.alarm("missed", reached, self._writer.job(job), job.payload)
        self._lane.counts["missed"] += 1
        if job.late:
            self._jobs.save(job)
        else:
            self._remove(job, "missed", reached)
        return True

    # After a restart

    def resume_waiting(self, job: LiveJob, now: int) -> None:
        """Go on waiting for an answer, under the present settings. Call in order of timeout."""
        if not self._lane.expects_answers:
            self._remove(job, "dispatched", self._backlog.now)
            return
        if self._pool.holder(job):
            self._pool.note_sent(job, self._writer.last_dispatch_seq, is_timed=False)
        elif not self.timeouts.length:
            # The lane has become a pool, so no one is known to have the job, and nothing ends it.
            self.hand_back(job, "its worker is not in the pool", maybe_dispatched=True)
        if not self.timeouts.length:
            return
        if job.progress.answer_by > now + self.timeouts.length:
            self.restart_timeout(job, now)
        else:
            self.timeouts.start(job)

    def doubt_permitted(self, job: LiveJob) -> None:
        """The job may have gone before the crash. Most did not, so the attempt is excused."""
        progress, schedule = job.progress, self._backlog.schedule
        if self._pool.holder(job):
            job.progress = progress._replace(attempt=progress.attempt + 1)
            self._move(job, Stage.UNCONFIRMED)
            return
        job.progress = progress._replace(
            attempt=progress.attempt + 1, excused=progress.excused + 1, maybe_dispatched=True
        )
        if progress.superseded:
            self._move(job, Stage.UNCONFIRMED)
            return
        self._move(job, Stage.PENDING)
        schedule.finish(job)  # Otherwise it would go to the front of its group, as a retry does.
        self._backlog.put_off(job)
        schedule.place(job)
        self._jobs.save(job)

    def _move(self, job: LiveJob, stage: Stage) -> None:
        assert stage in _MOVES[job.stage], f"{job.stage.name} cannot become {stage.name}"
        if stage is Stage.PENDING:
            self._release_claims(job)
        job.stage = stage

    def _leave_with_worker(self, job: LiveJob) -> None:
        """The worker may be running the job, so it stays there until the worker says otherwise."""
        self._move(job, Stage.AWAITING_ACK)
        self._pool.note_sent(job, self._writer.last_dispatch_seq, in_doubt=True, is_timed=False)
        self._jobs.permitted.pop(job, None)
        job.progress = job.progress._replace(maybe_dispatched=True)
        self.restart_timeout(job, self._backlog.now_ticks)

    def _stop_worker(self, job: LiveJob) -> None:
        if job.stage is not Stage.LEAVING and (worker := self._pool.holder(job)):
            self._writer.cancel(worker.name, job.id, job.progress.attempt)

    def _release_claims(self, job: LiveJob) -> None:
        self._gates.release(job)
        if self._lane.expects_answers and self._gates.meter.widest:
            self._backlog.note_answered(job)
        if job.stage is Stage.AWAITING_ACK:
            self.timeouts.stop(job)

    def _return(self, job: LiveJob, why: str, cause: str) -> None:
        if job.progress.superseded:
            self._fail(job, Refusal("superseded", f"{why}, and it is no longer wanted"))
        else:
            self._put_back(job, cause)

    def _put_back(self, job: LiveJob, cause: str) -> None:
        """Queue a job again, whatever the overload policy says."""
        self._move(job, Stage.PENDING)
        self._backlog.put_off(job)
        self._queued(job, self._backlog.schedule.place(job), cause)

    def _readmit(self, job: LiveJob) -> None:
        self._move(job, Stage.PENDING)
        self._backlog.put_off(job)
        if (conflict := self._backlog.schedule.admit(job)) and conflict.refused:
            self._fail(job, self._backlog.infeasible(job, conflict.witness), job.progress.error)
        else:
            self._queued(job, conflict, "retry")

    def _queued(self, job: LiveJob, conflict: Conflict[LiveJob] | None, cause: str) -> None:
        """Store a job that has joined the schedule, and announce what its arrival has cost."""
        # A job that was taken back still has its permit, and its row already says so.
        if job not in self._jobs.permitted:
            self._offer_permit(job)
            self._jobs.save(job)
        if conflict is None:
            return
        assert conflict.witness is not None
        if not conflict.shed:
            self._backlog.warn(job.id, cause, conflict.witness, conflict.misses)
        for victim in conflict.shed:
            witness = self._backlog.describe(conflict.witness)
            fields = self._writer.job(victim) | {"priority": victim.priority, "witness": witness}
            self._writer.alarm("shed", self._backlog.now, fields, victim.payload)
            self._end(victim, "shed")

    def _add_without_key(self, job: LiveJob) -> None:
        """An arrival that ends at once must not take its key away from a pending job."""
        job.progress = job.progress._replace(superseded=True)
        self._jobs.add(job)

    def _unqueue(self, job: LiveJob) -> None:
        if job.stage is Stage.PENDING:
            self._backlog.schedule.remove(job)

    def _fail(self, job: LiveJob, refusal: Refusal, error: str | None = None) -> None:
        fields = self._writer.job(job)
        fields.update(reason=refusal.reason, detail=refusal.detail, attempt=job.progress.attempt)
        if "witness" in refusal.fields:
            fields["witness"] = refusal.fields["witness"]
        self._writer.alarm("failed", self._backlog.now, fields, job.payload)
        self._end(job, "failed", {"reason": refusal.reason, "detail": error or refusal.detail})

    def _end(self, job: LiveJob, state: str, outcome: Fields | None = None) -> None:
        self._backlog.schedule.finish(job)
        self._remove(job, state, self._backlog.now, outcome)
        self._lane.counts[state] += 1

    def _remove(self, job: LiveJob, state: str, slot: int, outcome: Fields | None = None) -> None:
        """Every ending passes through here."""
        if job.stage is not Stage.PENDING:
            self._release_claims(job)
        self._endings.record(job, state, slot, outcome)
        if self._backlog.offline.topics:
            self._backlog.follow_device(job)
