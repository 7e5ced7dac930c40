"""The groups that workers have put on hold, and until when."""

from collections import OrderedDict
from collections.abc import Iterator

from streamsched.engine.lane.context import LaneContext
from streamsched.journal.tables import Row


class GroupHolds:
    def __init__(self, lane: LaneContext) -> None:
        self.until: OrderedDict[str, int] = OrderedDict()  # in ticks; some may have passed
        self._lane = lane

    def extend(self, group: str, until: int, now: int) -> bool:
        """Of two holds the later end stands. False if this one changes nothing."""
        for _ in range(min(2, len(self.until))):
            oldest, ends = self.until.popitem(last=False)
            self._set(oldest, ends if ends > now else None)
        full = group not in self.until and len(self.until) >= self._lane.engine.limits.max_pending
        if full or until <= self.until.get(group, now):
            return False
        self._set(group, until)
        return True

    def shift(self, ticks: int) -> None:
        for group, until in self.until.items():
            self._set(group, until + ticks)

    def lift(self) -> Iterator[None]:
        while self.until:
            self._set(next(iter(self.until)), None)
            yield

    def rows(self) -> Iterator[Row]:
        for group in list(self.until):
            yield self._lane.tables.holds, group, self.until.get(group)

    def _set(self, group: str, until: int | None) -> None:
        if until is None:
            self.until.pop(group, None)
        else:
            self.until[group] = until
        self._lane.engine.changes.tables[self._lane.tables.holds][group] = until
