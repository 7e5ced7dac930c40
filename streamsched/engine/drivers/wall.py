"""Moves a wall lane, whose slots start at fixed times whether or not the service is ready.

A *tick* brings the lane up to the present: it reports the misses, runs the slot that has begun,
and renews the permits. Between ticks the lane sleeps until `next_tick_ns`.
"""

from collections.abc import Sequence
from typing import NamedTuple

from streamsched.core.gates import NEVER
from streamsched.core.limits import UNBOUNDED_MACHINES
from streamsched.engine.drivers import renumbering
from streamsched.engine.drivers.departures import Departures
from streamsched.engine.drivers.leases import Leases
from streamsched.engine.drivers.permits import Permits
from streamsched.engine.drivers.slots import SlotRunner
from streamsched.engine.parts import Parts
from streamsched.engine.state.changes import BULKY_BYTES
from streamsched.engine.state.job import LiveJob, Stage
from streamsched.engine.state.rows import LaneConflict, LaneRow
from streamsched.engine.state.steps import EVENTS_A_STEP, JOBS_A_STEP, Steps, earliest, finish
from streamsched.protocol.times import MILLISECOND_NS, SECOND_NS

# A lane that has stood still for this long skips the instances of its recurring jobs.
_DOWNTIME_NS = SECOND_NS
# A lane that cannot dispatch has only warnings to give, so it need not look at every short slot.
_IDLE_LOOK_NS = 20 * MILLISECOND_NS
_PLANNING_A_JOB_NS = 50_000


class _Pace(NamedTuple):
    """What a slot means on this lane."""

    # On a slot lane, the slots are the capacity, and one that is half over is lost. Where
    # limits or workers are the capacity, a slot is only the resolution in time.
    slots_are_capacity: bool
    most_jobs_a_millisecond: int
    least_counted_loss_ns: int
    # While messages wait to be read, the next tick may be put off by this much.
    yield_to_reading_ns: int = 0


_SLOT_LANE = _Pace(True, NEVER, 0)
# No machine sends jobs faster than this, so more would only be taken back. A rate lane's slots are
# also so short that a few pass during any piece of work.
_RATE_LANE = _Pace(False, 256, 20 * MILLISECOND_NS)
# Where only the workers limit a lane, a late slot loses nothing, and unread answers do. Stopping
# for each slot would cost a fifth of the jobs a second.
_UNLIMITED_POOL = _RATE_LANE._replace(yield_to_reading_ns=4 * MILLISECOND_NS)


class WallDriver:
    def __init__(self, parts: Parts) -> None:
        self.permits = Permits(parts)
        self.departures = Departures(parts, self.permits)
        # Whether the last tick left the renewal of the permits until after its dispatches.
        self.owes_renewal = False
        self._parts = parts
        self._lane = parts.lane
        self._engine = parts.lane.engine
        self._backlog = parts.backlog
        self._slots = SlotRunner(parts)
        self._leases = Leases(parts)
        self._changed = False
        self._ran = False  # whether the latest slot was run, and not lost
        self._gates_change_ns: int | None = None
        self._rescaling = False
        parts.lifecycle.before_storing_queued(self.permits.offer)

    @property
    def is_behind(self) -> bool:
        """Whether a slot has begun that has not been run."""
        return self._engine.now_ns >= self._backlog.schedule.now * self._lane.timebase.slot_ticks

    @property
    def could_send(self) -> bool:
        """Whether the lane has a job that no gate holds back."""
        schedule, present = self._backlog.schedule, self._present_slot()
        if self.departures.leaving:
            return True
        if not self._backlog.pending or self._parts.gates.shut(self._engine.now_ns):
            return False
        # A lane that has not been ticked has not released its jobs either.
        overdue = (event := schedule.next_event()) is not None and event < present
        return overdue or schedule.could_run(max(schedule.now, present))

    def tick(self) -> Steps:
        engine, backlog, permits = self._engine, self._backlog, self.permits
        if self._gates_change_ns is not None and self._gates_change_ns <= engine.now_ns:
            self._expire_gates()
        if self._lane.settings.pool and self._leases.any_overdue():
            # The status that this brings is also the round trip that ending a lease waits for.
            self._changed = True
            yield from self._leases.end_overdue()
        slot, ran = self._present_slot(), False
        routine = backlog.schedule.now >= slot and self._is_routine()
        if not routine:
            yield from self._catch_up()
            slot = self._present_slot()
        if routine or not self._alarms_must_wait():
            if backlog.schedule.now == slot:
                yield from self._run_or_lose(slot)
                ran = self._ran
            self._changed |= backlog.settle_one()
        self.owes_renewal = False
        if engine.now_ns >= permits.renew_ns:
            if ran and self.departures.leaving and permits.last_until(engine.now_ns):
                self.owes_renewal = True
            else:
                yield from permits.renew()

    def pop_changed(self) -> bool:
        """Whether a tick has changed the lane's row or status since the last call."""
        changed, self._changed = self._changed, False
        return changed

    def next_tick_ns(self) -> int | None:
        due_ns = self._next_due_ns()
        if self._engine.has_unread and due_ns and (delay_ns := self._pace.yield_to_reading_ns):
            return max(due_ns, self._engine.now_ns + delay_ns)
        return due_ns

    def _next_due_ns(self) -> int | None:
        parts, slot_ns, now_ns = self._parts, self._lane.timebase.slot_ticks, self._engine.now_ns
        schedule = self._backlog.schedule
        # A busy lane simply wants its next slot, and nothing can be due before that starts.
        starts_ns = schedule.now * slot_ns
        busy = self._ran and now_ns < starts_ns and schedule.is_routine()
        if busy and self.permits.last_until(starts_ns) and not parts.recurring.series:
            return starts_ns
        if self._alarms_must_wait():
            return now_ns + _IDLE_LOOK_NS
        if schedule.unsettled:
            return now_ns
        event = schedule.next_event()
        if event is not None and self._engine.crowded and self._pace.slots_are_capacity:
            # A tick that only notes a lost slot would cost another lane its own slot.
            usable = (now_ns + slot_ns // 2) // slot_ns
            if event < usable:
                event = earliest(usable, schedule.next_deadline())
        waits_for_request = (shut := self._slots.shut()) is not None and shut.until == NEVER
        renewal_ns = self.permits.next_renewal_ns(None if waits_for_request else event)
        if event is not None and waits_for_request and slot_ns < _IDLE_LOOK_NS:
            later = max(event, schedule.now + _IDLE_LOOK_NS // slot_ns)
            event = earliest(later, schedule.next_deadline())
        if self._gates_change_ns is None or self._gates_change_ns > now_ns:
            self._gates_change_ns = parts.gates.next_change(now_ns)
        slot = earliest(event, parts.lifecycle.timeouts.next_slot(), self._next_refill())
        return earliest(
            None if slot is None else slot * slot_ns,
            renewal_ns,
            self.departures.next_look_ns(),
            self._gates_change_ns,
            self._leases.next_look_ns(),
        )

    def advance(self, to: int) -> Steps:
        raise AssertionError("only real time moves a wall lane")

    def take_back(self, cause: str, group: str | None = None) -> Steps:
        if group is None or any(job.group == group for job, _ in self.departures.leaving):
            while self.departures.take_back_first(cause):
                yield

    def give_up_slots(self, cause: str) -> Steps:
        """Take back the leaving jobs, and withdraw the permits."""
        yield from self.take_back(cause)
        yield from self.permits.give_up()

    def planning_ticks(self) -> int:
        return len(self._backlog.schedule) * _PLANNING_A_JOB_NS

    def set_back(self, from_ns: int) -> Steps:
        was = max(self._backlog.now, from_ns // self._lane.timebase.slot_ticks + 1)
        # Skipping a slot keeps the next dispatch a whole slot away from the last one.
        if (now := self._present_slot() + 2) < was:
            yield from self.give_up_slots("clock_step")
            if self._has_stood_still(was):
                yield from self._parts.recurring.skip_downtime(self._lane.timebase.down(from_ns))
            yield from renumbering.set_back(self._parts, from_ns, was, now)

    def change_slot_length(self, slot_ns: int, at_ns: int) -> Steps:
        yield from self.give_up_slots("configured")
        self._rescaling = True
        yield from renumbering.rescale(self._parts, slot_ns, at_ns)
        self._rescaling = False

    def save(self, row: LaneRow) -> None:
        row["permit_until"] = self.permits.until
        row["skipped_seqs"] = self._parts.writer.skipped_seqs
        self._slots.machines.save(row, mid_slot=False)
        if self._rescaling:
            row["rescaling"] = True

    def restore(self, row: LaneRow, away: Sequence[LiveJob], stored_ns: int) -> None:
        self._slots.machines.restore(row)
        permitted = [job for job in away if job.stage is Stage.LEAVING]
        self._parts.writer.skip_seqs(len(permitted))
        if permitted and self._lane.settings.pool:
            # Their seqs may have come after those of messages to workers that were never stored.
            limits = self._lane.limits
            self._parts.writer.skip_seqs(
                limits.max_pending + limits.max_outgoing + limits.max_items
            )
        self._backlog.warn_after_restart(row)
        self._slots.resume_waiting(away, self._engine.now_ns)
        if permitted:
            self._doubt_permitted(permitted, row)
        for job in away:
            if job.stage is Stage.UNCONFIRMED:
                self.departures.doubt(job, row["now"])
        if (slot_ns := self._lane.settings.slot_ns) != row["slot_ticks"]:
            self._require_series_suit(slot_ns)
            self._lane.log("lane.rescaled", from_ns=row["slot_ticks"], to_ns=slot_ns)
            at_ns = max(stored_ns, (self._backlog.now - 1) * row["slot_ticks"])
            finish(self.change_slot_length(slot_ns, at_ns))

    def _doubt_permitted(self, jobs: list[LiveJob], row: LaneRow) -> None:
        """Any of these jobs may have gone before the crash, in any slot that the permits reach."""
        parts, backlog = self._parts, self._backlog
        warned = max(row["foretold"], backlog.warned)
        for job in jobs:
            parts.lifecycle.doubt_permitted(job)
        finish(backlog.settle_silently())
        backlog.warn_beyond(warned, "lost_slots")
        paused = (shut := self._slots.shut()) and shut.gate.cause == "paused"
        self._lose_to(row.get("permit_until", 0), "paused" if paused else "lost_slots")

    def _require_series_suit(self, slot_ns: int) -> None:
        for series in self._parts.recurring.running():
            if not (series.configured or series.suits(slot_ns)):
                raise LaneConflict(
                    f"lane {self._lane.name}: slot is longer than the period or deadline of the "
                    f"recurring job {series.id!r}; cancel that first"
                )

    @property
    def _pace(self) -> _Pace:
        if self._parts.gates.meter.rates.limits:
            return _RATE_LANE
        settings = self._lane.configured
        only_workers = settings.pool and settings.machines >= UNBOUNDED_MACHINES
        return _UNLIMITED_POOL if only_workers else _SLOT_LANE

    def _present_slot(self) -> int:
        return self._engine.now_ns // self._lane.timebase.slot_ticks

    def _obstacle(self) -> str | None:
        """Why no job may be given a slot now, as the cause of any miss that follows."""
        if shut := self._slots.shut():
            return shut.gate.cause
        engine = self._engine
        connected = engine.dispatching and engine.outbox.takes_dispatches(engine.steady_ns)
        # Jobs that queued up behind those of an earlier slot would all leave in a burst.
        return None if connected and not self.departures.leaving else "lost_slots"

    def _run_or_lose(self, slot: int) -> Steps:
        pace, departures, slot_ns = self._pace, self.departures, self._lane.timebase.slot_ticks
        too_late = pace.slots_are_capacity and 2 * (self._engine.now_ns % slot_ns) > slot_ns
        self._ran = not (too_late or self._obstacle())
        if not self._ran:
            self._lose(slot + 1)
            return
        departures.start_slot(slot)
        most = pace.most_jobs_a_millisecond * (slot_ns // MILLISECOND_NS)
        for chosen in self._slots.run(slot + 1, most, self.permits.unready()):
            if chosen:
                departures.add(*chosen)
                if not pace.slots_are_capacity:
                    self._backlog.warnings.withhold()
            if not (chosen and self._slots.machines.used % JOBS_A_STEP):
                yield

    def _lose(self, to: int) -> None:
        """Let the slots before `to` pass unused."""
        if to > self._backlog.schedule.now:
            self._lose_to(to, self._obstacle() or "lost_slots")

    def _lose_to(self, to: int, cause: str) -> None:
        loss = self._backlog.lose(to, cause)
        lost_ns = loss.slots * self._lane.timebase.slot_ticks if cause == "lost_slots" else 0
        if counted := lost_ns > 0 and lost_ns >= self._pace.least_counted_loss_ns:
            self._lane.counts["lost_slots"] += loss.slots
        self._changed |= counted or loss.witness is not None

    def _is_routine(self) -> bool:
        """Whether slot `now` has a job to run, and nothing else falls due by its start.

        This is the usual case on a busy slot lane. Knowing it saves a tenth of a tick's work.
        """
        parts, schedule = self._parts, self._backlog.schedule
        return schedule.is_routine() and not (
            self.departures.leaving
            or parts.recurring.series
            or parts.lifecycle.timeouts.overdue(schedule.now)
            or self._calendar_is_old()
            or self._alarms_must_wait()
        )

    def _expire_gates(self) -> None:
        self._gates_change_ns, self._changed = None, True
        for gate in self._parts.gates:
            gate.expire(self._engine.now_ns)

    def _catch_up(self) -> Steps:
        """Do all that must come before the present slot."""
        backlog, recurring = self._backlog, self._parts.recurring
        if self._has_stood_still(self._present_slot()):
            self._changed = True
            yield from recurring.skip_downtime(self._present_slot())
        if self._calendar_is_old():
            self._lose(self._present_slot())
            yield from backlog.replan("configured")
        skewed = abs(self._engine.skew_ns - backlog.planned_skew) > _IDLE_LOOK_NS
        if skewed and not self._pace.slots_are_capacity:
            # After a step of the clock, past dispatches lie in other slots than was planned.
            self._changed = True
            yield from self.take_back("clock_step")
            yield from backlog.replan("clock_step")
        if self._parts.gates.meter.is_large and not self.departures.leaving:
            yield from backlog.condense_history()
        if self.departures.quota_is_spent:
            self.departures.quota_is_spent, self._changed = False, True
            yield from self.take_back("limits")
            yield from backlog.recount_history()
        events, refills = 0, EVENTS_A_STEP
        while True:
            self._lose(slot := self._present_slot())
            if self._alarms_must_wait():
                return
            if not self._handle_event(slot):
                # Instances are made well ahead, so they need not all be made before this slot.
                if not (refills and recurring.refill_one()):
                    return
                refills -= 1
            self._changed, events = True, events + 1
            if not events % EVENTS_A_STEP or self._lane.changes.bytes > BULKY_BYTES:
                yield

    def _handle_event(self, slot: int) -> bool:
        """Handle one stale job, timeout, release or miss, and say whether there was any."""
        lifecycle = self._parts.lifecycle
        return (
            self.departures.take_back_stale()
            or lifecycle.time_out_one(slot)
            or self._backlog.schedule.release_some()
            or lifecycle.expire_one(slot)
        )

    def _calendar_is_old(self) -> bool:
        """Weekly blackouts are laid out for a limited time, and must then be laid out again."""
        if not self._lane.settings.blackouts:
            return False
        return self._engine.now_ns >= self._backlog.planned_at_ns + self._lane.limits.max_ahead_ns

    def _alarms_must_wait(self) -> bool:
        return self._engine.outbox.over_share(self._lane.name, times=2)

    def _next_refill(self) -> int | None:
        # The schedule's `now` is already past a slot while that slot lasts, hence the slot before.
        refill = self._parts.recurring.next_refill if self._parts.recurring.series else None
        return None if refill is None else refill - 1

    def _has_stood_still(self, reached: int) -> bool:
        """Whether a lane with recurring jobs has long had work to do, as opposed to being idle."""
        if not self._parts.recurring.series:
            return False
        backlog, timeouts = self._backlog, self._parts.lifecycle.timeouts
        due = earliest(backlog.schedule.next_event(), timeouts.next_slot(), self._next_refill())
        overdue = 0 if due is None else reached - max(due, backlog.now)
        return overdue * self._lane.timebase.slot_ticks >= _DOWNTIME_NS
