"""The gates that enforce limits: what has been counted against each, and until when."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from typing import Self

from streamsched.core.gates import NEVER, Gate, Load, cost_in
from streamsched.core.limits import Limit


class LimitWindow(Gate[Load]):
    """What has been counted against one limit. A job counts until the limit's `expiry`.

    A job that is taken at NEVER is *unsettled*, and counts at all times until it is settled. A job
    that is taken at a future time counts already. Ask only about times from the latest `take` on.
    """

    __slots__ = ("_by_cost", "_expiries", "_totals", "_unsettled", "_unsettled_expiry", "limit")

    def __init__(self, limit: Limit) -> None:
        self.limit = limit
        self._by_cost = limit.measure == "cost"
        self._expiries: list[int] = []
        # Item i is the sum of all that expires before `_expiries[i]`. The last is the whole sum.
        self._totals = [0]
        self._unsettled = 0
        self._unsettled_expiry = NEVER

    @property
    def name(self) -> str:
        return self.limit.name

    def free_at(self, job: Load, now: int) -> int:
        amount = cost_in(job, self.limit.cost_name) if self._by_cost else 1
        if self._unsettled and now < self._unsettled_expiry:
            if (free := self._fits_at(amount + self._unsettled, now)) <= self._unsettled_expiry:
                return free
            now = self._unsettled_expiry
        return self._fits_at(amount, now)

    def room(self, start: int, end: int) -> int:
        limit = self.limit
        if self._by_cost:
            return NEVER  # how many jobs fit depends on which they are
        if limit.periods:
            return self.room_in_periods(start, end + 1)
        return limit.amount * (1 + (end - start) // limit.window) - self.used(end)

    def room_in_periods(self, start: int, end: int) -> int:
        """The most that a calendar limit lets through in `start <= t < end`."""
        amount, periods = self.limit.amount, self.limit.periods
        assert periods is not None
        first = max(0, amount - self.used(min(end, periods.end(start)) - 1))
        return first + amount * (periods.number(end - 1) - periods.number(start))

    def take(self, job: Load, at: int) -> int:
        self.forget_expired(at)
        self._add(at, cost_in(job, self.limit.cost_name) if self._by_cost else 1)
        return at

    def settle(self, job: Load, claim: int, at: int | None) -> None:
        amount = cost_in(job, self.limit.cost_name) if self._by_cost else 1
        self._remove(claim, amount)
        if at is not None:
            if claim == NEVER:
                self.forget_expired(at)
            self._add(at, amount)

    def correct(self, stated: Load, real: Load, at: int) -> None:
        """Count the real cost of a job that was taken at this time."""
        name = self.limit.cost_name
        more = cost_in(real, name) - cost_in(stated, name) if self._by_cost else 0
        if more > 0:
            self._add(at, more)
        elif more < 0:
            self._remove(at, -more)

    def presume_settled(self, at: int) -> None:
        """Answer from now on as if the unsettled jobs had been settled at this time."""
        self._unsettled_expiry = self.limit.expiry(at)

    def count(self, load: Load, at: int, jobs: int = 1) -> None:
        """Count jobs by their joint load. This forgets nothing, so it can be undone."""
        self._add(at, cost_in(load, self.limit.cost_name) if self._by_cost else jobs)

    def forget_expired(self, now: int) -> None:
        """Entries are dropped once they are half of the list, which keeps the cost constant."""
        expiries = self._expiries
        if expiries and expiries[len(expiries) // 2] <= now < NEVER:
            expired = bisect_right(expiries, now)
            del expiries[:expired], self._totals[:expired]

    def clear(self) -> None:
        """Forget all but the unsettled jobs."""
        self._expiries, self._totals = [], [0]

    def used(self, now: int) -> int:
        used = self._totals[-1] - self._totals[bisect_right(self._expiries, now)]
        return used + self._unsettled if now < self._unsettled_expiry else used

    def empty_at(self, now: int) -> int:
        """The first time from `now` on at which nothing counts any more."""
        return NEVER if self._unsettled else self._fits_at(self.limit.amount, now)

    def copy(self) -> "LimitWindow":
        copy = LimitWindow(self.limit)
        copy._expiries, copy._totals = self._expiries.copy(), self._totals.copy()
        copy._unsettled, copy._unsettled_expiry = self._unsettled, self._unsettled_expiry
        return copy

    def _fits_at(self, amount: int, now: int) -> int:
        totals = self._totals
        must_expire = totals[-1] + amount - self.limit.amount
        if must_expire <= totals[0]:
            return now
        if amount > self.limit.amount:
            return NEVER
        return max(now, self._expiries[bisect_left(totals, must_expire) - 1])

    def _add(self, at: int, amount: int) -> None:
        if at == NEVER:
            self._unsettled += amount
            return
        expiries, totals, expiry = self._expiries, self._totals, self.limit.expiry(at)
        if not expiries or expiry > expiries[-1]:
            expiries.append(expiry)
            totals.append(totals[-1] + amount)
            return
        index = bisect_left(expiries, expiry)
        if expiries[index] != expiry:
            expiries.insert(index, expiry)
            totals.insert(index, totals[index])
        totals[index + 1 :] = [total + amount for total in totals[index + 1 :]]

    def _remove(self, at: int, amount: int) -> None:
        """The amount comes off what was taken latest by this time, so `at` may be a little late."""
        if at == NEVER:
            self._unsettled -= amount
            return
        totals, index = self._totals, bisect_right(self._expiries, self.limit.expiry(at))
        amount = min(amount, totals[index] - totals[0])
        totals[index:] = [total - amount for total in totals[index:]]
        while index and totals[index - 1] > totals[index]:
            totals[index - 1] = totals[index]
            index -= 1


class Windows(Gate[Load]):
    """All the windows of one scope, acting as one gate."""

    __slots__ = ("_windows",)

    def __init__(self, windows: Iterable[LimitWindow]) -> None:
        self._windows = tuple(windows)

    @classmethod
    def of(cls, limits: Iterable[Limit]) -> Self:
        return cls(map(LimitWindow, limits))

    def __iter__(self) -> Iterator[LimitWindow]:
        return iter(self._windows)

    def __len__(self) -> int:
        return len(self._windows)

    def of_jobs(self) -> list[LimitWindow]:
        return [window for window in self._windows if window.limit.measure == "jobs"]

    def of_cost(self, name: str | None) -> list[LimitWindow]:
        wanted = "cost", name
        return [w for w in self._windows if (w.limit.measure, w.limit.cost_name) == wanted]

    def free_at(self, job: Load, now: int) -> int:
        for window in self._windows:
            now = window.free_at(job, now)
        return now

    def room(self, start: int, end: int) -> int:
        room = NEVER
        for window in self._windows:
            room = min(room, window.room(start, end))
        return room

    def take(self, job: Load, at: int) -> int:
        for window in self._windows:
            window.take(job, at)
        return at

    def settle(self, job: Load, claim: int, at: int | None) -> None:
        for window in self._windows:
            window.settle(job, claim, at)

    def correct(self, stated: Load, real: Load, at: int) -> None:
        for window in self._windows:
            window.correct(stated, real, at)

    def presume_settled(self, at: int) -> None:
        for window in self._windows:
            window.presume_settled(at)

    def count(self, load: Load, at: int) -> None:
        for window in self._windows:
            window.count(load, at)

    def take_many(self, load: Load, at: int, jobs: int) -> None:
        for window in self._windows:
            window.forget_expired(at)
            window.count(load, at, jobs)

    def clear(self) -> None:
        for window in self._windows:
            window.clear()

    def empty_at(self, now: int) -> int:
        return max((window.empty_at(now) for window in self._windows), default=now)

    def copy(self) -> "Windows":
        return Windows(window.copy() for window in self._windows)
