"""Durations and instants, as people write them, to and from whole nanoseconds."""

import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import lru_cache

MILLISECOND_NS = 1_000_000
SECOND_NS = 1_000_000_000
DAY_NS = 86_400 * SECOND_NS

_UNITS_NS = {
    "d": DAY_NS,
    "h": 3600 * SECOND_NS,
    "m": 60 * SECOND_NS,
    "min": 60 * SECOND_NS,
    "s": SECOND_NS,
    "ms": MILLISECOND_NS,
    "us": 1000,
    "ns": 1,
}
_PART = r"([0-9]{1,20}(?:\.[0-9]{1,20})?|\.[0-9]{1,20}) ?(min|ms|us|ns|[dhms]) ?"
_DURATION = re.compile(f"(?:{_PART}){{1,6}}")
_NUMBER = re.compile(r"[0-9]{1,20}(\.[0-9]{1,20})?")
_INSTANT = re.compile(
    r"(\d{4}-\d\d-\d\d[Tt ]\d\d:\d\d(?::\d\d)?)(?:\.(\d{1,12}))?([Zz]|[+-]\d\d:?\d\d)?", re.ASCII
)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NOT_A_DURATION = 'must be seconds, or text such as "250ms", "2s", "5m", "1h" or "1d"'
_LONGEST_TEXT = 100
_LONGEST_NS = 36_500 * DAY_NS
# Unix seconds from 2001 to 5138; outside that, a number means something else.
_PLAUSIBLE_SECONDS = (10**9, 10**11)


def parse_duration(value: object) -> int:
    """Nanoseconds from seconds, or from text such as "250ms" or "1m30s"."""
    if isinstance(value, str) and len(value) <= _LONGEST_TEXT:
        duration_ns = _duration_from_text(value)
    elif isinstance(value, int | float) and not isinstance(value, bool):
        duration_ns = _scale(value)
    else:
        raise ValueError(_NOT_A_DURATION)
    if duration_ns < 0:
        raise ValueError("must not be negative")
    if duration_ns > _LONGEST_NS:
        raise ValueError("is longer than 100 years")
    return duration_ns


def parse_instant(value: str | int | float, relative_field: str) -> int:
    """Unix nanoseconds from RFC 3339 or Unix seconds. What could be misread is refused."""
    if isinstance(value, str):
        return _instant_from_text(value, relative_field)
    if value < _PLAUSIBLE_SECONDS[0]:
        raise ValueError(
            f"is too small to be Unix seconds; for a time from now, use {relative_field}"
        )
    if value >= _PLAUSIBLE_SECONDS[1]:
        raise ValueError("looks like milliseconds; send Unix seconds (divide by 1000) or RFC 3339")
    return _scale(value)


def to_ns(moment: datetime) -> int:
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000


def to_datetime(instant_ns: int) -> datetime:
    return _EPOCH + timedelta(microseconds=instant_ns // 1000)


@lru_cache(maxsize=4096)
def format_instant(instant_ns: int) -> str:
    seconds, fraction_ns = divmod(instant_ns, SECOND_NS)
    if fraction_ns % MILLISECOND_NS:
        return f"{_format_seconds(seconds)}.{fraction_ns // 1000:06}Z"
    return f"{_format_seconds(seconds)}.{fraction_ns // MILLISECOND_NS:03}Z"


def format_duration(duration_ns: int) -> str:
    unit = next(unit for unit, size in _UNITS_NS.items() if duration_ns % size == 0)
    return f"{duration_ns // _UNITS_NS[unit]}{unit}"


@lru_cache(maxsize=4096)
def _format_seconds(seconds: int) -> str:
    return to_datetime(seconds * SECOND_NS).isoformat()[:19]


def _scale(seconds: int | float) -> int:
    if isinstance(seconds, int):
        return seconds * SECOND_NS
    # Through its decimal text, so that 0.3 is not 0.299999999 and a slot early.
    exact = Decimal(repr(seconds))
    if not exact.is_finite():
        raise ValueError("must be a finite number")
    return int(exact * SECOND_NS)


@lru_cache(maxsize=1024)
def _duration_from_text(text: str) -> int:
    text = text.strip()
    if _NUMBER.fullmatch(text):
        return int(Decimal(text) * SECOND_NS)
    if not _DURATION.fullmatch(text):
        raise ValueError(_NOT_A_DURATION)
    return int(sum(Decimal(number) * _UNITS_NS[unit] for number, unit in re.findall(_PART, text)))


def _instant_from_text(text: str, relative_field: str) -> int:
    if not (match := _INSTANT.fullmatch(text)):
        raise ValueError(
            'must be RFC 3339, such as "2030-01-31T12:00:00Z", or a number of Unix seconds; '
            f"for a time from now, use {relative_field}"
        )
    clock, fraction, offset = match.groups()
    if offset is None:
        raise ValueError('has no offset; add "Z" for UTC, or one such as "+02:00"')
    try:
        moment = datetime.fromisoformat((clock + offset).upper())
    except ValueError as error:
        raise ValueError(f"is not a real time: {error}") from None
    if not 1970 <= moment.year < 5000:
        raise ValueError("must lie between the years 1970 and 5000")
    return to_ns(moment) + int((fraction or "").ljust(9, "0")[:9])
