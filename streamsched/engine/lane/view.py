"""A lane as its status, the dashboard and the metrics see it. Looking changes nothing."""

from collections.abc import Iterator, Mapping, Sequence

from streamsched.core.calendar import Calendar
from streamsched.engine.job import Job
from streamsched.engine.lane.context import Fields
from streamsched.engine.lane.parts import Parts
from streamsched.engine.lane.writer import RecentDispatch
from streamsched.protocol.messages import Counts
from streamsched.protocol.timebase import Timebase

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
        return len(self._schedule)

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
        }
