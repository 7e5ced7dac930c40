"""A lane as its status, the dashboard and the metrics see it. Looking changes nothing."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

from streamsched.core.calendar import Calendar
from streamsched.engine.job import Job
from streamsched.engine.lane.context import Fields
from streamsched.engine.lane.parts import Parts
from streamsched.engine.lane.writer import RecentDispatch
from streamsched.protocol.messages import Counts
from streamsched.protocol.timebase import LAST_SLOT, Timebase

_COUNTS = tuple(Counts.model_fields)


class LaneView:
    def __init__(self, parts: Parts, *, settled: bool) -> None:
        self.name = parts.lane.name
        self._parts = parts
        self._schedule = parts.backlog.schedule
        # In the middle of a long piece of work, the order of the queue means nothing.
        self._settled = settled

    @property
    def timebase(self) -> Timebase:
        return self._parts.lane.timebase

    @property
    def calendar(self) -> Calendar:
        return self._schedule.calendar

    @property
    def counts(self) -> Mapping[str, int]:
        return self._parts.lane.counts

    @property
    def pending(self) -> int:
        return self._parts.backlog.pending

    @property
    def awaiting_ack(self) -> int:
        return self._parts.workers.unanswered

    @property
    def unavoidable_misses(self) -> int:
        return self._parts.backlog.foretold

    @property
    def paused_indefinitely(self) -> bool:
        return self._parts.capacity.controls.paused

    @property
    def paused(self) -> bool:
        until = self._parts.capacity.controls.until or 0
        return self.paused_indefinitely or self._parts.backlog.now_ticks < until

    @property
    def recent_dispatches(self) -> Sequence[RecentDispatch]:
        return self._parts.writer.recent_dispatches

    @property
    def recent_alarms(self) -> Sequence[tuple[int, Fields]]:
        return self._parts.writer.recent_alarms

    @property
    def limits(self) -> list[Fields]:
        parts = self._parts
        now = parts.lane.steady(parts.backlog.now_ticks)
        return parts.meter.usage(now) if parts.meter.active else []

    def waiting_for(self) -> Fields | None:
        """What keeps the most urgent job from leaving."""
        if not (self._settled and self.pending):
            return None
        reason, slot = self._wait()
        if reason == "release" and (job := next(filter(None, islice(self.by_release(), 64)), None)):
            reason = reason if job.progress.first_release is None else "held"
        fields: Fields = {"reason": reason}
        if slot is not None and slot < LAST_SLOT:
            fields["until_slot"] = slot
            if self.timebase.wall:
                fields["until"] = self.timebase.text(slot)
        return fields

    def slot_at(self, now_ns: int) -> int:
        """The first slot that has not run. An idle wall lane is not woken to move its clock."""
        now = self._schedule.now
        return max(now, self.timebase.up(now_ns)) if self.timebase.wall else now

    def by_deadline(self) -> Iterator[Job | None]:
        return self._schedule.by_deadline() if self._settled else iter(())

    def by_release(self) -> Iterator[Job | None]:
        return self._schedule.by_release() if self._settled else iter(())

    def status(self, node: str) -> Fields:
        parts, schedule = self._parts, self._schedule
        settings, timebase, counts = parts.lane.settings, self.timebase, self.counts
        now, witness, deadline = self.slot_at(parts.lane.engine.now_ns), None, None
        if self._settled:
            witness, deadline = schedule.overfull_window(), schedule.next_deadline()
        return {
            "node": node,
            "clock": settings.clock,
            "now": now,
            "slot_ns": timebase.slot_ticks if timebase.wall else None,
            "machines": schedule.calendar.machines,
            "on_miss": settings.on_miss,
            "overload": settings.overload,
            "paused": self.paused,
            "pending": self.pending,
            "awaiting_ack": self.awaiting_ack,
            "recurring": len(parts.recurring.running()),
            "unavoidable_misses": self.unavoidable_misses,
            "witness": witness and parts.backlog.describe(witness),
            "slack": None if deadline is None else max(0, deadline - now),
            "counts": {name: counts.get(name, 0) for name in _COUNTS},
            "limits": self.limits,
            "waiting_for": self.waiting_for(),
        }

    def _wait(self) -> tuple[str, int | None]:
        parts, schedule, up = self._parts, self._schedule, self.timebase.up
        controls, now = parts.capacity.controls, self.slot_at(parts.lane.engine.now_ns)
        if self.paused:
            return "paused", None if controls.paused else up(controls.until or 0)
        if up(controls.held_until or 0) > now:
            return "held", up(controls.held_until or 0)
        if parts.workers.room == 0:
            return "max_unacked", None
        if parts.backlog.limited is not None:
            return parts.backlog.limited.waiting_for() or ("slot", now)
        if schedule.next_deadline() is None and (event := schedule.next_event() or 0) > now:
            return "release", event
        opens = schedule.calendar.next_open(now)
        return "blackout" if opens > now else "slot", opens
