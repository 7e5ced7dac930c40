"""What a rate lane has really sent, and so when its limits let the next job go.

The schedule plans in whole slots. This has the last word on a wall lane: it counts in steady
nanoseconds, and a dispatch counts from the broker's confirmation, by when it surely had it.
"""

from collections import OrderedDict
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from streamsched.core.limits import NEVER, Rates, Window
from streamsched.engine.job import Job
from streamsched.engine.lane.context import JOBS_A_STEP, Fields, LaneContext, Steps
from streamsched.engine.rows import SentRow
from streamsched.journal.tables import Row
from streamsched.protocol.times import MILLISECOND_NS, SECOND_NS

# Some dispatches are kept past their windows, in case an operator makes a window longer.
_KEPT_LONGER = 1000
_FORGOTTEN_AT_ONCE = 8
_GROUPS_SHOWN = 8
_ROW_BYTES = 48
# A round trip that is always longer than this is distance, and delays every message alike.
_NEARBY_NS = MILLISECOND_NS
# A few round trips, or many that began together, may all be slow because of one stall.
_TRIPS_TO_PROVE_DISTANCE = 8
_LASTING_NS = 10 * SECOND_NS


class Meter:
    __slots__ = (
        "_costs",
        "_groups",
        "_jobs",
        "_lane",
        "_last_trip_ended_ns",
        "_least_round_trip_ns",
        "_longest",
        "_most_kept",
        "_serial",
        "_trips",
        "_unconfirmed",
        "_unconfirmed_cost",
        "_unconfirmed_of",
        "active",
        "most_in_doubt",
        "rates",
        "sent",
    )

    def __init__(self, lane: LaneContext) -> None:
        self.rates = Rates()
        self.active = False  # whether there is any limit
        # A crash charges every permitted job, which must take little of a limit that lasts.
        self.most_in_doubt = NEVER
        self.sent: OrderedDict[int, SentRow] = OrderedDict()  # by serial, oldest first
        self._lane = lane
        self._serial = 0
        self._most_kept = max(lane.engine.limits.max_pending, 2 * _KEPT_LONGER)
        self._unconfirmed: dict[int, SentRow] = {}
        self._unconfirmed_cost = 0
        self._unconfirmed_of: dict[str, int] = {}  # for each group
        self._least_round_trip_ns = NEVER
        self._trips = 0  # of those that each began after the one before had ended
        self._last_trip_ended_ns = -NEVER
        self._jobs: list[Window] = []
        self._costs: list[Window] = []
        self._groups: OrderedDict[str, list[Window]] = OrderedDict()  # least lately used first
        self._longest = 0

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
        self._longest = max(windows, default=0)
        lasting = (limit for limit in rates.jobs if limit.window >= _LASTING_NS)
        self.most_in_doubt = min((limit.amount // 10 for limit in lasting), default=NEVER)
        for number, row in enumerate(self.sent.values(), 1):
            self._count(row)
            if not number % JOBS_A_STEP:
                yield

    def next_free(self, job: Job, now: int) -> int:
        """When `job` fits every limit; NEVER if that takes a confirmation."""
        free, options = now, job.options
        for window in self._jobs:
            free = window.next_free(free, 1 + len(self._unconfirmed))
        for window in self._costs:
            free = window.next_free(free, options.cost + self._unconfirmed_cost)
        if options.group is not None and (windows := self._groups.get(options.group)):
            amount = 1 + self._unconfirmed_of.get(options.group, 0)
            for window in windows:
                free = window.next_free(free, amount)
        if len(self.sent) >= self._most_kept:
            free = max(free, next(iter(self.sent.values())).at + self._longest)
        return free

    def room(self, now: int, ahead: int) -> int:
        """At most how many jobs the lane's `rate` lets go in the next `ahead` ticks."""
        room = NEVER
        for window in self._jobs:
            amount = window.limit.amount * (1 + ahead // window.limit.window)
            room = min(room, amount - window.used(now + ahead) - len(self._unconfirmed))
        return room

    def charge(self, job: Job, at: int, *, confirmed: bool) -> int:
        """Until it is confirmed, a dispatch fills every window however much time passes."""
        self._serial += 1
        row = SentRow(at, job.options.cost, job.options.group, None if confirmed else job.id)
        if not confirmed:
            self._unconfirmed[self._serial] = row
            self._count_unconfirmed(row, 1)
        self._record(self._serial, row)
        if not self._serial % _FORGOTTEN_AT_ONCE:
            self.forget(at, at_most=2 * _FORGOTTEN_AT_ONCE)
        return self._serial

    def confirm(self, serial: int, at: int) -> int:
        """Start a dispatch's windows, and say from when they count."""
        row = self._unconfirmed.pop(serial)
        self._count_unconfirmed(row, -1)
        self._least_round_trip_ns = min(self._least_round_trip_ns, at - row.at)
        if row.at >= self._last_trip_ended_ns:
            self._trips, self._last_trip_ended_ns = self._trips + 1, at
        if self._trips >= _TRIPS_TO_PROVE_DISTANCE:
            at -= max(0, self._least_round_trip_ns - _NEARBY_NS)
        self._record(serial, SentRow(at, row.cost, row.group))
        return at

    def forget(self, now: int, at_most: int) -> None:
        """Drop what no window holds. The journal loses it at its next clean-up."""
        sent, groups = self.sent, self._groups
        for _ in range(min(at_most, len(sent) - _KEPT_LONGER)):
            oldest = next(iter(sent.values()))
            if oldest.unconfirmed is not None or oldest.at + self._longest > now:
                break
            sent.popitem(last=False)
        for _ in range(min(at_most, len(groups))):
            name, windows = next(iter(groups.items()))
            if name in self._unconfirmed_of or any(each.used(now) for each in windows):
                break
            del groups[name]

    def usage(self, now: int) -> list[Fields]:
        lately = list(islice(reversed(self._groups.values()), _GROUPS_SHOWN))
        used = [(each.limit, each.used(now) + len(self._unconfirmed)) for each in self._jobs]
        used += [(each.limit, each.used(now) + self._unconfirmed_cost) for each in self._costs]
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

    def _record(self, serial: int, row: SentRow) -> None:
        self.sent[serial] = row
        self._count(row)
        self._lane.engine.changes.tables[self._lane.tables.sent][str(serial)] = tuple(row)

    def _count(self, row: SentRow) -> None:
        windows: Sequence[Window] = ()
        if row.group is not None and self.rates.group:
            if windows := self._groups.get(row.group, ()):
                self._groups.move_to_end(row.group)
            else:
                windows = self._groups[row.group] = list(map(Window, self.rates.group))
        if row.unconfirmed is None:
            for window in (*self._jobs, *windows):
                window.charge(row.at, 1)
            for window in self._costs:
                window.charge(row.at, row.cost)

    def _count_unconfirmed(self, row: SentRow, times: int) -> None:
        self._unconfirmed_cost += times * row.cost
        if row.group is not None and (count := self._unconfirmed_of.pop(row.group, 0) + times):
            self._unconfirmed_of[row.group] = count
