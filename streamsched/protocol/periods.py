"""The minutes, hours, days, weeks and months of a time zone, for quotas that start afresh."""

from bisect import bisect_right
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import lru_cache, partial
from zoneinfo import ZoneInfo

from streamsched.protocol.times import SECOND_NS

_MINUTE_NS = 60 * SECOND_NS
_DAY_MINUTES = 24 * 60
# A change of daylight saving can lengthen a period by up to two hours.
LONGEST_MINUTES = {
    "minute": 1,
    "hour": 90,
    "day": _DAY_MINUTES + 120,
    "week": 7 * _DAY_MINUTES + 120,
    "month": 31 * _DAY_MINUTES + 120,
}
# Dates end in the year 9999, so from about the year 9000 on, every period is of the longest kind.
_LAST_MINUTE = 7000 * 365 * _DAY_MINUTES


@dataclass(frozen=True, slots=True)
class CalendarPeriods:
    """Time 0 is the instant `origin_ns`, and each step of time is `step_ns` long.

    A step that lies in two periods belongs to the later one. Weeks start on Monday.
    """

    unit: str
    timezone: str
    step_ns: int = 1
    origin_ns: int = 0

    @property
    def longest(self) -> int:
        return LONGEST_MINUTES[self.unit] * _MINUTE_NS // self.step_ns + 2

    def number(self, at: int) -> int:
        return _number(self.unit, self.timezone, self._last_minute_of(at))

    def end(self, at: int) -> int:
        end_ns = _end(self.unit, self.timezone, self._last_minute_of(at)) * _MINUTE_NS
        return -((self.origin_ns - end_ns) // self.step_ns)

    def _last_minute_of(self, at: int) -> int:
        return (self.origin_ns + (at + 1) * self.step_ns - 1) // _MINUTE_NS


@lru_cache(maxsize=4096)
def _number(unit: str, timezone: str, minute: int) -> int:
    if unit == "minute":
        return minute
    if (known := min(max(minute, 0), _LAST_MINUTE)) != minute:
        return _number(unit, timezone, known) + (minute - known) // LONGEST_MINUTES[unit]
    local = datetime.fromtimestamp(60 * minute, ZoneInfo(timezone))
    if unit == "hour":
        # An hour that repeats when the clocks go back is a new period.
        return (minute + (local.utcoffset() or timedelta()) // timedelta(minutes=1) % 60) // 60
    if unit == "month":
        return 12 * local.year + local.month
    return local.toordinal() if unit == "day" else (local.toordinal() - 1) // 7


@lru_cache(maxsize=4096)
def _end(unit: str, timezone: str, minute: int) -> int:
    number = partial(_number.__wrapped__, unit, timezone)
    later = range(minute, minute + LONGEST_MINUTES[unit])
    return minute + bisect_right(later, number(minute), key=number)
