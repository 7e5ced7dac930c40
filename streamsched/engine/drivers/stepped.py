"""Moves a stream or manual lane, whose time passes only when a request says so.

No slot has to be punctual here. A dispatch is stored before it is sent, like any other message.
"""

from collections.abc import Sequence

from streamsched.engine.drivers.slots import SlotRunner
from streamsched.engine.parts import Parts
from streamsched.engine.state.changes import BULKY_BYTES
from streamsched.engine.state.job import LiveJob
from streamsched.engine.state.rows import LaneRow
from streamsched.engine.state.steps import EVENTS_A_STEP, Steps, earliest, finish


class SteppedDriver:
    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self._slots = SlotRunner(parts)

    def advance(self, to: int) -> Steps:
        changes, outbox = self._parts.lane.changes, self._parts.lane.engine.outbox
        for number, _ in enumerate(self._advance_by_events(to), 1):
            if not number % EVENTS_A_STEP or changes.bytes > BULKY_BYTES or outbox.full:
                yield

    def _advance_by_events(self, to: int) -> Steps:
        backlog, lifecycle = self._parts.backlog, self._parts.lifecycle
        recurring = self._parts.recurring
        while True:
            while (
                backlog.settle_one()
                or recurring.refill_one()
                or lifecycle.time_out_one(backlog.now)
                or backlog.schedule.release_some()
                or lifecycle.expire_one(backlog.now)
            ):
                yield
            if self._parts.gates.meter.is_large:
                yield from backlog.condense_history()
            if backlog.now >= to:
                return
            stop = min(to, earliest(lifecycle.timeouts.next_slot(), recurring.next_refill) or to)
            if (shut := self._slots.shut()) is None:
                yield from self._run(stop)
            else:
                # A paused lane passes its slots in one step, and reports the misses afterwards.
                if shut.gate.cause != "paused":
                    stop = min(stop, shut.until, backlog.schedule.next_deadline() or stop)
                backlog.lose(stop, shut.gate.cause)
            yield

    def change_slot_length(self, slot_ns: int, at_ns: int) -> Steps:
        raise AssertionError("the slots of a stepped lane have no length")

    def take_back(self, cause: str, group: str | None = None) -> Steps:
        return iter(())  # A job is sent as soon as it has a slot, so none is ever left leaving.

    def planning_ticks(self) -> int:
        return 0

    def save(self, row: LaneRow) -> None:
        self._slots.machines.save(row, mid_slot=True)

    def restore(self, row: LaneRow, away: Sequence[LiveJob], stored_ns: int) -> None:
        backlog, machines = self._parts.backlog, self._slots.machines
        machines.restore(row)
        self._slots.resume_waiting(away, backlog.now + bool(machines.used))
        cause = None
        if machines.used:
            finish(self._run(row["now"] + 1))
            finish(backlog.settle_silently())
            cause = "max_unacked" if self._parts.lane.settings.max_unacked else None
        backlog.warn_after_restart(row, cause)

    def _run(self, to: int) -> Steps:
        lifecycle, meter, slot = (
            self._parts.lifecycle,
            self._parts.gates.meter,
            self._parts.backlog.now,
        )
        for chosen in self._slots.run(to):
            if chosen:
                job, machine = chosen
                meter.settle(job, meter.take(job, slot), slot)
                lifecycle.send(job, slot, machine, None)
                lifecycle.deliver(job, slot, slot + 1)
            yield
