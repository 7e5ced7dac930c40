"""Plays the dispatch rule over a whole backlog, to see whether every job is on time.

A rehearsal copies the queue and can follow anything, but only for a few hundred jobs. This handles
only backlogs in which no job misses, and is therefore light enough for thousands. Most arrivals
come last in turn, so the forecast is kept, and only its end is played again.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable
from heapq import heappop, heappush
from operator import itemgetter
from typing import Any

from streamsched.core.gates import LEAST_LOAD, NEVER
from streamsched.core.queue import Entry
from streamsched.core.rates.capacity import before_margin
from streamsched.core.rates.queue import RateQueue
from streamsched.core.windows import Windows

# Playing this many jobs takes about as long as the largest rehearsal.
_MOST_PLAYED = 2500

# The jobs of one group, or one job that has none, with the next to go at the end. Each has the
# deadline and the order by which it takes its turn.
_Line = list[tuple[int, int, Entry]]


class Forecast:
    """It holds only while the queue changes by nothing but the arrivals that it is told of."""

    def __init__(self, queue: RateQueue[Any], margin: int) -> None:
        self._queue = queue
        self._margin = margin
        self._windows = queue.windows.copy()
        self._group_windows: dict[str, Windows] = {}
        self._sent: list[tuple[int, Entry]] = []  # each job after its slot, in the order of leaving
        self._slots_of: defaultdict[str, list[int]] = defaultdict(list)  # for each group
        # The stretches in which no job is eligible, each as its first slot and the one after it.
        self._gaps: list[tuple[int, int]] = []
        self._latest_deadline = -NEVER
        self._revision = queue.revision

    @classmethod
    def of(cls, queue: RateQueue[Any], margin: int, without: Entry) -> "Forecast | None":
        """None if some job would not be on time, or the backlog is of a kind that this leaves."""
        if (
            queue.due.size > _MOST_PLAYED
            or queue.late.jobs
            or queue.ruled_out.size
            or queue.waiting
        ):
            return None
        forecast = cls(queue, margin)
        jobs = [row[2] for row in queue.due.rows() if row[2] is not without]
        if any(map(queue.is_retried, jobs)) or not forecast._play(jobs, queue.now):
            return None
        forecast._latest_deadline = jobs[-1].deadline if jobs else -NEVER
        return forecast

    @property
    def is_current(self) -> bool:
        """Whether it has all the queue's jobs but one, which is the arrival, and none has gone."""
        queue = self._queue
        unchanged = self._revision == queue.revision and len(self._sent) == len(queue) - 1
        return unchanged and not (self._sent and self._sent[0][0] < queue.now)

    def takes(self, entry: Entry, *, keep: bool) -> bool | None:
        """Whether all are on time with this arrival too. None if that would take too long."""
        queue = self._queue
        if entry.release > queue.now or queue.is_retried(entry):
            return None
        start = self._first_affected(entry)
        first = bisect_left(self._sent, start, key=itemgetter(0))
        if len(self._sent) - first > _MOST_PLAYED:
            return None
        gaps = self._gaps.copy() if start <= queue.now else self._gaps[-_MOST_PLAYED - 1 :]
        earlier_gaps, undone = len(self._gaps) - len(gaps), self._undo(first, start)
        fits = self._play([*(job for _, job in undone), entry], start)
        if fits and keep:
            self._latest_deadline = max(self._latest_deadline, entry.deadline)
        else:
            self._undo(first, start)
            for slot, job in undone:
                self._send(job, slot)
            self._gaps[earlier_gaps:] = gaps
        return fits

    def _first_affected(self, entry: Entry) -> int:
        """A job that is last in turn changes nothing until it is the only one that may go."""
        queue, group = self._queue, self._queue.group_of(entry)
        goes_last = group is None or not queue.ordered or group.line[-1][1] is entry
        if entry.deadline < self._latest_deadline or not goes_last:
            return queue.now
        slots = self._slots_of.get(group.name) if group else None
        eligible = slots[-1] if slots else queue.now
        gap = bisect_left(self._gaps, eligible + 1, key=itemgetter(1))
        end = (
            self._gaps[gap][0] if gap < len(self._gaps) else self._sent[-1][0] if self._sent else 0
        )
        return max(queue.now, eligible, end)

    def _undo(self, first: int, start: int) -> list[tuple[int, Entry]]:
        undone = self._sent[first:]
        del self._sent[first:]
        for slot, job in reversed(undone):
            self._windows.settle(job, slot, None)
            if group := self._queue.group_of(job):
                self._group_windows[group.name].settle(job, slot, None)
                self._slots_of[group.name].pop()
        while self._gaps and self._gaps[-1][0] >= start:
            self._gaps.pop()
        if self._gaps and self._gaps[-1][1] > start:
            self._gaps[-1] = self._gaps[-1][0], start
        return undone

    def _play(self, jobs: list[Entry], now: int) -> bool:
        calendar, used = self._queue.calendar, 0
        held: list[tuple[int, int, _Line]] = []
        eligible: list[tuple[int, int, _Line]] = []
        for line in self._lines(jobs):
            heappush(held, (self._line_free(line[-1][2], now), line[-1][1], line))
        while held or eligible:
            while held and held[0][0] <= now:
                line = heappop(held)[2]
                heappush(eligible, (line[-1][0], line[-1][1], line))
            next_free = held[0][0] if held else NEVER
            if not eligible:
                self._gaps.append((now, next_free))
                now, used = next_free, 0
                continue
            job = (line := eligible[0][2])[-1][2]
            slot = calendar.next_open(self._windows.free_at(job, now + (used >= calendar.machines)))
            if slot >= before_margin(calendar, job.deadline, self._margin):
                return False
            if slot > now:
                now, used = min(slot, next_free), 0
                continue
            heappop(eligible)
            line.pop()
            self._send(job, now)
            used += 1
            if line:
                heappush(held, (self._line_free(job, now), line[-1][1], line))
        return True

    def _lines(self, jobs: list[Entry]) -> Iterable[_Line]:
        queue = self._queue
        groups: defaultdict[str, list[Entry]] = defaultdict(list)
        for job in jobs:
            if group := queue.group_of(job):
                groups[group.name].append(job)
                if group.name not in self._group_windows:
                    self._group_windows[group.name] = group.windows.copy()
            else:
                yield [(job.deadline, job.order, job)]
        for members in groups.values():
            if queue.ordered:
                members.sort(key=lambda job: job.place_in_group, reverse=True)
            else:
                members.sort(key=lambda job: (job.deadline, job.order), reverse=True)
            # Each job borrows the earliest deadline of those behind it.
            line, lent = [], NEVER
            for job in members:
                line.append((lent := min(lent, job.deadline), job.order, job))
            yield line

    def _line_free(self, job: Entry, now: int) -> int:
        """When the group of this job may next send. Answers are taken to come within a slot."""
        if (group := self._queue.group_of(job)) is None:
            return now
        if self._queue.one_at_a_time and (slots := self._slots_of.get(group.name)):
            now = max(now, slots[-1] + 1)
        return self._group_windows[group.name].free_at(LEAST_LOAD, max(now, group.held_until))

    def _send(self, job: Entry, slot: int) -> None:
        self._sent.append((slot, job))
        self._windows.count(job, slot)
        if group := self._queue.group_of(job):
            self._group_windows[group.name].count(job, slot)
            self._slots_of[group.name].append(slot)
