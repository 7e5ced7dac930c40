"""A bound on how long the dispatch rule can make a job wait.

A limit of N in W holds back a job of cost c only while its window holds over N - c. The windows of
slots that lie W apart share nothing, so U units hold it back for at most W * (U // (N - c + 1))
slots. The sum over the limits bounds its wait, and one bound serves a whole range of jobs.
"""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

from streamsched.core.gates import NEVER
from streamsched.core.limits import Rates
from streamsched.core.queue import Entry
from streamsched.core.rates.capacity import open_slots
from streamsched.core.rates.queue import RateQueue

_RANGES_TRIED = 48
# With so few jobs, rehearsing them all is quicker than finding those that need it.
_FEW = 16


@dataclass(frozen=True, slots=True)
class Extremes:
    """Bounds that hold for every job that was queued since the lane was last empty.

    In an ordered group, an urgent job lends its deadline to the jobs ahead of it.
    """

    longest: int = 0  # the most slots between a job's release and its deadline
    lent: int = 0  # the most by which a lent deadline is earlier than the borrower's own
    lent_until: int = -NEVER  # the latest deadline of any borrower


class WaitBound:
    """With `spans_marked`, an unreleased job's mark is the number of open slots in its window."""

    def __init__(self, queue: RateQueue[Any], margin: int, *, spans_marked: bool) -> None:
        self._queue = queue
        self._margin = margin
        self._spans_marked = spans_marked
        self._job_windows = queue.windows.of_jobs()
        self._cost_windows = {name: queue.windows.of_cost(name) for name in queue.rates.cost_names}
        self._group_wait = lru_cache(maxsize=64)(partial(_longest_group_wait, queue.rates))
        self.widest = queue.rates.widest

    def unsure(self, now: int, first: int, last: int, extremes: Extremes) -> int | None:
        """A deadline after which every job in these ranks is sure to go. None if all are."""
        ranges, due = [(first, last)] if first < last else [], self._queue.due
        for _ in range(_RANGES_TRIED):
            if not ranges:
                return None
            first, last = ranges.pop()
            if not self._clears(now, first, last, extremes):
                if last - first == 1 or due.size <= _FEW:
                    return due.row(last - 1)[0]
                middle = (first + last) // 2
                ranges += [(first, middle), (middle, last)]
        return due.row(ranges[-1][1] - 1)[0] if ranges else None

    def _clears(self, now: int, first: int, last: int, extremes: Extremes) -> bool:
        queue, due = self._queue, self._queue.due
        soonest, _, entry = due.row(first)
        if last - first == 1:
            since, returns, wait = self._own_wait(entry, now)
            span = open_slots(queue.calendar, since, soonest)
        else:
            since = max(now, soonest - extremes.longest)
            returns, wait = self._longest_own_wait(last)
            span = open_slots(queue.calendar, now, soonest)
            if queue.waiting:
                span = min(span, due.least_mark(first, last) if self._spans_marked else 0)
        # Jobs due a whole window before `since` have gone, and count against no limit by then.
        gone = min(first, due.count(since - self.widest))
        return wait + self._lane_wait(gone, last, since, returns, extremes) + self._margin < span

    def _lane_wait(self, gone: int, last: int, since: int, returns: int, extremes: Extremes) -> int:
        """The longest that the lane's limits can hold back a job that ranks before `last`.

        `returns` is how often the job can become eligible, by its release or through its group.
        """
        queue, due = self._queue, self._queue.due
        latest, urgent = due.row(last - 1)[0], last
        borrows = queue.ordered and queue.largest_group > 0
        if borrows:
            urgent = due.count(max(latest, min(latest + extremes.lent, extremes.lent_until)))
        anyone = due.count(latest + extremes.longest) if returns else urgent
        # For each measure: its windows, the amount that is more urgent, the amount that could go
        # meanwhile, the amount that is late, and the largest amount of any one job.
        loads = [(self._job_windows, urgent - gone, anyone - gone, len(queue.late.jobs), 1)]
        for name, windows in self._cost_windows.items():
            index, ranks = due.of_cost(name), [gone, urgent, anyone]
            if name is not None:
                ranks = [index.rank(due.row(r)) if r < due.size else index.size for r in ranks]
            passed, ahead, around = map(index.cost_before, ranks)
            costliest = index.costliest(ranks[1]) if ranks[1] else 0
            if borrows:
                costliest = max(costliest, queue.late.costliest[name])
            # The job's own amount is taken to be at least 1 below, but a named cost may be 0.
            passed -= name is not None
            loads.append(
                (windows, ahead - passed, around - passed, queue.late.cost[name], costliest)
            )
        wait = (urgent - gone - 1 + borrows * len(queue.late.jobs)) // queue.calendar.machines
        for windows, ahead, around, late, costliest in loads:
            ahead += late * borrows - 1
            around += late * (borrows or returns > 0) - 1
            for window in windows:
                if (full := window.limit.amount - costliest + 1) < 1:
                    return NEVER
                # While a job cannot go, less urgent ones may fill a window that it then waits out.
                count = min(max(returns, 1) + ahead // full, (around + window.used(since)) // full)
                wait += window.limit.window * count
        return wait

    def _own_wait(self, entry: Entry, now: int) -> tuple[int, int, int]:
        """When a job may first go, how often it becomes eligible, and how long its group waits."""
        queue = self._queue
        since = max(now, entry.release)
        if (group := queue.group_of(entry)) is None:
            return since, int(since > now), 0
        since = max(since, group.held_until)
        ahead, wait = group.due.rank((entry.deadline, entry.order)), 0
        if queue.ordered:
            head = queue.head(group)
            since = max(since, head.deadline if queue.is_ruled_out(head) else head.release)
            ahead = group.size - 1
            wait = group.size if queue.one_at_a_time else 0
        if queue.rates.caps_groups:
            wait += ahead // group.rule.max_unacked
        for window in group.windows:
            limit = window.limit
            used = limit.amount if since > now else min(window.used(now), limit.amount)
            wait += limit.window * ((ahead + used) // limit.amount)
        return since, ahead + 1 if wait else int(since > now), wait

    def _longest_own_wait(self, last: int) -> tuple[int, int]:
        """The last two results of `_own_wait`, as bounds for any job before rank `last`."""
        queue = self._queue
        held = max(0, queue.held_until - queue.now)
        capped = queue.one_at_a_time or queue.rates.caps_groups
        if not (queue.largest_group and (queue.rates.group or capped)):
            return int(bool(queue.waiting or held)), held
        size = queue.largest_group if queue.ordered else min(queue.largest_group, last)
        return size, held + self._group_wait(size) + (size if capped else 0)


def _longest_group_wait(rates: Rates, jobs: int) -> int:
    """How long any group's own limits can take to let so many jobs go."""
    return max(
        sum(limit.window * -(-jobs // limit.amount) for limit in rule.limits)
        for rule in rates.group_rules
    )
