"""The state of one group, and a job's turn: the key by which jobs that may go are ordered."""

from bisect import bisect_left
from typing import Any

from sortedcontainers import SortedList

from streamsched.core.gates import NEVER
from streamsched.core.limits import GroupRule
from streamsched.core.queue import Entry
from streamsched.core.rates.deadline_index import DeadlineIndex, Row
from streamsched.core.windows import Windows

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
        "held_until",
        "line",
        "name",
        "offer",
        "retried",
        "rule",
        "size",
        "timer",
        "unanswered",
        "windows",
    )

    def __init__(self, name: str, rule: GroupRule) -> None:
        self.name = name
        self.rule = rule
        self.windows = Windows.of(rule.limits)
        self.held_until = -NEVER
        self.free_at = -NEVER  # when both its hold and its limits let it send
        self.size = 0
        self.due = DeadlineIndex()
        # The group's released jobs by turn. An ordered group has all its jobs here, by place.
        self.line: list[tuple[Any, ...]] = []
        self.aims: list[Row] = []
        # The one job that the group puts forward to the lane, and the one with the earliest aim.
        self.offer: Row | None = None
        self.aimed_offer: Row | None = None
        # The list of held or idle groups that this one is in, and its row there.
        self.timer: tuple[SortedList[tuple[int, str]], tuple[int, str]] | None = None
        self.unanswered: dict[Entry, None] = {}  # kept only where their number is limited
        self.retried: Entry | None = None
        # How many of the group's jobs are proved to miss under the group's own limits.
        self.doomed = 0

    def copy_without_jobs(self) -> "Group":
        copy = Group(self.name, self.rule)
        copy.windows = self.windows.copy()
        copy.held_until, copy.free_at = self.held_until, self.free_at
        return copy
