"""A lane's pending jobs, held in a schedule that follows the lane's capacity and its gates.

Whenever the schedule proves more misses, this gives the warning.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from streamsched.core.gates import Load, cost_in
from streamsched.core.interface import Loss
from streamsched.core.model import Witness
from streamsched.engine.gates.lane_gates import LaneGates
from streamsched.engine.jobs.availability import OfflineGroups
from streamsched.engine.jobs.planning import new_schedule, rates_in_force
from streamsched.engine.jobs.table import JobTable
from streamsched.engine.jobs.warnings import Warnings
from streamsched.engine.jobs.writer import MessageWriter
from streamsched.engine.state.context import LaneContext
from streamsched.engine.state.job import LiveJob, Stage
from streamsched.engine.state.rows import LaneRow
from streamsched.engine.state.steps import JOBS_A_STEP, Fields, Steps, finish
from streamsched.protocol.parsing import Refusal, invalid

_LARGE_GROUP = 100


class _Totals(NamedTuple):
    proven_misses: int
    warned: int
    pending: int


class Backlog:
    def __init__(
        self, lane: LaneContext, jobs: JobTable, gates: LaneGates, writer: MessageWriter
    ) -> None:
        self.warnings = Warnings(lane, writer)
        self.offline = OfflineGroups(lane, jobs)
        self._lane = lane
        self._jobs = jobs
        self._gates = gates
        self._writer = writer
        self._before_rebuild: _Totals | None = None
        finish(gates.meter.set_rates(rates_in_force(lane)))
        self._start_schedule(lane.timebase.up(lane.clock.now(0)))

    @property
    def now(self) -> int:
        """The first slot that has not run."""
        return self.schedule.now

    @property
    def now_ticks(self) -> int:
        return self._lane.clock.now(self.schedule.now)

    @property
    def proven_misses(self) -> int:
        before = self._before_rebuild
        return before.proven_misses if before else self.schedule.unavoidable_misses

    @property
    def warned(self) -> int:
        """How many coming misses users have been warned of. No miss is warned of twice."""
        if before := self._before_rebuild:
            return before.warned
        return max(0, self.schedule.warned - self.warnings.withheld_misses)

    @property
    def pending(self) -> int:
        return self._before_rebuild.pending if self._before_rebuild else len(self.schedule)

    @contextmanager
    def rebuilding(self) -> Iterator[int]:
        """Yields how many misses had been warned of before the rebuild.

        While the schedule is being rebuilt it is incomplete, so commits and views get the counts
        from before the rebuild.
        """
        outer = self._before_rebuild
        self._before_rebuild = _Totals(self.proven_misses, self.warned, self.pending)
        try:
            yield self.warned
        finally:
            self._before_rebuild = outer

    def plan(self, now: int, *, empty: bool = False) -> Steps:
        """Build a new schedule from the present capacity, the recent dispatches and the jobs."""
        lane, meter, old = self._lane, self._gates.meter, self.schedule
        if (rates := rates_in_force(lane)) != meter.rates:
            yield from meter.set_rates(rates)
        self._start_schedule(now)
        yield from old.dismantle()
        yield from self._charge_history()
        for number, job in enumerate(() if empty else self._jobs.in_order(), 1):
            if job.stage is Stage.PENDING:
                self.put_off(job)
                self.schedule.place(job)
            else:
                self.schedule.occupy(job, counts_from_answer=meter.counts_from_answer(job))
            if not number % JOBS_A_STEP:
                yield
        yield from self.settle_silently()

    def replan(self, cause: str, now: int | None = None, *, eased: bool = False) -> Steps:
        """Plan again, and warn of any further misses. See `warn_beyond` for `eased`."""
        with self.rebuilding() as warned:
            yield from self.plan(self.now if now is None else now)
        self.warn_beyond(warned, cause, eased=eased)

    def condense_history(self) -> Steps:
        """Have the meter merge its old rows, and the schedule count them as the meter now does."""
        yield from self._gates.meter.condense(self.now_ticks)
        yield from self.recount_history()

    def recount_history(self) -> Steps:
        yield from self.schedule.forget_charges()
        yield from self._charge_history()

    def note_answered(self, job: LiveJob) -> None:
        """Start the windows of a job that counts from its answer, or from being taken back."""
        self._gates.meter.answered(job, now := self.now_ticks)
        self.schedule.answered(job, self._lane.timebase.up(now))

    def correct_cost(self, claim: int, cost: int | dict[str, int]) -> Steps:
        if rows := self._gates.meter.correct(claim, cost):
            stated, real = rows
            # A job that counts from this very answer counts from the first slot that has not run.
            slot = max(
                self._lane.timebase.up(real.at), self.now if real.at >= self.now_ticks else 0
            )
            yield from self.schedule.correct(stated, real, slot)

    def hold_group(self, group: str, until: int) -> Steps:
        """A small group's jobs are queued again, so that warnings foresee the hold exactly."""
        large = self._jobs.by_group.count(group) > _LARGE_GROUP
        if not (large and self.schedule.hold(group, self._lane.timebase.up(until))):
            yield from self.requeue(group, "held")

    def requeue(self, group: str, cause: str) -> Steps:
        """Ask the gates again about each pending job of a group."""
        with self.rebuilding() as warned:
            for job in self._jobs.by_group.of(group):
                if job.stage is Stage.PENDING:
                    self.schedule.remove(job)
                    self.put_off(job)
                    self.schedule.place(job)
                    self._jobs.save(job)
                yield
            yield from self.settle_silently()
        self.warn_beyond(warned, cause)

    def follow_device(self, job: LiveJob) -> None:
        """A job has joined or left its group, and so the group's device may be another."""
        if job.group is not None:
            self.schedule.look_at_group(job.group)

    def put_off(self, job: LiveJob) -> None:
        """Before a job is queued, move its release to the time at which the gates let it go."""
        shut = self._gates.holding(job)
        if shut or job.progress.first_release is not None:
            job.put_off(self._lane.timebase.up(shut.until) if shut else 0)

    def lose(self, to: int, cause: str) -> Loss:
        """Let the slots before `to` pass unused."""
        loss = self.schedule.lose(to)
        if loss.witness:
            # If no job could have gone in those slots, then the limits caused the misses.
            blame = "limits" if cause == "lost_slots" and not loss.slots else cause
            self.warn(None, blame, loss.witness, loss.misses)
        return loss

    def refund(self, job: LiveJob, cause: str) -> None:
        """Free the limits of a job that was given a slot and never left."""
        warned = self.warned
        self.schedule.refund(job)
        # A withheld warning counted this job as sent, so it has to be proved again.
        if self.warnings.withheld_misses:
            self.schedule.settle()
            self.warn_beyond(warned, cause)

    def settle_one(self) -> bool:
        """Do a piece of the schedule's search for proofs, and say whether there was any."""
        if not self.schedule.unsettled:
            return False
        if (loss := self.schedule.settle()) and loss.witness and loss.misses:
            # `max_unacked` can leave part of a slot unused, which the schedule had counted on.
            capped = self._lane.settings.max_unacked or self._gates.meter.rates.caps_groups
            cause = "max_unacked" if capped else "limits"
            self.warn(None, cause, loss.witness, loss.misses)
        return True

    def settle_silently(self) -> Steps:
        """Finish the schedule's search for proofs. The caller then calls `warn_beyond`."""
        while self.schedule.unsettled:
            self.schedule.settle()
            yield

    def warn(self, job_id: str | None, cause: str, witness: Witness, misses: int) -> None:
        if cause == "limits" and self.offline.topics:
            wait = self.schedule.waiting_for()
            cause = "offline" if wait and wait.reason == "offline" else cause
        fields = {"id": job_id, "cause": cause, "misses": misses, "witness": self.describe(witness)}
        self.warnings.give(self.now, fields)

    def warn_beyond(self, warned: int, cause: str, *, eased: bool = False) -> None:
        """After a rebuild, warn only of the misses beyond those already `warned` of.

        The earlier warnings are still expected to come true, even if their proof has been lost,
        unless the change may have `eased` the load.
        """
        self.warnings.withdraw()
        misses = self.schedule.unavoidable_misses - warned
        if misses > 0 and (witness := self.schedule.overfull_window()):
            self.warn(None, cause, witness, misses)
        self.schedule.take_as_warned(0 if eased else warned)

    def proved_under(self) -> str | None:
        """The capacity that the proofs assume, for a schedule that may prove more later."""
        if self.schedule.proves_all:
            return None
        names = " ".join(limit.name for limit in self._gates.meter.rates.limits)
        return f"{self.schedule.calendar.machines} {names}"

    def warn_after_restart(self, row: LaneRow, cause: str | None = None) -> None:
        """A new plan may prove more misses, through new settings or just by looking again."""
        unchanged = (limits := self.proved_under()) is not None and row.get("limits") == limits
        cause = cause or ("limits" if unchanged else "configured")
        self.warn_beyond(row["foretold"], cause, eased=not unchanged)

    def describe(self, witness: Witness) -> Fields:
        return self._writer.witness(witness, self.schedule.calendar)

    def require_all_costs(self, job: Load) -> None:
        """A misspelt name would otherwise count as no cost at all."""
        if name := self._gates.meter.rates.missing_cost(job):
            raise invalid("cost", f"has no {name}, which cost_rate limits; give 0 if there is none")

    def require_affordable(self, job: Load) -> None:
        if limit := self._gates.meter.rates.too_small_for(job):
            cost = cost_in(job, limit.cost_name)
            raise invalid("cost", f"{cost} is more than {limit.name} could ever let through")

    def require_group_room(self, group: str) -> None:
        """A `group_rate` has to remember each group for a whole window."""
        meter, jobs, limit = self._gates.meter, self._jobs, self._lane.limits.max_groups
        is_new = meter.rates.group and not (meter.knows(group) or jobs.by_group.count(group))
        if is_new and meter.groups + len(jobs.by_group) >= limit:
            meter.forget(self.now_ticks, JOBS_A_STEP)
            if meter.groups + len(jobs.by_group) >= limit:
                raise Refusal("queue_full", f"the lane has too many groups; max_groups is {limit}")

    def infeasible(self, job: LiveJob, witness: Witness | None) -> Refusal:
        earliest = self.schedule.earliest_deadline(job)
        fields: Fields = {"earliest_deadline_slot": earliest}
        fields |= self._lane.timebase.texts(earliest_deadline=earliest)
        if witness is None:
            detail = "the lane cannot be sure to keep every deadline with it, but has no proof"
            return Refusal("infeasible", detail, **fields)
        fields["witness"] = shown = self.describe(witness)
        need = f"cost {shown['cost']}" if "cost" in shown else f"jobs {witness.jobs}"
        under = f" under {shown['limit']}" if "limit" in shown else ""
        detail = f"its window is full{under}: {need}, capacity {witness.capacity}"
        return Refusal("infeasible", detail, **fields)

    def _charge_history(self) -> Steps:
        for number, sent in enumerate(self._gates.meter.history(), 1):
            self.schedule.charge(self._lane.timebase.down(sent.at), sent, sent.jobs)
            if not number % JOBS_A_STEP:
                yield

    def _start_schedule(self, now: int) -> None:
        # These record what the plan assumed, so that a driver can tell when it is out of date.
        self.planned_at_ns = self._lane.engine.now_ns
        self.planned_skew = self._lane.clock.skew_ns
        self.planned_shut_until = self._gates.surely_shut_until()
        self.schedule = new_schedule(self._lane, now, self.planned_shut_until, self.offline)
