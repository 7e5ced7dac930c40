"""A job's turn, and the state of one group."""

from bisect import bisect_left
from typing import Any

from sortedcontainers import SortedList

from streamsched.core.limits import NEVER, Window
from streamsched.core.queue import Entry
from streamsched.core.rates.backlog import Backlog, Row

# A late job's turn comes after every other, as if its deadline were this much later.
_LATE = NEVER


def turn(entry: Entry) -> Row:
    if entry.late:
        return entry.deadline + _LATE, entry.order, entry
    assert entry.node is not None
    return entry.node


def aimed_turn(entry: Entry) -> Row | None:
    aim = entry.aim
    if aim is None or aim >= entry.deadline or entry.late:
        return None
    return aim, entry.order, entry


def discard(rows: list[Any], row: Any) -> None:
    index = bisect_left(rows, row)
    if index < len(rows) and rows[index] == row:
        del rows[index]


class Group:
    __slots__ = (
        "aimed_offer",
        "aims",
        "doomed",
        "due",
        "free_at",
        "line",
        "name",
        "offer",
        "retried",
        "size",
        "timer",
        "unanswered",
        "windows",
    )

    def __init__(self, name: str, windows: list[Window]) -> None:
        self.name = name
        self.windows = windows
        self.free_at = -NEVER
        self.size = 0
        self.due = Backlog()
        # Its released jobs by turn or, if it is ordered, all its jobs by their place in it.
        self.line: list[tuple[Any, ...]] = []
        self.aims: list[Row] = []
        self.offer: Row | None = None
        self.aimed_offer: Row | None = None
        # Its row among the held groups, or among the idle ones.
        self.timer: tuple[SortedList[tuple[int, str]], tuple[int, str]] | None = None
        self.unanswered: tuple[Entry, ...] = ()
        self.retried: Entry | None = None
        # How many of its jobs its own limits are known to rule out.
        self.doomed = 0

    def copy_of_ledger(self) -> "Group":
        twin = Group(self.name, [window.copy() for window in self.windows])
        twin.free_at = self.free_at
        return twin

    def clear_at(self, now: int) -> int:
        """When nothing that it has sent counts any more."""
        for window in self.windows:
            now = window.next_free(now, window.limit.amount)
        return now
