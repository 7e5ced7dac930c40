"""A lane's pending jobs: who joins them, who leaves without running, and the alarms for both."""

from collections.abc import Iterator
from contextlib import contextmanager

from streamsched.core.interface import Conflict
from streamsched.core.model import Witness
from streamsched.core.rates import RateScheduler
from streamsched.engine.job import NO_OPTIONS, UNTRIED, Job, Stage
from streamsched.engine.lane.capacity import Capacity
from streamsched.engine.lane.context import JOBS_A_STEP, Fields, LaneContext, Steps, finish
from streamsched.engine.lane.job_table import JobTable
from streamsched.engine.lane.meter import Meter
from streamsched.engine.lane.permits import Permits
from streamsched.engine.lane.warnings import Warnings
from streamsched.engine.lane.writer import MessageWriter
from streamsched.protocol.parsing import Refusal, invalid
from streamsched.protocol.times import MILLISECOND_NS

# A rate lane's slots are so short that a few pass in any piece of work.
_NOTABLE_LOSS_NS = 20 * MILLISECOND_NS


class Backlog:
    __slots__ = (
        "_capacity",
        "_frozen",
        "_jobs",
        "_lane",
        "_meter",
        "_permits",
        "_writer",
        "limited",
        "planned_skew_ns",
        "schedule",
        "warnings",
    )

    def __init__(
        self,
        lane: LaneContext,
        jobs: JobTable,
        writer: MessageWriter,
        capacity: Capacity,
        meter: Meter,
        permits: Permits,
    ) -> None:
        now = lane.timebase.up(lane.engine.now_ns) if lane.wall else 0
        self.schedule = capacity.new_schedule(now)
        # The same, if the lane has limits or ordered groups.
        self.limited = self.schedule if isinstance(self.schedule, RateScheduler) else None
        self.planned_skew_ns = lane.engine.skew_ns
        self.warnings = Warnings(lane, writer)
        self._lane = lane
        self._meter = meter
        self._jobs = jobs
        self._writer = writer
        self._capacity = capacity
        self._permits = permits
        self._frozen: tuple[int, int, int] | None = None  # `foretold`, `warned` and `pending`
        finish(meter.set_rates(capacity.rates()))

    @property
    def now(self) -> int:
        return self.schedule.now

    @property
    def now_ticks(self) -> int:
        return self._lane.engine.now_ns if self._lane.wall else self.schedule.now

    @property
    def foretold(self) -> int:
        """The misses still to come that are proven."""
        return self._frozen[0] if self._frozen else self.schedule.unavoidable_misses

    @property
    def warned(self) -> int:
        """Those, and any that have been warned of and whose proof is lost. None is told twice."""
        if self._frozen:
            return self._frozen[1]
        if self.limited is None:
            return self.foretold
        return max(0, self.limited.warned - self.warnings.withheld_misses)

    @property
    def pending(self) -> int:
        return self._frozen[2] if self._frozen else len(self.schedule)

    @contextmanager
    def rearranging(self) -> Iterator[int]:
        """Keeps those three as they were, for commits and views while the schedule is apart."""
        outer, self._frozen = self._frozen, (self.foretold, self.warned, self.pending)
        try:
            yield self.warned
        finally:
            self._frozen = outer

    def plan(self, now: int, *, empty: bool = False) -> Steps:
        """Start afresh, with today's capacity and what the limits have already been charged."""
        lane, meter = self._lane, self._meter
        if (rates := self._capacity.rates()) != meter.rates:
            yield from meter.set_rates(rates)
        old, schedule = self.schedule, self._capacity.new_schedule(now)
        limited = schedule if isinstance(schedule, RateScheduler) else None
        self.schedule, self.limited = schedule, limited
        yield from old.dismantle()
        self.planned_skew_ns, slot = lane.engine.skew_ns, 0
        for number, sent in enumerate(meter.sent.values() if rates else (), 1):
            slot = max(slot, lane.timebase.down(sent.at - lane.steady(0)))
            if limited is not None:
                limited.charge(slot, sent.cost, sent.group)
            if not number % JOBS_A_STEP:
                yield
        for number, job in enumerate(() if empty else self._jobs.in_order(), 1):
            if job.stage is Stage.PENDING:
                self.put_off(job)
                schedule.place(job)
            elif limited is not None and lane.settings.ack_timeout is not None:
                limited.occupy(job)
            if not number % JOBS_A_STEP:
                yield
        yield from self.settle_silently()

    def replan(self, cause: str, now: int | None = None, *, eased: bool = False) -> Steps:
        with self.rearranging() as warned:
            yield from self.plan(self.now if now is None else now)
        self.warn_beyond(warned, cause, eased=eased)

    def follow_hold(self, group: str) -> Steps:
        """Put off the pending jobs of a group that has been put on hold."""
        with self.rearranging() as warned:
            for job in self._jobs.by_group.of(group):
                if job.stage is Stage.PENDING:
                    self.schedule.remove(job)
                    self.put_off(job)
                    self.schedule.place(job)
                    self._jobs.save(job)
                yield
            yield from self.settle_silently()
        self.warn_beyond(warned, "held")

    def require_affordable(self, cost: int) -> None:
        for limit in self._meter.rates.cost:
            if cost > limit.amount:
                raise invalid("cost", f"{cost} is more than {limit.name} could ever let through")

    def warn_beyond(self, warned: int, cause: str, *, eased: bool = False) -> None:
        """Unless a change may have `eased` the load, what was warned of is still expected."""
        self.warnings.withdraw()
        misses = self.schedule.unavoidable_misses - warned
        if misses > 0 and (witness := self.schedule.overfull_window()):
            self._warn(None, cause, witness, misses)
        if self.limited is not None:
            self.limited.take_as_warned(0 if eased else warned)

    def refund(self, job: Job, cause: str) -> None:
        """Free the limits of a job that was given a slot and never left."""
        if self.limited is not None:
            warned = self.warned
            self.limited.refund(job)
            if self.warnings.withheld_misses:
                self.limited.settle()
                self.warn_beyond(warned, cause)

    def settle_silently(self) -> Steps:
        """Do all of the schedule's put-off work. The caller warns, with `warn_beyond`."""
        while self.schedule.unsettled:
            self.schedule.settle()
            yield

    def settle_one(self) -> bool:
        """Do a piece of the schedule's put-off work, and say whether there was any."""
        if not self.schedule.unsettled:
            return False
        if (loss := self.schedule.settle()) and loss.witness and loss.misses:
            cause = "max_unacked" if self._lane.settings.max_unacked else "limits"
            self._warn(None, cause, loss.witness, loss.misses)
        return True

    def admit(self, job: Job, cause: str, instead_of: Job | None = None) -> None:
        """Queue a job, perhaps in place of a pending one, or raise a Refusal and change nothing."""
        self._jobs.require_room(job, instead_of)
        if job.options is not NO_OPTIONS or job.progress is not UNTRIED:
            self.require_affordable(job.cost)
            self.put_off(job)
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
        self.put_off(job)
        if (conflict := self.schedule.admit(job)) and conflict.refused:
            self.fail(job, self.infeasible(job, conflict.witness))
        else:
            self._joined(job, conflict, cause)

    def put_back(self, job: Job, cause: str) -> None:
        """Queue a job that comes back, whatever the policy."""
        self.put_off(job)
        self._joined(job, self.schedule.place(job), cause)

    def infeasible(self, job: Job, witness: Witness | None) -> Refusal:
        earliest = self.schedule.earliest_deadline(job)
        fields: Fields = {"earliest_deadline_slot": earliest}
        if self._lane.wall:
            fields["earliest_deadline"] = self._lane.timebase.text(earliest)
        if witness is None:
            detail = "the lane cannot be sure to keep every deadline with it, but has no proof"
            return Refusal("infeasible", detail, **fields)
        fields["witness"] = shown = self.describe(witness)
        need = f"cost {shown['cost']}" if "cost" in shown else f"jobs {witness.jobs}"
        under = f" under {shown['limit']}" if "limit" in shown else ""
        detail = f"its window is full{under}: {need}, capacity {witness.capacity}"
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
        if self.limited is not None:
            self.limited.finish(job)
        self._jobs.end(job, state, self.schedule.now)
        self._lane.counts[state] += 1

    def fail(self, job: Job, refusal: Refusal) -> None:
        """Say why a job that is not queued can go no further."""
        fields = self._writer.job(job)
        fields.update(reason=refusal.reason, detail=refusal.detail, attempt=job.progress.attempt)
        if "witness" in refusal.fields:
            fields["witness"] = refusal.fields["witness"]
        self._writer.alarm("failed", self.now, fields, job.payload)
        self.end(job, "failed")

    def fail_arrival(self, job: Job, refusal: Refusal) -> None:
        self._hold_briefly(job)
        self.fail(job, refusal)

    def miss_arrival(self, job: Job) -> None:
        self._hold_briefly(job)
        self._writer.alarm("missed", self.now, self._writer.job(job), job.payload)
        self.end(job, "missed")

    def give_up(self, job: Job, refusal: Refusal) -> None:
        """Fail a job that new settings rule out, or see that it never comes back."""
        if job.stage is Stage.PENDING:
            self.schedule.remove(job)
            self.fail(job, refusal)
        else:
            self.supersede(job)

    def expire_one(self, reached: int) -> bool:
        if (job := self.schedule.expire_one(reached)) is None:
            return False
        self.warnings.release_one(job.id)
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
            # Under limits, time passes even where nothing could have gone.
            waited = cause == "lost_slots" and self.limited is not None and not loss.slots
            self._warn(None, "limits" if waited else cause, loss.witness, loss.misses)
        lost = loss.slots if cause == "lost_slots" else 0
        if self._meter.active and lost * self._lane.timebase.slot_ticks < _NOTABLE_LOSS_NS:
            lost = 0
        if lost:
            self._lane.counts["lost_slots"] += lost
        return bool(loss.witness or lost)

    def put_off(self, job: Job) -> None:
        """Keep a job from its release until its backoff and its group's hold are over."""
        holds, progress = self._capacity.group_holds.until, job.progress
        until = max(progress.not_before, holds.get(job.options.group or "", 0) if holds else 0)
        if until or progress.first_release is not None:
            job.put_off(self._lane.timebase.up(until))

    def _hold_briefly(self, job: Job) -> None:
        """For an arrival that ends at once, and so must not take its key from another."""
        job.progress = job.progress._replace(superseded=True)
        self._jobs.add(job)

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
        self.warnings.give(self.now, fields)
