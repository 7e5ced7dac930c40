"""Moves a lane through time: by the wall clock, or by being told to."""

from streamsched.engine.changes import BULKY_BYTES
from streamsched.engine.job import Window
from streamsched.engine.lane.backlog import Backlog
from streamsched.engine.lane.capacity import Capacity
from streamsched.engine.lane.context import JOBS_A_STEP, LaneContext, Steps, earliest
from streamsched.engine.lane.dispatcher import Dispatcher
from streamsched.engine.lane.job_table import JobTable
from streamsched.engine.lane.meter import Meter
from streamsched.engine.lane.permits import Permits
from streamsched.engine.lane.recurring import Recurring
from streamsched.engine.lane.workers import Workers
from streamsched.protocol.timebase import Timebase
from streamsched.protocol.times import MILLISECOND_NS, SECOND_NS

_CHORES_A_STEP = 16
_DOWNTIME_NS = SECOND_NS
# A lane that cannot dispatch has only warnings to give, and need not look at every short slot.
_IDLE_LOOK_NS = 20 * MILLISECOND_NS


class Clock:
    __slots__ = (
        "_backlog",
        "_capacity",
        "_dispatcher",
        "_jobs",
        "_lane",
        "_meter",
        "_permits",
        "_recurring",
        "_status_ends_ns",
        "_workers",
        "eventful",
        "owes_renewal",
        "rescaling",
    )

    def __init__(
        self,
        lane: LaneContext,
        jobs: JobTable,
        capacity: Capacity,
        meter: Meter,
        permits: Permits,
        backlog: Backlog,
        workers: Workers,
        dispatcher: Dispatcher,
        recurring: Recurring,
    ) -> None:
        self.eventful = False  # whether a tick has changed what is stored or reported
        self.owes_renewal = False
        self.rescaling = False
        self._lane = lane
        self._jobs = jobs
        self._capacity = capacity
        self._meter = meter
        self._permits = permits
        self._status_ends_ns: int | None = None  # when the limits' last usage stops being true
        self._backlog = backlog
        self._workers = workers
        self._dispatcher = dispatcher
        self._recurring = recurring

    def advance(self, to: int) -> Steps:
        """Run a stream or manual lane's slots before `to`."""
        backlog, workers, recurring = self._backlog, self._workers, self._recurring
        while True:
            while (
                backlog.settle_one()
                or recurring.refill_one()
                or workers.time_out_one(backlog.now)
                or backlog.schedule.release_some()
                or backlog.expire_one(backlog.now)
            ):
                yield
            if backlog.now >= to:
                return
            cause = self._dispatcher.obstacle()
            hold_ends = self._capacity.controls.held_until if cause == "held" else None
            stop = earliest(to, workers.next_timeout(), recurring.next_refill, hold_ends)
            assert stop is not None
            if cause == "max_unacked":
                stop = earliest(stop, backlog.schedule.next_deadline()) or stop
            if cause:
                backlog.lose(stop, cause)
            else:
                yield from self._dispatcher.run(stop)
            yield

    @property
    def behind(self) -> bool:
        """Whether a wall slot has begun that has not been run."""
        lane = self._lane
        return lane.engine.now_ns // lane.timebase.slot_ticks >= self._backlog.schedule.now

    def tick(self) -> Steps:
        """Bring a wall lane up to the present."""
        engine, slot_ns = self._lane.engine, self._lane.timebase.slot_ticks
        backlog, dispatcher, permits = self._backlog, self._dispatcher, self._permits
        slot, into_ns = divmod(engine.now_ns, slot_ns)
        routine = not dispatcher.leaving and self._is_routine()
        if routine and slot > backlog.schedule.now:
            self._lose(slot)
            routine = self._is_routine()
        if not routine:
            yield from self._catch_up()
            slot, into_ns = divmod(engine.now_ns, slot_ns)
        ran = False
        if routine or not self._alarms_must_wait():
            if backlog.schedule.now == slot:
                too_late = 2 * into_ns > slot_ns and not self._meter.rates
                if ran := not (too_late or dispatcher.obstacle()):
                    yield from dispatcher.run(slot + 1)
                else:
                    self._lose(slot + 1)
            self.eventful |= backlog.settle_one()
        self.owes_renewal = False
        if engine.now_ns >= permits.renew_ns:
            if ran and dispatcher.leaving and permits.renewal_can_wait:
                self.owes_renewal = True
            else:
                usable = engine.dispatching and not self._capacity.controls.paused
                yield from permits.renew(backlog.schedule if usable else None)

    def next_tick_ns(self) -> int | None:
        slot_ns, now_ns = self._lane.timebase.slot_ticks, self._lane.engine.now_ns
        schedule, paused = self._backlog.schedule, self._capacity.controls.paused
        starts_ns = schedule.now * slot_ns
        if now_ns < starts_ns and self._permits.last_until(starts_ns) and self._is_routine():
            return starts_ns
        if self._alarms_must_wait():
            return now_ns + _IDLE_LOOK_NS
        if schedule.unsettled:
            return now_ns
        event = schedule.next_event()
        if self._lane.engine.many_busy and event is not None and not self._meter.active:
            # A tick only to note that a slot is lost would cost another lane its own.
            usable = (now_ns + slot_ns // 2) // slot_ns
            if event < usable:
                event = earliest(usable, schedule.next_deadline())
        renewal_ns = self._permits.next_renewal_ns(None if paused else event)
        if event is not None and slot_ns < _IDLE_LOOK_NS and self._is_stopped():
            event = earliest(
                max(event, schedule.now + _IDLE_LOOK_NS // slot_ns), schedule.next_deadline()
            )
        slot = earliest(event, self._workers.next_timeout(), self._next_refill())
        return earliest(
            None if slot is None else slot * slot_ns,
            renewal_ns,
            self._dispatcher.next_look_ns(),
            self._capacity.controls.until,
            self._status_ends(now_ns) if self._meter.active else None,
        )

    def set_back(self, from_ns: int) -> Steps:
        """Follow a wall clock that stepped back, so as not to wait for it to catch up.

        No commit may fall between these steps, since moving a job twice would be wrong.
        """
        timebase, controls = self._lane.timebase, self._capacity.controls
        was = max(self._backlog.now, from_ns // timebase.slot_ticks + 1)
        # Skipping a slot keeps the next dispatch a whole slot away from the last.
        now = self._lane.engine.now_ns // timebase.slot_ticks + 2
        if now >= was:
            return
        yield from self.leave_slots("clock_step")
        shift_ns = (was - now) * timebase.slot_ticks
        for job in self._jobs.live.values():
            release, deadline, relative = job.window
            if (first := job.place_in_group[0]) <= was:
                release = None
            if relative:
                release, deadline = release and release - shift_ns, deadline - shift_ns
            place = first - (was - now) if self._lane.settings.ordered else None
            job.renumber(Window(release, deadline, relative), timebase, now, place)
            if not_before := job.progress.not_before:
                job.progress = job.progress._replace(not_before=not_before - shift_ns)
            self._jobs.save(job)
        if controls.until is not None:
            if controls.until <= from_ns:
                controls.until = None
            elif controls.relative:
                controls.until -= shift_ns
        controls.held_until = controls.held_until and controls.held_until - shift_ns
        self._capacity.group_holds.shift(-shift_ns)
        self._workers.set_back()
        for series in self._recurring.running():
            if series.cron is None:  # its times are instants, which keep their meaning
                series.next_release = series.release_from(series.next_release - shift_ns)
                self._recurring.save(series)
        yield from self._backlog.replan("clock_step", now, eased=True)

    def set_forward(self, step_ns: int) -> Steps:
        """A step forward of the wall clock cuts short neither a hold nor a worker's time."""
        controls, holds = self._capacity.controls, self._capacity.group_holds
        self._workers.restart_timeouts()
        controls.held_until = controls.held_until and controls.held_until + step_ns
        holds.shift(step_ns)
        if holds.until or (controls.held_until or 0) > self._lane.engine.now_ns:
            yield from self._backlog.replan("clock_step")

    def rescale(self, slot_ns: int, at_ns: int) -> Steps:
        """Round every job's own times to a new slot length, which starts after `at_ns`."""
        backlog, old_slot_ns = self._backlog, self._lane.timebase.slot_ticks
        yield from self.leave_slots("configured")
        self._lane.timebase = timebase = Timebase(True, slot_ns)
        self.rescaling, now = True, at_ns // slot_ns + 1
        with backlog.rearranging() as warned:
            yield from backlog.plan(now, empty=True)
            for number, job in enumerate(self._jobs.in_order(), 1):
                place = timebase.down(job.place_in_group[0] * old_slot_ns)
                ordered = self._lane.settings.ordered
                job.renumber(job.window, timebase, now, place if ordered else None)
                self._jobs.save(job)
                if not number % JOBS_A_STEP:
                    yield
            yield from backlog.plan(now)
        self.rescaling = False
        backlog.warn_beyond(warned, "configured", eased=True)

    def leave_slots(self, cause: str) -> Steps:
        """Give up the slots that jobs have been given, or have permits for."""
        yield from self.take_back_all(cause)
        yield from self._permits.void()

    def take_back_all(self, cause: str) -> Steps:
        while self._dispatcher.take_back_one(cause):
            yield

    def _is_routine(self) -> bool:
        """Whether slot `now` has a job to run, and nothing else falls due by its start."""
        schedule, controls = self._backlog.schedule, self._capacity.controls
        if self._meter.active or self._recurring.series or controls.paused or controls.until:
            return False
        if self._workers.timeout is not None:
            timeout = self._workers.next_timeout()
            if self._workers.room == 0 or (timeout is not None and timeout <= schedule.now):
                return False
        lane = self._lane
        if lane.settings.blackouts and lane.engine.now_ns >= self._capacity.replan_ns:
            return False
        return schedule.is_routine() and not self._alarms_must_wait()

    def _catch_up(self) -> Steps:
        """Do all that must come before the present slot."""
        lane, engine, backlog = self._lane, self._lane.engine, self._backlog
        controls, slot_ns, chores = self._capacity.controls, lane.timebase.slot_ticks, 0
        if self._recurring.series and self._was_held_up():
            self.eventful = True
            yield from self._recurring.skip_downtime(engine.now_ns // slot_ns)
        if lane.settings.blackouts and engine.now_ns >= self._capacity.replan_ns:
            self._lose(engine.now_ns // slot_ns)
            yield from backlog.replan("configured")
        if controls.until is not None and controls.until <= engine.now_ns:
            controls.until, self.eventful = None, True
        if self._meter.active:
            yield from self._follow_meter()
        refills = _CHORES_A_STEP
        while True:
            if (slot := engine.now_ns // slot_ns) > backlog.schedule.now:
                self._lose(slot)
            if self._alarms_must_wait():
                return
            if not self._do_chore(slot):
                # Instances are made well ahead, so they need not all come before the slot.
                if not (refills and self._recurring.refill_one()):
                    return
                refills -= 1
            self.eventful, chores = True, chores + 1
            if not chores % _CHORES_A_STEP or engine.changes.bytes > BULKY_BYTES:
                yield

    def _follow_meter(self) -> Steps:
        """After a step of the clock, past dispatches lie in other slots than was planned."""
        engine = self._lane.engine
        if self._status_ends_ns is not None and self._status_ends_ns <= engine.now_ns:
            self._status_ends_ns, self.eventful = None, True
        if abs(engine.skew_ns - self._backlog.planned_skew_ns) > _IDLE_LOOK_NS:
            self.eventful = True
            yield from self.take_back_all("clock_step")
            yield from self._backlog.replan("clock_step")

    def _status_ends(self, now_ns: int) -> int | None:
        if self._status_ends_ns is None or self._status_ends_ns > now_ns:
            empty = self._meter.next_empty(self._lane.steady(now_ns))
            self._status_ends_ns = empty and empty + self._lane.engine.skew_ns
        return self._status_ends_ns

    def _is_stopped(self) -> bool:
        """Whether the lane waits for a request, rather than for a time."""
        return self._capacity.controls.paused or self._workers.room == 0

    def _do_chore(self, slot: int) -> bool:
        backlog, dispatcher = self._backlog, self._dispatcher
        return (
            (bool(dispatcher.leaving) and dispatcher.take_back_one())
            or self._workers.time_out_one(slot)
            or backlog.schedule.release_some()
            or backlog.expire_one(slot)
        )

    def _lose(self, to: int) -> None:
        if to > self._backlog.now:
            self.eventful |= self._backlog.lose(to, self._dispatcher.obstacle() or "lost_slots")

    def _alarms_must_wait(self) -> bool:
        return self._lane.engine.outbox.over_share(self._lane.name, times=2)

    def _next_refill(self) -> int | None:
        # `now` is already past a slot while that slot lasts, hence the slot before.
        refill = self._recurring.next_refill if self._recurring.series else None
        return None if refill is None else refill - 1

    def _was_held_up(self) -> bool:
        """Whether the lane has stood still for long, rather than been idle."""
        slot_ns, backlog = self._lane.timebase.slot_ticks, self._backlog
        due = earliest(
            backlog.schedule.next_event(), self._workers.next_timeout(), self._next_refill()
        )
        slot = self._lane.engine.now_ns // slot_ns
        return due is not None and (slot - max(due, backlog.now)) * slot_ns >= _DOWNTIME_NS
