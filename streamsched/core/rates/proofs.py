"""Finds ranges of slots whose jobs ask more than the limits let through, which proves misses."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

from streamsched.core.gates import NEVER, Load, cost_in
from streamsched.core.limits import Limit
from streamsched.core.model import RateWitness
from streamsched.core.queue import Entry
from streamsched.core.rates.capacity import Capacity, before_margin, earliest_slots
from streamsched.core.rates.deadline_index import DeadlineIndex
from streamsched.core.rates.groups import Group
from streamsched.core.rates.queue import RateQueue
from streamsched.core.windows import LimitWindow

# Jobs in a window that starts in the future are counted one by one, up to this many.
_COUNTED_AHEAD = 256
# Up to this many pending jobs, the exact room is found by playing the limits forward.
_COUNTED_OUT = 128


@dataclass(slots=True)
class Proof:
    """At least `misses` of the demand's jobs that must leave in `start <= t < end` cannot."""

    demand: "Demand"
    start: int
    end: int
    misses: int
    group: Group | None = (
        None  # set if all those jobs are in one group, whatever the demand's scope
    )


class Demand:
    """The pending jobs of one scope, in one measure, compared with what their limits let through.

    Wherever the demand by some deadline is above the room until then, some of the jobs must miss.
    """

    __slots__ = ("_capacity", "_queue", "by_cost", "cost_name", "due", "group", "windows")

    def __init__(
        self,
        queue: RateQueue[Any],
        capacity: Capacity,
        windows: list[LimitWindow],
        group: Group | None = None,
    ) -> None:
        self._queue = queue
        self._capacity = capacity
        self.windows = windows
        self.by_cost = windows[0].limit.measure == "cost"
        self.cost_name = windows[0].limit.cost_name
        self.group = group
        self.due: DeadlineIndex = group.due if group else queue.due.of_cost(self.cost_name)

    @classmethod
    def of_costs(cls, queue: RateQueue[Any]) -> "list[Demand]":
        """One for each cost that the lane limits."""
        measured = map(queue.windows.of_cost, queue.rates.cost_names)
        return [cls(queue, Capacity(queue.calendar, [w.limit for w in ws]), ws) for ws in measured]

    def amount(self, job: Load) -> int:
        return cost_in(job, self.cost_name) if self.by_cost else 1

    def room(self, start: int, end: int, margin: int = 0) -> int:
        if margin:
            end = before_margin(self._queue.calendar, end, margin)
        return self._capacity.between(
            self.windows, start, end, start >= self._queue.own_history_from
        )

    def at(self, end: int, margin: int = 0) -> Proof:
        """Measure the window from now to `end`. The result may have no misses."""
        return Proof(self, self._queue.now, end, self._measure(end, 0, margin)[0])

    def scan(
        self,
        rank: int,
        allowed: int,
        steps: int,
        margin: int = 0,
        *,
        first: bool = False,
        until: int = NEVER,
    ) -> tuple[Proof | None, int | None]:
        """Find the worst window, or the `first`, with more misses than `allowed`.

        Windows start now, and end at the deadlines of the jobs from `rank` on. The second result
        is the deadline to go on from if the steps ran out. What fits by one deadline fits by every
        later one, so each step skips as many jobs as there was room to spare.
        """
        due, found = self.due, None
        rank = max(rank, allowed)
        while rank < due.size and (end := due.row(rank)[0]) < until:
            if (steps := steps - 1) < 0:
                return found, end
            misses, rank = self._measure(end, allowed, margin)
            if misses > allowed:
                found, allowed = Proof(self, self._queue.now, end, misses), misses
                if first:
                    break
        return found, None

    def holds_all(self, end: int, margin: int) -> bool:
        """Whether every job would fit by `end`. If so, no longer window can be overfull."""
        return self._load <= self.room(self._queue.now, end, margin)

    def paced_within(self, slots: int) -> bool:
        """Whether every job would fit in so many open slots at each limit's average rate."""
        load = self._load
        return all(load * each.limit.window <= slots * each.limit.amount for each in self.windows)

    def stays_under(self, misses: int, until: int, steps: int, margin: int) -> bool:
        """Whether each window that ends before `until` is sure to lose fewer jobs than `misses`."""
        proof, rest = self.scan(0, misses - 1, steps, margin, first=True, until=until)
        return proof is None and rest is None

    def ahead(self, entry: Entry, margin: int = 0) -> Proof | None:
        """The window of a job that is not yet released, if there are few enough jobs to count."""
        start, end = entry.release, entry.deadline
        first, last = self.due.count(start), self.due.count(end)
        if last - first > _COUNTED_AHEAD:
            return None
        room = self.room(start, end, margin)
        if not self.by_cost and last - first <= room:
            return None
        rows = islice(self.due.rows(first), last - first)
        costs = [self.amount(row[2]) for row in rows if row[2].release >= start]
        excess = sum(costs) - room
        return Proof(self, start, end, -(-excess // max(costs))) if excess > 0 and costs else None

    def weakest(self, proof: Proof) -> Any:
        """The least mark among a window's jobs."""
        due, mark = self.due, self._queue.mark
        last = due.count(proof.end)
        if proof.start <= self._queue.now:
            return due.least_mark(0, last)
        assert mark is not None
        rows = islice(due.rows(first := due.count(proof.start)), last - first)
        return min(mark(row[2]) for row in rows if row[2].release >= proof.start)

    def end_for(self, proof: Proof, margin: int) -> int:
        """The first later end at which a window has room for one more of its jobs."""
        wanted = self.room(proof.start, proof.end, margin) + 1
        if self.by_cost:
            wanted = max(wanted, self._count(proof.start, proof.end)[1])
        span = 1
        while self.room(proof.start, proof.end + span, margin) < wanted:
            span *= 2
        ends = range(proof.end + span // 2 + 1, proof.end + span + 1)
        return ends[bisect_left(ends, wanted, key=lambda end: self.room(proof.start, end, margin))]

    def witness(
        self, start: int, end: int, margin: int = 0, inside: Load | None = None
    ) -> RateWitness:
        """`inside` is a job that is known to lie in the window."""
        calendar, end = self._queue.calendar, max(start, end)
        jobs, cost = self._count(start, end)
        jobs, cost = max(jobs, 1), max(cost, self.amount(inside) if inside else 1)
        until = before_margin(calendar, end, margin)
        room, _, name = min(
            (Capacity(calendar, [each.limit]).between([each], start, until), at, each.limit.name)
            for at, each in enumerate(self.windows)
        )
        if room >= (cost if self.by_cost else jobs):
            room = self.room(start, until)
            name = " and ".join(self._capacity.names(self.windows))
        group = self.group.name if self.group else None
        return RateWitness(start, end, jobs, room, name, cost if self.by_cost else None, group)

    @property
    def _load(self) -> int:
        return self.due.cost if self.by_cost else self.due.size

    def _measure(self, end: int, allowed: int, margin: int) -> tuple[int, int]:
        """The misses by `end`, and the first rank at which there could be more than so far."""
        due = self.due
        room, count = self.room(self._queue.now, end, margin), due.count(end)
        if not self.by_cost:
            return count - room, max(count, room + allowed)
        if room >= due.cost or not count:
            return 0, due.affordable(room)
        excess = due.cost_before(count) - room
        if excess <= 0 and not allowed:
            return 0, due.affordable(room)
        costliest = due.costliest(count)
        misses = -(-excess // costliest)
        return misses, due.affordable(room + max(misses, allowed) * costliest)

    def _count(self, start: int, end: int) -> tuple[int, int]:
        backlogs = [self.due] if self.group else [self._queue.due, self._queue.ruled_out]
        counts = [(each, each.count(end)) for each in backlogs]
        if start <= self._queue.now:
            costly = [each.of_cost(self.cost_name) for each in backlogs]
            return sum(n for _, n in counts), sum(c.cost_before(c.count(end)) for c in costly)
        # A job that is due by `start` lies in the window only if its own window is empty.
        parts = []
        for each, last in counts:
            first = each.count(start)
            since = max(0, first - _COUNTED_AHEAD)
            parts.append(islice(each.rows(since), min(last, first + _COUNTED_AHEAD) - since))
        costs = [self.amount(row[2]) for row in chain(*parts) if row[2].release >= start]
        return len(costs), sum(costs)


class JobDemand(Demand):
    """A lane's jobs by number. For a small backlog the room is exact, not only a bound."""

    __slots__ = ("_forecast", "_more", "_state", "loose")

    def __init__(self, queue: RateQueue[Any]) -> None:
        machines = queue.calendar.machines
        windows = [
            *queue.windows.of_jobs(),
            LimitWindow(Limit(machines, 1, f"machines {machines}")),
        ]
        super().__init__(queue, Capacity(queue.calendar, [each.limit for each in windows]), windows)
        # This is set whenever `room` gives a bound that may be above the true room.
        self.loose = False
        self._state: tuple[int, int] | None = None
        self._forecast: list[int] = []
        self._more: Iterator[int] = iter(())

    def room(self, start: int, end: int, margin: int = 0) -> int:
        bound, queue = super().room(start, end, margin), self._queue
        if not self._capacity.was_loose:
            return bound
        if len(queue) > _COUNTED_OUT:
            self.loose = True
            return bound
        if self._state != (start, queue.revision):
            self._state, self._forecast = (start, queue.revision), []
            self._more = earliest_slots(queue.calendar, self.windows, start)
        slots, end = self._forecast, before_margin(queue.calendar, end, margin)
        while not slots or slots[-1] < end:
            if len(slots) > len(queue):
                return bound  # there is room for them all, either way
            slots.append(next(self._more))
        return bisect_left(slots, end)
