"""A bounded copy of the front of a lane's queue, and the slots that the real core would give it."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from itertools import islice

from streamsched.core.calendar import Calendar
from streamsched.core.queue import Entry
from streamsched.core.scheduler import Scheduler
from streamsched.engine.lanes.view import LaneView
from streamsched.engine.state.job import LiveJob
from streamsched.protocol.timebase import LAST_SLOT

RELEASED_JOBS = 64
WAITING_JOBS = 48


class Copy(Entry):
    __slots__ = ("id", "options")

    def __init__(self, job: LiveJob) -> None:
        super().__init__(job.release, job.deadline, job.priority, job.order)
        self.id, self.options = job.id, job.options


class Sample:
    """Taken in one go, since the queue changes between pieces of work."""

    def __init__(self, lane: LaneView, now: int) -> None:
        self.calendar, self.now = lane.calendar, now
        released, more_released = _front(lane.by_deadline(), RELEASED_JOBS)
        waiting, more_waiting = _front(lane.by_release(), WAITING_JOBS)
        self.jobs = released + waiting
        self.truncated = more_released or more_waiting
        # The plan is the true one only until a job that was left out could have its turn.
        self._last = released[-1] if more_released and released else None
        self._horizon = LAST_SLOT + 1
        if more_waiting:
            self._horizon = min(waiting[-1].release, waiting[-1].deadline) if waiting else now
        if more_released and not released:
            self._horizon = now

    def play(self) -> Iterator[tuple[Copy, int, int | None] | None]:
        """Each job with its slot and machine (none for a miss); None marks a chance to rest."""
        scheduler: Scheduler[Copy] = Scheduler(self.calendar, now=self.now, foresee=False)
        for job in self.jobs:
            scheduler.place(job)
            yield None
        for event in scheduler.advance(self._horizon):
            yield event
            if event[0] is self._last:
                return


def next_closure(calendar: Calendar, since: int, until: int) -> tuple[int, int] | None:
    """The first stretch of closed slots that touches `since <= t < until`, cut off at `since`."""
    base = calendar.position(since)

    def falls_short(slots: int) -> bool:
        return calendar.position(since + slots + 1) - base < (slots + 1) * calendar.machines

    span = min(until - since, LAST_SLOT)
    if span <= 0 or not falls_short(span - 1):
        return None
    start = since + bisect_left(range(span), True, key=falls_short)
    return start, calendar.next_open(start)


def _front(jobs: Iterable[LiveJob | None], limit: int) -> tuple[list[Copy], bool]:
    front = list(islice(jobs, limit + 1))
    copies = [Copy(job) for job in front[:limit] if job is not None and not job.late]
    return copies, len(front) > limit
