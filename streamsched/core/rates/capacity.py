"""The most that some limits let go in a range of slots.

Cover the range's open slots with windows. No window passes more than its limit, and the first has
less if past dispatches still count in it, so each cover gives a bound. Sending whatever fits as
soon as it fits reaches the cheapest cover's. The search lays long windows before short ones. That
loses nothing, unless a blackout lies inside the range: then the bound may be above the truth.

A calendar limit gives a bound of its own: its amount for each period that the range touches.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from math import gcd

from streamsched.core.calendar import Calendar
from streamsched.core.gates import LEAST_LOAD, NEVER
from streamsched.core.limits import Limit
from streamsched.core.windows import LimitWindow, Windows

# The search stops after this many covers, which happens only with limits of nearly equal rates.
# The cheapest cover found by then is still a true bound.
_COVERS_TRIED = 200


def open_slots(calendar: Calendar, start: int, end: int) -> int:
    return (calendar.position(end) - calendar.position(start)) // calendar.machines


def before_margin(calendar: Calendar, deadline: int, margin: int) -> int:
    """The deadline that leaves `margin` open slots to spare."""
    if not margin:
        return deadline
    return calendar.slot_after(calendar.position(deadline) - margin * calendar.machines)


def earliest_slots(calendar: Calendar, windows: Sequence[LimitWindow], slot: int) -> Iterator[int]:
    """When each of an endless backlog of jobs would go."""
    copies = Windows(windows).copy()
    while True:
        slot = calendar.next_open(copies.free_at(LEAST_LOAD, slot))
        copies.take(LEAST_LOAD, slot)
        yield slot


def _implies(strict: Limit, other: Limit, *, kept_to: bool) -> bool:
    """Whether obeying `strict` means obeying `other`, which can then be left out.

    A short window implies a long one only if past dispatches have `kept_to` the short one.
    """
    # A window of one slot stands for the machines, and a delayed job does not count against it.
    if strict.window < other.window and (not kept_to or strict.window == 1):
        return False
    return strict.amount * -(-other.window // strict.window) <= other.amount


def _needed(limits: Sequence[Limit], *, kept_to: bool) -> list[Limit]:
    needed: list[Limit] = []
    for limit in limits:
        if not any(_implies(each, limit, kept_to=kept_to) for each in needed):
            needed = [each for each in needed if not _implies(limit, each, kept_to=kept_to)]
            needed.append(limit)
    return sorted(needed, key=lambda limit: limit.window)


class Capacity:
    def __init__(self, calendar: Calendar, limits: Sequence[Limit]) -> None:
        self._calendar = calendar
        sliding = [limit for limit in limits if not limit.periods]
        self._has_periods = len(sliding) < len(limits)
        self._needed = {kept_to: _needed(sliding, kept_to=kept_to) for kept_to in (False, True)}
        self._limits = self._needed[False]
        self._tries_left = 0
        self._has_closed = False
        self._openings: dict[int, int] = {}

    def between(
        self, windows: Sequence[LimitWindow], start: int, end: int, kept_to: bool = False
    ) -> int:
        """The most that can go in `start <= t < end`. See `_implies` for `kept_to`."""
        calendar, self._limits = self._calendar, self._needed[kept_to]
        self._has_closed = open_slots(calendar, start, end) < end - start
        if self._has_closed:
            start, end = calendar.next_open(start), calendar.slot_after(calendar.position(end))
        self._tries_left = _COVERS_TRIED
        if end <= start:
            return 0
        if not self._has_periods:
            return self._sliding(windows, start, end)
        sliding = [each for each in windows if not each.limit.periods]
        rooms = (each.room_in_periods(start, end) for each in windows if each.limit.periods)
        return min(self._sliding(sliding, start, end) if sliding else NEVER, *rooms)

    @property
    def was_loose(self) -> bool:
        """Whether the latest answer may have been above the truth."""
        cut_short = self._has_closed or self._tries_left <= 0
        return self._has_periods or (len(self._limits) > 1 and cut_short)

    def names(self, windows: Sequence[LimitWindow]) -> list[str]:
        """The names of the limits that can make a difference."""
        return [
            w.limit.name
            for w in windows
            if w.limit.window > 1 or w.limit.periods or w.limit in self._limits
        ]

    def _sliding(self, windows: Sequence[LimitWindow], start: int, end: int) -> int:
        if len(windows) == 1 and not self._has_closed:
            limit = windows[0].limit
            whole = (end - start - 1) // limit.window
            first = limit.amount - windows[0].used(end - whole * limit.window - 1)
            return whole * limit.amount + (first if first > 0 else 0)
        return self._cover(windows, 0, start, end)

    def _cover(self, windows: Sequence[LimitWindow], level: int, start: int, end: int) -> int:
        """The cheapest cover by the limits from `level` on."""
        limit, longest = self._limits[level], self._limits[-1]
        most, rest = self._lay(limit.window, start, end, end - start)
        if limit is longest:
            first = limit.amount
            for window in windows:
                if window.limit.window >= rest - start:
                    first = min(first, window.limit.amount - window.used(rest - 1))
            return most * limit.amount + max(first, 0)

        def remainder(laid: int) -> int:
            self._tries_left -= 1
            left = self._lay(limit.window, start, end, laid)[1]
            return self._cover(windows, level + 1, start, left)

        last = remainder(most)
        best = min(remainder(0), most * limit.amount + last)
        if longest.amount * limit.window <= limit.amount * longest.window:
            # More short windows than this would span a whole number of long ones, at more cost.
            most = min(most, longest.window // gcd(longest.window, limit.window))
            last = remainder(most)
            best = min(best, most * limit.amount + last)
        # The remainder only falls as more are laid, which rules out whole ranges of counts.
        ranges = [(0, most, last)]
        while ranges and self._tries_left > 0:
            fewest, most, last = ranges.pop()
            if most - fewest > 1 and (fewest + 1) * limit.amount + last < best:
                middle = (fewest + most) // 2
                left = remainder(middle)
                best = min(best, middle * limit.amount + left)
                ranges += [(middle, most, last), (fewest, middle, left)]
        return best

    def _lay(self, width: int, start: int, end: int, most: int) -> tuple[int, int]:
        """Lay up to `most` windows backwards from `end`. Returns their number and their start."""
        calendar, laid = self._calendar, 0
        while self._has_closed and (opened := self._open_since(start, end - 1)) > start:
            count = -((opened - end) // width)
            if count > most - laid or end - count * width <= start:
                break
            laid += count
            self._tries_left -= 1
            end = calendar.slot_after(calendar.position(end - count * width))
        count = min(most - laid, (end - start - 1) // width)
        return laid + count, end - count * width

    def _open_since(self, start: int, slot: int) -> int:
        """Where the run of open slots around `slot` begins, or `start` if that is later."""
        calendar = self._calendar

        def closed_before(slot: int) -> int:
            return slot - calendar.position(slot) // calendar.machines

        closed = closed_before(slot)
        if closed == closed_before(start):
            return start
        if closed not in self._openings:
            offset = bisect_left(range(start, slot), closed, key=closed_before)
            self._openings[closed] = start + offset
        return self._openings[closed]
