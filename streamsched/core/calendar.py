"""Numbers a lane's capacity, so that machines and blackouts need no case of their own.

Each open slot holds one *position* for each machine and a closed slot holds none. A job's window
of slots is then a plain range of positions.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable


class Calendar:
    def __init__(self, machines: int = 1, closed: Iterable[tuple[int, int]] = ()) -> None:
        if machines < 1:
            raise ValueError(f"machines must be at least 1, not {machines}")
        self.machines = machines
        self._starts: list[int] = []
        self._ends: list[int] = []
        for start, end in sorted(closed):
            if self._ends and start <= self._ends[-1]:
                self._ends[-1] = max(self._ends[-1], end)
            elif start < end:
                self._starts.append(start)
                self._ends.append(end)
        self.always_open = not self._starts
        self._closed_before = [0]
        self._open_before: list[int] = []
        for start, end in zip(self._starts, self._ends, strict=True):
            self._open_before.append(start - self._closed_before[-1])
            self._closed_before.append(self._closed_before[-1] + end - start)

    def closed_before(self, slot: int) -> "Calendar":
        """The same, with no capacity before `slot`."""
        return _OpensLater(self, slot)

    def position(self, slot: int) -> int:
        """How many positions lie before `slot`."""
        if self._starts and (passed := bisect_right(self._starts, slot)):
            slot = max(slot, self._ends[passed - 1]) - self._closed_before[passed]
        # Returning the same int object saves memory on every pending job.
        return slot if self.machines == 1 else slot * self.machines

    def slot_of(self, position: int) -> int:
        """The open slot that holds `position`."""
        opened = position // self.machines
        return opened + self._closed_before[bisect_right(self._open_before, opened)]

    def slot_after(self, positions: int) -> int:
        """The first slot with at least `positions` positions before it."""
        opened = -(-positions // self.machines)
        return opened + self._closed_before[bisect_left(self._open_before, opened)]

    def next_open(self, slot: int) -> int:
        return self.slot_of(self.position(slot)) if self._starts else slot


class _OpensLater(Calendar):
    """Shares the other's blackouts, of which there may be thousands."""

    def __init__(self, calendar: Calendar, opens: int) -> None:
        self.machines = calendar.machines
        self.always_open = False
        self._calendar = calendar
        self._opens = opens
        self._skipped = calendar.position(opens)

    def position(self, slot: int) -> int:
        return max(0, self._calendar.position(slot) - self._skipped)

    def slot_of(self, position: int) -> int:
        return self._calendar.slot_of(position + self._skipped)

    def slot_after(self, positions: int) -> int:
        return self._calendar.slot_after(positions + self._skipped) if positions > 0 else 0

    def next_open(self, slot: int) -> int:
        return self._calendar.next_open(max(slot, self._opens))
