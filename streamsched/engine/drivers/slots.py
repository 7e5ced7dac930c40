"""Runs one slot, on either clock: asks the gates, has the schedule choose, and assigns machines."""

from collections.abc import Callable, Iterator, Sequence

from streamsched.core.gates import NEVER
from streamsched.core.limits import UNBOUNDED_MACHINES
from streamsched.engine.gates.lane_gates import Shut
from streamsched.engine.jobs.caution import caution_of
from streamsched.engine.parts import Parts
from streamsched.engine.state.job import LiveJob, Stage
from streamsched.engine.state.rows import LaneRow


class SlotRunner:
    def __init__(self, parts: Parts) -> None:
        self.machines = Machines(rotating=parts.lane.expects_answers)
        self._parts = parts

    def shut(self) -> Shut | None:
        """The gate that keeps slot `now` from running, unless the schedule already plans for it."""
        parts, planned = self._parts, self._parts.backlog.planned_shut_until
        now = parts.backlog.schedule.now * parts.lane.timebase.slot_ticks
        return parts.gates.shut(now if now > planned else planned)

    def run(
        self, to: int, most: int = NEVER, unready: Callable[[LiveJob], bool] | None = None
    ) -> Iterator[tuple[LiveJob, int] | None]:
        """Run slot `now`, or skip the idle slots up to `to`.

        Yields each job that is given the slot with its machine, and None where work may pause.
        """
        parts, schedule = self._parts, self._parts.backlog.schedule
        slot, machines = schedule.now, schedule.calendar.machines
        starts = slot * parts.lane.timebase.slot_ticks
        if self.machines.used:  # A restart can leave a slot half run.
            most = max(0, min(most, machines - self.machines.used))
        if schedule.preference:
            schedule.preference.caution = caution_of(parts.lane, parts.gates)
        room = parts.gates.room(starts, starts, most)
        for job in schedule.run(to, room, unready):
            if job is None:
                yield None
            else:
                parts.lifecycle.give_slot(job, slot)
                yield job, self.machines.take(machines, avoid=job.progress.machine)
        self.machines.end_slot()

    def resume_waiting(self, away: Sequence[LiveJob], now: int) -> None:
        """After a restart, go on waiting for the answers to the jobs that workers have."""
        for job in sorted(away, key=lambda job: job.progress.answer_by):
            if job.stage is Stage.AWAITING_ACK:
                self._parts.lifecycle.resume_waiting(job, now)


class Machines:
    """On a lane with answers the machines take turns. Otherwise each slot starts at machine 0."""

    def __init__(self, *, rotating: bool) -> None:
        self.used = 0  # in the slot that is being run
        self._next = 0
        self._passed_over: int | None = None  # skipped in this slot for a retry, and still free
        self._rotating = rotating

    def take(self, machines: int, avoid: int | None) -> int:
        """A machine that is free in this slot. It is not `avoid`, if there is another."""
        self.used += 1
        if not self._rotating or machines >= UNBOUNDED_MACHINES:
            return self.used - 1
        if self._passed_over is None and self._next % machines == avoid:
            self._passed_over, self._next = avoid, self._next + 1
        if (spare := self._passed_over) is not None and (spare != avoid or self.used >= machines):
            self._passed_over = None
            return spare
        machine = self._next % machines
        self._next = machine + 1
        return machine

    def end_slot(self) -> None:
        self.used, self._passed_over = 0, None

    def save(self, row: LaneRow, *, mid_slot: bool) -> None:
        """With `mid_slot`, a restart can go on with a slot that is half run."""
        if mid_slot and self.used:
            row["machines_used"], row["passed_over"] = self.used, self._passed_over
        if self._next:
            row["next_machine"] = self._next

    def restore(self, row: LaneRow) -> None:
        self.used, self._passed_over = row.get("machines_used", 0), row.get("passed_over")
        self._next = row.get("next_machine", 0)
