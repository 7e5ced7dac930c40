"""Limits of the form "at most so much in any window", and a ledger for one of them."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass

# When an amount that no window could hold may go. It is later than any time, in any unit.
NEVER = 1 << 80
# The machines of a rate lane that is given no number of them.
UNBOUNDED_MACHINES = 100_000


@dataclass(frozen=True, slots=True)
class Limit:
    """At most `amount` in any `window`. `name` is as a witness gives it: "rate 30/1s"."""

    amount: int
    window: int
    name: str

    def __post_init__(self) -> None:
        if self.amount < 1 or self.window < 1:
            raise ValueError(f"{self.name}: the amount and the window must each be at least 1")


@dataclass(frozen=True, slots=True)
class Rates:
    """Limits on a lane's jobs, on the sum of their costs, and on each group's jobs."""

    jobs: tuple[Limit, ...] = ()
    cost: tuple[Limit, ...] = ()
    group: tuple[Limit, ...] = ()

    @property
    def widest(self) -> int:
        """How long a dispatch can count."""
        return max((limit.window for limit in self.jobs + self.cost + self.group), default=1)

    def __bool__(self) -> bool:
        return bool(self.jobs or self.cost or self.group)


class Window:
    """What has been charged to one limit. A charge at `t` counts until `t + limit.window`.

    Time is any whole unit. Questions change nothing, and may be about any time from the latest
    charge on. A charge that is dated ahead counts already.
    """

    __slots__ = ("_times", "_totals", "limit")

    def __init__(self, limit: Limit) -> None:
        self.limit = limit
        self._times: list[int] = []
        # The sum of all charges before each of the times, and then the sum of them all.
        self._totals = [0]

    def charge(self, at: int, amount: int) -> None:
        times = self._times
        if times and times[len(times) // 2] + self.limit.window <= at:
            passed = bisect_right(times, at - self.limit.window)
            del times[:passed], self._totals[:passed]
        self.adjust(at, amount)

    def adjust(self, at: int, amount: int) -> None:
        """Add to or take from what was charged at a recent time."""
        times, totals = self._times, self._totals
        if not times or at > times[-1]:
            times.append(at)
            totals.append(totals[-1] + amount)
            return
        index = bisect_left(times, at)
        if times[index] != at:
            times.insert(index, at)
            totals.insert(index, totals[index])
        for later in range(index + 1, len(totals)):
            totals[later] += amount

    def used(self, now: int) -> int:
        totals = self._totals
        return totals[-1] - totals[bisect_right(self._times, now - self.limit.window)]

    def next_free(self, now: int, amount: int) -> int:
        """The first time from `now` on at which `amount` fits, or NEVER."""
        limit, totals = self.limit, self._totals
        must_pass = totals[-1] + amount - limit.amount
        if must_pass <= totals[0]:
            return now
        if amount > limit.amount:
            return NEVER
        free = self._times[bisect_left(totals, must_pass) - 1] + limit.window
        return free if free > now else now

    def copy(self) -> "Window":
        twin = Window(self.limit)
        twin._times, twin._totals = self._times.copy(), self._totals.copy()
        return twin
