"""Decides whether a job may go now, sends it, and takes it back if it does not get through.

On a wall lane a job is given its slot first, and becomes a dispatch only as the broker's
connection takes it. So one that is never sent uses no attempt and no seq.
"""

from collections import deque
from heapq import heappop, heappush

from streamsched.core.limits import NEVER
from streamsched.engine.job import UNTRIED, Job, Progress, Stage
from streamsched.engine.lane.backlog import Backlog
from streamsched.engine.lane.capacity import Capacity
from streamsched.engine.lane.context import JOBS_A_STEP, LaneContext, Steps
from streamsched.engine.lane.job_table import JobTable
from streamsched.engine.lane.machines import Machines
from streamsched.engine.lane.meter import Meter
from streamsched.engine.lane.permits import Permits
from streamsched.engine.lane.workers import Workers
from streamsched.engine.lane.writer import MessageWriter
from streamsched.engine.messages import Attempt, Outgoing
from streamsched.protocol.parsing import Refusal
from streamsched.protocol.times import SECOND_NS

# A job that is held up this long past its slot, or until its deadline, is taken back unsent.
_STALE_AFTER_NS = SECOND_NS // 4
# More could not be sent in a short slot, and would only be taken back.
_JOBS_A_RATE_SLOT = 256
_FIRST_ATTEMPT = Progress(attempt=1)


class Dispatcher:
    __slots__ = (
        "_all_stale",
        "_backlog",
        "_capacity",
        "_free_ns",
        "_jobs",
        "_lane",
        "_lost_slot",
        "_meter",
        "_overtaken",
        "_permits",
        "_slot",
        "_workers",
        "_writer",
        "leaving",
        "machines",
    )

    def __init__(
        self,
        lane: LaneContext,
        jobs: JobTable,
        writer: MessageWriter,
        capacity: Capacity,
        meter: Meter,
        permits: Permits,
        backlog: Backlog,
        workers: Workers,
    ) -> None:
        self.leaving: deque[tuple[Job, int]] = deque()  # each with its machine
        # A heap of the leaving jobs that stand behind a less urgent one, so may go stale before it.
        self._overtaken: list[tuple[int, int, Job]] = []
        self.machines = Machines(rotating=workers.timeout is not None)
        self._meter = meter
        self._free_ns = 0  # when the limits will let the next leaving job go
        self._lane = lane
        self._jobs = jobs
        self._writer = writer
        self._capacity = capacity
        self._permits = permits
        self._backlog = backlog
        self._workers = workers
        self._slot = 0  # of the jobs that are leaving
        self._lost_slot: int | None = None
        self._all_stale = False  # on an ordered lane, none may overtake one that was taken back

    def obstacle(self) -> str | None:
        """Why no job at all may go now, as the cause of any miss that this makes."""
        controls = self._capacity.controls
        if controls.paused:
            return "paused"
        if controls.held_until and self._is_held(controls.held_until):
            return "held"
        if self._workers.room == 0:
            return "max_unacked"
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
        """Run slot `now`, or skip the idle slots up to `to`. The schedule says which jobs go."""
        schedule, wall, room = self._backlog.schedule, self._lane.wall, self._workers.room
        self._slot, machines = (slot := schedule.now), schedule.calendar.machines
        self._all_stale, latest_deadline = False, -NEVER
        self._overtaken.clear()
        if self.machines.used:
            room = max(0, min(machines - self.machines.used, machines if room is None else room))
        if wall and self._meter.active and room != 0:
            room = min(room or _JOBS_A_RATE_SLOT, _JOBS_A_RATE_SLOT)
        for job in schedule.run(to, room, self._permits.unready()):
            if job is not None:
                machine = self.machines.take(machines, avoid=job.progress.machine)
                if wall:
                    job.stage = Stage.LEAVING
                    self._permits.require(job, slot)
                    self.leaving.append((job, machine))
                    if (deadline := NEVER if job.late else job.deadline) < latest_deadline:
                        heappush(self._overtaken, (deadline, job.order, job))
                    else:
                        latest_deadline = deadline
                    self._backlog.warnings.withholding = self._meter.active
                else:
                    self._send(job, machine, None)
                    if self._meter.active:
                        self._meter.charge(job, slot, confirmed=True)
                    self._workers.delivered(job, slot)
            if job is None or not wall or not self.machines.used % JOBS_A_STEP:
                yield
        self.machines.end_slot()

    def hand_over(self, now_ns: int, steady_ns: int, wanted: int) -> int:
        """Put leaving jobs in the outbox until one has to wait. Returns how many messages."""
        lane, meter, permits, slot = self._lane, self._meter, self._permits, self._slot
        outbox, starts_ns, handed = lane.engine.outbox, slot * lane.timebase.slot_ticks, 0
        while (
            handed < wanted
            and (job := self._next_leaving()) is not None
            and now_ns < self._stale_ns(job)
            and permits.covers(job, slot)
            and outbox.has_flight_room(lane.name)
        ):
            attempt = Attempt(job, job.progress.attempt + 1, slot, starts_ns)
            if meter.active:
                if (wait_ns := meter.next_free(job, steady_ns) - steady_ns) > 0:
                    self._free_ns = now_ns + wait_ns
                    break
                attempt.charge = meter.charge(job, steady_ns, confirmed=False)
                self._count_from(job, now_ns)
            permits.spend(job)
            job.stage = Stage.UNCONFIRMED
            self._send(job, self.leaving.popleft()[1], attempt)
            handed += attempt.unconfirmed
            if meter.active:
                self._release_warnings()
        return handed

    def next_look_ns(self) -> int | None:
        """When a leaving job must be looked at again, whatever else happens."""
        if (job := self._next_stale()) is None:
            return None
        stale_ns = self._stale_ns(job)
        return self._free_ns if self._lane.engine.now_ns < self._free_ns < stale_ns else stale_ns

    def settle_charge(self, attempt: Attempt, steady_ns: int) -> None:
        """The broker has answered for a dispatch, or never will."""
        if attempt.charge is not None:
            counted_ns, attempt.charge = self._meter.confirm(attempt.charge, steady_ns), None
            self._count_from(attempt.job, counted_ns + self._lane.engine.skew_ns)

    def take_back_one(self, cause: str | None = None) -> bool:
        """Return a leaving job to the backlog, for a `cause` or else if it is stale."""
        if (job := self._next_leaving() if cause else self._next_stale()) is None:
            return False
        if cause is None and self._lane.engine.now_ns < self._stale_ns(job):
            return False
        if job is self.leaving[0][0]:  # any other is dropped as it comes to the front
            self.leaving.popleft()
        self._all_stale = self._lane.settings.ordered
        self._backlog.refund(job, cause := cause or "lost_slots")
        self._release_warnings()
        self._return(job, self._slot, "it could not be sent in its slot", cause)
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
        if progress is UNTRIED and self._workers.timeout is None:
            job.progress = _FIRST_ATTEMPT
        else:
            job.progress = progress._replace(attempt=progress.attempt + 1, machine=machine)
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

    def _release_warnings(self) -> None:
        if not self.leaving:
            self._backlog.warnings.release()

    def _count_from(self, job: Job, at_ns: int) -> None:
        """The schedule heeds this for its latest slot. Past that, the meter holds jobs back."""
        slot = at_ns // self._lane.timebase.slot_ticks
        if slot > self._slot and (limited := self._backlog.limited) is not None:
            limited.delay(job, slot)

    def _is_held(self, until: int) -> bool:
        """A hold that the calendar knows of needs no more than that."""
        known = until <= self._capacity.closed_until
        return not known and self._backlog.now < self._lane.timebase.up(until)

    def _next_leaving(self) -> Job | None:
        leaving = self.leaving
        while leaving and not self._is_leaving(leaving[0][0]):
            # A cancelled job's charge stays in the schedule, which only makes that cautious.
            leaving.popleft()
            self._release_warnings()
        return leaving[0][0] if leaving else None

    def _next_stale(self) -> Job | None:
        """The leaving job whose time runs out first."""
        first, overtaken = self._next_leaving(), self._overtaken
        if first is None:
            overtaken.clear()
            return None
        while overtaken and not self._is_leaving(overtaken[0][2]):
            heappop(overtaken)
        return min(first, overtaken[0][2], key=self._stale_ns) if overtaken else first

    def _is_leaving(self, job: Job) -> bool:
        return job.stage is Stage.LEAVING and self._jobs.is_live(job)

    def _stale_ns(self, job: Job) -> int:
        if self._all_stale:
            return 0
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
