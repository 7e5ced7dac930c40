"""Limits such as "30/1s", as people write them."""

import re
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

from streamsched.core.limits import Limit
from streamsched.protocol.periods import LONGEST_MINUTES, CalendarPeriods
from streamsched.protocol.requests import COST_NAME
from streamsched.protocol.spans import parse_duration
from streamsched.protocol.times import DAY_NS, MILLISECOND_NS, format_duration

SETTINGS = ("rate", "cost_rate", "group_rate")

_MOST_LIMITS = 8
_LONGEST_WINDOW_NS = 400 * DAY_NS
_RATE = re.compile(r"([^/]{1,40}?) ?/ ?(\S.{0,40})")
_NAMED = re.compile(rf"({COST_NAME})(?: ?= ?| )([^/]*/.*)")
_WHOLE = re.compile(r"[0-9][0-9_]{0,17}")
_FRACTION = re.compile(r"[0-9]{0,9}\.[0-9]{1,9}")
_CALENDAR = re.compile(r"calendar[ _-]?(.*)", re.IGNORECASE)
_MONTHS = re.compile(r"[0-9]* ?(mo|mon|months?|y|yr|years?)", re.IGNORECASE)


class LimitClock(NamedTuple):
    """How a limit's window becomes a number of steps, such as slots."""

    step_ns: int | None  # None if the lane has no real time, and its windows are written in slots
    timezone: str = "UTC"
    origin_ns: int = 0  # the instant at which step 0 starts


def as_list(value: object) -> tuple[str, ...]:
    """One limit or several. Whether each is sound depends on the lane's clock."""
    texts: Any = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(text, str) for text in texts):
        raise ValueError('must be text such as "30/1s", or a list such as ["30/1s", "1000/1h"]')
    if len(texts) > _MOST_LIMITS:
        raise ValueError(f"may list at most {_MOST_LIMITS} limits")
    return tuple(dict.fromkeys(text.strip() for text in texts))


def as_cost_list(value: object) -> tuple[str, ...]:
    """A table of named costs becomes a list such as ["input 4000/1m", "output 800/1m"]."""
    if not isinstance(value, dict):
        return as_list(value)
    for name in value:
        if not (isinstance(name, str) and re.fullmatch(COST_NAME, name)):
            raise ValueError(
                "a cost's name must be letters, digits, _ and -, starting with a letter, "
                'as in {input = "400000/1m"}'
            )
    texts = [f"{name} {text}" for name, each in value.items() for text in as_list(each)]
    return as_list(texts)


@lru_cache(maxsize=1024)
def read_limit(setting: str, text: str, clock: LimitClock) -> Limit:
    """A window is rounded up to whole steps, so that the limit still holds in real time."""
    example = '"3/10", for 3 in any 10 slots'
    if clock.step_ns:
        example = '"30/1s", for 30 in any second'
    cost_name, rest = None, text
    if setting == "cost_rate" and (named := _NAMED.fullmatch(text)):
        cost_name, rest = named.groups()
    name = f"{setting} {cost_name} {rest}" if cost_name else f"{setting} {text}"
    if not (found := _RATE.fullmatch(rest)):
        raise ValueError(f"must be an amount and a window, such as {example}")
    periods = _periods(found[1], found[2], clock)
    window = periods.longest if periods else _window(found[1], found[2], clock, example)
    amount = _amount(found[1], None if periods else window, clock, example)
    if clock.step_ns and not periods:
        window = -(-window // clock.step_ns)
    return Limit(amount, window, name, cost_name=cost_name, periods=periods)


def _periods(amount: str, span: str, clock: LimitClock) -> CalendarPeriods | None:
    if not (found := _CALENDAR.fullmatch(span)):
        return None
    if not clock.step_ns:
        raise ValueError('a calendar window needs real time; give a number of slots, as in "3/10"')
    if (unit := found[1].lower()) not in LONGEST_MINUTES:
        raise ValueError(
            "a calendar window is one minute, hour, day, week or month, "
            f'as in "{amount}/calendar day"'
        )
    return CalendarPeriods(unit, clock.timezone, clock.step_ns, clock.origin_ns)


def _window(amount: str, span: str, clock: LimitClock, example: str) -> int:
    """In nanoseconds, or in slots if the lane has no real time."""
    wall = bool(clock.step_ns)
    if wall and not re.search("[a-z:]", span, re.IGNORECASE):
        raise ValueError(f"its window needs a unit, as in {example}")
    if wall and _MONTHS.fullmatch(span):
        raise ValueError(
            f'months and years differ in length: write "{amount}/calendar month" for a quota that '
            f'starts afresh each month, or "{amount}/30d" for any 30 days'
        )
    try:
        # "30/s" and "10/hour" leave out the 1.
        window = parse_duration("1" + span if span.isalpha() else span) if wall else int(span)
    except ValueError:
        cause = "its window is no length of time" if wall else "its window is no number of slots"
        raise ValueError(f"{cause}; it must be an amount and a window, such as {example}") from None
    if not 1 <= window < 2**62:
        raise ValueError(f"its amount and its window must be above 0, as in {example}")
    if wall and not MILLISECOND_NS <= window <= _LONGEST_WINDOW_NS:
        raise ValueError(f"its window must lie between 1ms and 400d, as in {example}")
    return window


def _amount(text: str, window: int | None, clock: LimitClock, example: str) -> int:
    if _FRACTION.fullmatch(text) and (share := Fraction(text)) and window:
        longer = window * share.denominator
        same = f"{share.numerator}/{format_duration(longer) if clock.step_ns else longer}"
        raise ValueError(
            f'its amount must be a whole number: for {text} on average, write "{same}"'
        )
    if not _WHOLE.fullmatch(text):
        raise ValueError(
            f"its amount must be a whole number in plain digits; it must be an amount and a "
            f"window, such as {example}"
        )
    if not 1 <= (amount := int(text.replace("_", ""))) <= 2**53:
        raise ValueError(f"its amount and its window must be above 0, as in {example}")
    return amount
