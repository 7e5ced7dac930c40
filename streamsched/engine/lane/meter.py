"""What a rate lane has really sent, and so when its limits let the next job go.

The schedule plans in whole slots. This has the last word on a wall lane: it counts in steady
nanoseconds, and a dispatch counts from the broker's confirmation, by when it surely had it.
"""

from collections import OrderedDict
from collections.abc import Iterator
from itertools import islice
from typing import Any

from streamsched.core.limits import NEVER, Rates, Window
from streamsched.engine.job import Job
from streamsched.engine.lane.context import JOBS_A_STEP, Fields, LaneContext, Steps
from streamsched.engine.rows import SentRow
from streamsched.journal.tables import Row
from streamsched.protocol.times import MILLISECOND_NS

# Some dispatches are kept past their windows, in case an operator makes a window longer.
_KEPT_LONGER = 1000
_FORGOTTEN_AT_ONCE = 8
_GROUPS_SHOWN = 8
_ROW_BYTES = 48
# A round trip that is always longer than this is distance, and delays every message alike.
_NEARBY_NS = MILLISECOND_NS


class Meter:
    def __init__(self, lane: LaneContext) -> None:
        self.rates = Rates()
        self.active = False  # whether there is any limit
        self.sent: OrderedDict[int, SentRow] = OrderedDict()  # by serial, oldest first
        self._lane = lane
        self._serial = 0
        self._unconfirmed: OrderedDict[int, int] = OrderedDict()  # when each was sent
        self._least_round_trip_ns = NEVER
        self._jobs: list[Window] = []
        self._costs: list[Window] = []
        self._groups: OrderedDict[str, list[Window]] = OrderedDict()  # least lately used first
        self._shortest = self._longest = 0

    @property
    def stored_bytes(self) -> int:
        return len(self.sent) * _ROW_BYTES

    def restore(self, table: dict[str, Any]) -> None:
        self.sent = OrderedDict((int(key), SentRow(*table[key])) for key in sorted(table, key=int))
        self._serial = max(self.sent, default=0)

    def charge_doubts(self, jobs: list[Job], now: int) -> None:
        """After a crash, these and all that was unconfirmed may have left at any time until now."""
        counted = set()
        for serial, row in [each for each in self.sent.items() if each[1].unconfirmed]:
            counted.add(row.unconfirmed)
            self._record(serial, SentRow(now, row.cost, row.group))
        for job in jobs:
            # One that is stored as leaving for a later attempt may have left twice.
            if job.id not in counted or job.progress.attempt:
                self.charge(job, now, confirmed=True)

    def set_rates(self, rates: Rates) -> Steps:
        """Count what has been sent against these limits, whose windows are in ticks."""
        self.rates, self.active, self._groups = rates, bool(rates), OrderedDict()
        self._jobs, self._costs = list(map(Window, rates.jobs)), list(map(Window, rates.cost))
        windows = [limit.window for limit in (*rates.jobs, *rates.cost, *rates.group)]
        self._shortest, self._longest = min(windows, default=0), max(windows, default=0)
        for number, row in enumerate(self.sent.values(), 1):
            self._count(row)
            if not number % JOBS_A_STEP:
                yield

    def next_free(self, job: Job, now: int) -> int:
        """When `job` fits every limit; NEVER until a confirmation has come."""
        if self._unconfirmed:
            oldest = next(iter(self._unconfirmed.values()))
            if oldest + self._shortest + self._distance_ns() <= now:
                return NEVER
        free, options = now, job.options
        for window in self._jobs:
            free = window.next_free(free, 1)
        for window in self._costs:
            free = window.next_free(free, options.cost)
        for window in self._groups.get(options.group, ()) if options.group else ():
            free = window.next_free(free, 1)
        if len(self.sent) >= max(self._lane.engine.limits.max_pending, 2 * _KEPT_LONGER):
            free = max(free, next(iter(self.sent.values())).at + self._longest)
        return free

    def room(self, now: int, ahead: int) -> int:
        """At most how many jobs the lane's `rate` lets go in the next `ahead` ticks."""
        return min(
            (
                each.limit.amount * (1 + ahead // each.limit.window) - each.used(now + ahead)
                for each in self._jobs
            ),
            default=NEVER,
        )

    def charge(self, job: Job, at: int, *, confirmed: bool) -> int:
        self._serial += 1
        job_id = None if confirmed else job.id
        self._record(self._serial, SentRow(at, job.options.cost, job.options.group, job_id))
        if not confirmed:
            self._unconfirmed[self._serial] = at
        if not self._serial % _FORGOTTEN_AT_ONCE:
            self.forget(at, at_most=2 * _FORGOTTEN_AT_ONCE)
        return self._serial

    def confirm(self, serial: int, at: int) -> int:
        """Count a dispatch from now, rather than from when it was sent. Gives that time."""
        if (sent := self._unconfirmed.pop(serial, None)) is None or serial not in self.sent:
            return at
        # One round trip alone may be slow for any reason, so it proves no distance.
        distance_ns = self._distance_ns()
        self._least_round_trip_ns = min(self._least_round_trip_ns, at - sent)
        at = max(sent, at - min(distance_ns, self._distance_ns()))
        row = self.sent[serial]
        for window, amount in self._windows(row):
            if sent + window.limit.window > at:
                window.adjust(sent, -amount)
        self._record(serial, SentRow(at, row.cost, row.group))
        return at

    def forget(self, now: int, at_most: int) -> None:
        """Drop what no window holds. The journal loses it at its next clean-up."""
        sent, groups = self.sent, self._groups
        for _ in range(at_most):
            before = len(sent) + len(groups)
            if len(sent) > _KEPT_LONGER and next(iter(sent.values())).at + self._longest <= now:
                sent.popitem(last=False)
            if groups and not any(each.used(now) for each in next(iter(groups.values()))):
                groups.popitem(last=False)
            if len(sent) + len(groups) == before:
                return

    def usage(self, now: int) -> list[Fields]:
        lately = list(islice(reversed(self._groups.values()), _GROUPS_SHOWN))
        used = [(each.limit, each.used(now)) for each in (*self._jobs, *self._costs)]
        for number, limit in enumerate(self.rates.group):
            used.append((limit, max((each[number].used(now) for each in lately), default=0)))
        return [{"limit": limit.name, "used": n, "amount": limit.amount} for limit, n in used]

    def next_empty(self, now: int) -> int | None:
        """When a limit next has nothing counted against it, if nothing more is sent."""
        if not (self.active and self.sent):
            return None
        last, rates = next(reversed(self.sent.values())).at, self.rates
        ends = (last + limit.window for limit in (*rates.jobs, *rates.cost, *rates.group))
        return min((end for end in ends if end > now), default=None)

    def rows(self) -> Iterator[Row]:
        for serial in range(next(iter(self.sent), self._serial + 1), self._serial + 1):
            yield self._lane.tables.sent, str(serial), (row := self.sent.get(serial)) and tuple(row)

    def _distance_ns(self) -> int:
        known = self._least_round_trip_ns < NEVER
        return max(0, self._least_round_trip_ns - _NEARBY_NS) if known else 0

    def _record(self, serial: int, row: SentRow) -> None:
        self.sent[serial] = row
        self._count(row)
        self._lane.engine.changes.tables[self._lane.tables.sent][str(serial)] = tuple(row)

    def _count(self, row: SentRow) -> None:
        if row.group is not None and self.rates.group:
            if row.group in self._groups:
                self._groups.move_to_end(row.group)
            else:
                self._groups[row.group] = list(map(Window, self.rates.group))
        for window, amount in self._windows(row):
            window.charge(row.at, amount)

    def _windows(self, row: SentRow) -> list[tuple[Window, int]]:
        windows = [(each, 1) for each in self._jobs]
        if self._costs:
            windows += [(each, row.cost) for each in self._costs]
        if row.group is not None:
            windows += [(each, 1) for each in self._groups.get(row.group, ())]
        return windows
