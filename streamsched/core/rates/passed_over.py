"""The jobs that the limits keep past their deadlines, and that therefore hold up no other job.

When some of a limit is given back they may fit after all. They are then looked at again, a few at
a time and the most urgent first, so that an answer costs the same however many there are.
"""

from collections.abc import Iterator
from typing import Any, Generic

from sortedcontainers import SortedList

from streamsched.core.gradual import empty_gradually
from streamsched.core.queue import E
from streamsched.core.rates.deadline_index import Row
from streamsched.core.rates.groups import turn


class PassedOver(Generic[E]):
    def __init__(self) -> None:
        self._jobs: dict[E, Row] = {}
        self._rows: SortedList[Any] = SortedList()
        self._in_doubt_after: tuple[Any, ...] | None = None

    def __contains__(self, entry: E) -> bool:
        return entry in self._jobs

    @property
    def in_doubt(self) -> bool:
        return self._in_doubt_after is not None

    def add(self, entry: E) -> None:
        self._jobs[entry] = row = turn(entry)
        self._rows.add(row)

    def remove(self, entry: E) -> None:
        self._rows.remove(self._jobs.pop(entry))

    def doubt_all(self) -> None:
        self._in_doubt_after = () if self._jobs else None

    def next_in_doubt(self, most: int) -> list[E]:
        start = self._rows.bisect_right(self._in_doubt_after)
        rows = self._rows[start : start + most]
        self._in_doubt_after = rows[-1] if start + most < len(self._rows) else None
        return [row[2] for row in rows]

    def dismantle(self) -> Iterator[None]:
        return empty_gradually(self._jobs, self._rows)
