"""A lane as its status, the dashboard and the metrics see it. Looking changes nothing."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice

from streamsched.core.calendar import Calendar
from streamsched.core.gates import NEVER
from streamsched.core.interface import Wait
from streamsched.engine.gates.pause import OperatorPause
from streamsched.engine.gates.unacked import UnackedJobs
from streamsched.engine.jobs.recent_alarms import LikeAlarms
from streamsched.engine.jobs.writer import RecentDispatch
from streamsched.engine.lanes.job_view import JobView
from streamsched.engine.lanes.pool_view import pool_status
from streamsched.engine.parts import Parts
from streamsched.engine.state.job import LiveJob
from streamsched.engine.state.steps import Fields
from streamsched.protocol.messages import Counts
from streamsched.protocol.timebase import LAST_SLOT, Timebase
from streamsched.settings.lanes import LaneSettings

_JOBS_LOOKED_AT = 64
_COUNTS = tuple(Counts.model_fields)


class LaneView:
    def __init__(self, parts: Parts, *, settled: bool) -> None:
        self.name = parts.lane.name
        self._parts = parts
        self._schedule = parts.backlog.schedule
        # In the middle of a long piece of work, the order of the queue means nothing.
        self._settled = settled

    @property
    def settings(self) -> LaneSettings:
        return self._parts.lane.settings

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
        return self._parts.gates.get(UnackedJobs).count

    @property
    def unavoidable_misses(self) -> int:
        return self._parts.backlog.proven_misses

    @property
    def paused_indefinitely(self) -> bool:
        return self._parts.gates.get(OperatorPause).indefinite

    @property
    def paused(self) -> bool:
        return self._parts.gates.get(OperatorPause).is_on(self._parts.backlog.now_ticks)

    @property
    def recent_dispatches(self) -> Sequence[RecentDispatch]:
        return self._parts.writer.recent_dispatches

    @property
    def recent_misses(self) -> Sequence[Fields]:
        return self._parts.writer.recent_misses

    @property
    def recent_alarms(self) -> Iterable[LikeAlarms]:
        return self._parts.writer.recent_alarms

    @property
    def jobs(self) -> JobView:
        return JobView(self._parts)

    @property
    def limits(self) -> list[Fields]:
        return self._parts.gates.meter.usage(self._parts.backlog.now_ticks)

    @property
    def kept(self) -> int:
        return len(self._parts.endings.kept)

    @property
    def lacks_workers(self) -> bool:
        """Whether this is a pool in which jobs wait, and no worker has any capacity."""
        parts = self._parts
        return parts.lane.settings.pool and not parts.gates.pool.capacity and self.pending > 0

    @property
    def intake(self) -> Fields | None:
        parts = self._parts
        if not parts.lane.settings.intake:
            return None
        return parts.writer.plain_troubles.status() | {"offline": len(parts.backlog.offline.topics)}

    @property
    def stalled(self) -> bool:
        return self.name in self._parts.lane.engine.stalled

    def pool(self) -> Fields | None:
        if not self._parts.lane.settings.pool:
            return None
        return pool_status(self._parts, with_estimate=self._settled)

    def waiting_for(self, job: LiveJob | None = None) -> Fields | None:
        """What keeps a pending job from leaving. By default it is the most urgent one."""
        if not (self._settled and self.pending):
            return None
        reason, slot = self._wait(job)
        fields: Fields = {"reason": reason}
        if slot is not None and slot < LAST_SLOT:
            fields |= {"until_slot": slot, **self.timebase.texts(until=slot)}
        return fields

    def slot_at(self, now_ns: int) -> int:
        """The first slot that has not run. An idle wall lane is not woken to move its clock."""
        now = self._schedule.now
        return max(now, self.timebase.up(now_ns)) if self.timebase.wall else now

    def by_deadline(self) -> Iterator[LiveJob | None]:
        return self._schedule.by_deadline() if self._settled else iter(())

    def by_release(self) -> Iterator[LiveJob | None]:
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
            "prefer": settings.prefer,
            "count_from": settings.count_from,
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
            "kept": self.kept,
            "pool": self.pool(),
            "intake": self.intake,
        }

    def _wait(self, job: LiveJob | None) -> Wait:
        gates, now = self._parts.gates, self.slot_at(self._parts.lane.engine.now_ns)
        is_unreleased = job is not None and job.release > now
        if not is_unreleased and (shut := gates.shut(self._parts.backlog.now_ticks)):
            until = self.timebase.up(shut.until) if shut.until < NEVER else None
            return Wait(shut.gate.name, until)
        wait = self._schedule.waiting_for(now, job) or Wait("slot", now)
        if wait.reason == "release":
            # The schedule cannot tell a job's own release from one that a gate has put off.
            job = job or next(filter(None, islice(self.by_release(), _JOBS_LOOKED_AT)), None)
            if job and job.progress.first_release is not None and (shut := gates.holding(job)):
                return Wait(shut.gate.name, wait.until)
        return wait
