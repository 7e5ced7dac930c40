"""Runs the dispatch rule on a copy of the most urgent jobs, to see which of them it keeps."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice, takewhile
from typing import Any

from streamsched.core.gates import NEVER, NamedCosts
from streamsched.core.queue import Entry
from streamsched.core.rates.capacity import open_slots
from streamsched.core.rates.deadline_index import Row
from streamsched.core.rates.queue import RateQueue

_FEWEST_COPIED = 64
_MOST_COPIED = 320


class StandIn(Entry):
    """A copy of a job, which can be queued while the job itself is."""

    __slots__ = ("original", "place")

    def __init__(self, original: Entry) -> None:
        super().__init__(original.release, original.deadline, original.priority, original.order)
        self.late = original.late
        self.original = original
        self.place = original.place_in_group

    @classmethod
    def newest(cls, original: Entry, deadline: int) -> "StandIn":
        twin = cls(original)
        twin.deadline, twin.order, twin.place = deadline, NEVER, (twin.place[0], NEVER)
        return twin

    @property
    def cost(self) -> int:
        return self.original.cost

    @property
    def named_costs(self) -> NamedCosts | None:
        return self.original.named_costs

    @property
    def group(self) -> str | None:
        return self.original.group

    @property
    def place_in_group(self) -> tuple[int, int]:
        return self.place


class _Cheapest(Entry):
    __slots__ = ()

    @property
    def named_costs(self) -> NamedCosts:
        return {}


@dataclass(slots=True)
class Rehearsal:
    """The jobs that miss, and those that miss or leave within the margin.

    No job from `edge` on, if released at `edge_release` or later, could have changed that.
    """

    missed: set[Entry]
    close: set[Entry]
    edge: Row | None
    edge_release: int

    def no_worse_than(self, other: "Rehearsal") -> bool:
        return self.missed <= other.missed and self.close <= other.close


def rehearse(
    queue: RateQueue[Any], now: int, horizon: int, margin: int, longest: int
) -> Rehearsal | None:
    """What becomes of the jobs due by `horizon`, or None if that depends on too many others.

    No job's window is longer than `longest`. Answers from workers are taken to be immediate.
    """
    watched = queue.due.count(horizon)
    for size in (_FEWEST_COPIED, _MOST_COPIED):
        if watched <= size and (outcome := _rehearse(queue, size, now, horizon, margin, longest)):
            return outcome
    return None


def _rehearse(
    queue: RateQueue[Any], size: int, now: int, horizon: int, margin: int, longest: int
) -> Rehearsal | None:
    jobs: dict[Entry, None] = {}
    for entry in _concerned(queue, size):
        jobs[entry] = None
        if len(jobs) > _MOST_COPIED + _FEWEST_COPIED:
            return None
    copy = _copy(queue, now, jobs)
    outcome, others = Rehearsal(set(), set(), None, now), None
    if size < queue.due.size:
        # One cheap job stands for all the rest. If it ever gets a turn, so might any of them.
        outcome.edge = deadline, order, _ = queue.due.row(size)
        outcome.edge_release = max(now, deadline - longest)
        others = StandIn(
            _Cheapest(outcome.edge_release, deadline, 0, -NEVER if copy.ordered else order)
        )
        copy.add(others)
    calendar = queue.calendar
    while (row := copy.first_deadline()) and row[0] <= horizon:
        if row[0] <= copy.now:
            retried = copy.is_retried(row[2])
            copy.remove(row[2])
            copy.requeue_if_late(row[2], retried=retried)
            outcome.missed.add(row[2].original)
            continue
        while copy.release_some():
            pass
        going = list(_run(copy))
        if others in going and copy.due.count(horizon):
            return None
        for entry in going:
            copy.finish(entry)
            near = entry.deadline <= horizon and not entry.late
            if margin and near and open_slots(calendar, copy.now, entry.deadline) <= margin:
                outcome.close.add(entry.original)
        copy.now += 1
        start = copy.next_start()
        copy.now = max(copy.now, row[0] if start is None else min(start, row[0]))
    outcome.close |= outcome.missed
    return outcome


def _run(copy: RateQueue[StandIn]) -> Iterator[StandIn]:
    for entry in islice(filter(None, copy.turns()), copy.calendar.machines):
        copy.dispatch(entry)
        yield entry


def _concerned(queue: RateQueue[Any], size: int) -> Iterator[Entry]:
    """The first jobs by deadline, and the other jobs that can delay them."""
    rows = list(islice(queue.due.rows(), size))
    yield from (row[2] for row in rows)
    yield from islice(queue.late.jobs, _FEWEST_COPIED)
    if not queue.ordered:
        return
    last: dict[str, tuple[int, int]] = {}
    for _, _, entry in chain(rows, islice(queue.ruled_out.rows(), _FEWEST_COPIED)):
        if (name := entry.group) is not None:
            last[name] = max(entry.place_in_group, last.get(name, entry.place_in_group))
    for name, place in last.items():
        group = queue.groups[name]
        yield queue.head(group)
        ahead = takewhile(lambda row: row[0] <= place, group.line)  # noqa: B023
        yield from (row[1] for row in ahead)


def _copy(queue: RateQueue[Any], now: int, jobs: dict[Entry, None]) -> RateQueue[StandIn]:
    rules = replace(queue.rules, count_from_answer=False, prefer=(), offline=None)
    copy: RateQueue[StandIn] = RateQueue(queue.calendar, queue.rates, now, rules)
    copy.windows = queue.windows.copy()
    for entry in jobs:
        if (group := queue.group_of(entry)) and group.name not in copy.groups:
            copy.groups[group.name] = group.copy_without_jobs()
        copy.add(StandIn(entry), retried=queue.is_retried(entry))
    return copy
