"""Date-times as people and spreadsheets write them, as exact nanoseconds since the Unix epoch."""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import Literal

from streamsched.files.numbers import exact_number, readings
from streamsched.files.table import Table
from streamsched.protocol.times import SECOND_NS

DateOrder = Literal["dmy", "mdy", "ymd"]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_YEARS = range(1970, 5000)
_UNIX_SECONDS = range(10**9, 10**11)
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_DATE_TIME = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
    r"(?P<date>\d{1,4}(?P<mark>[-/.])\d\d?(?P=mark)\d{1,4}"
    r"|\d\d?\.?[ -][a-z]{3,9}\.?,?[ -]\d{2,4}|[a-z]{3,9}\.? \d\d?,? \d{4})"
    r"(?:(?:T|,?\s+)(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>[0-5]\d)(?:[.,](?P<fraction>\d{1,9})0*)?)?"
    r"(?:\s?(?P<half>[ap])\.?m\.?)?"
    r"(?:\s?(?P<offset>Z|UTC|GMT|(?:UTC|GMT)?[+-](?:[01]\d|2[0-3])(?::?[0-5]\d)?))?)?",
    re.IGNORECASE,
)


@dataclass(frozen=True, slots=True)
class Timeline:
    """Where a file's slots lie in real time: slot 0 starts `origin_ns` after the Unix epoch."""

    slot_ns: int
    origin_ns: int
    zone: tzinfo = UTC

    def start_ns(self, slot: int) -> int:
        return self.origin_ns + slot * self.slot_ns

    def format(self, slot: int) -> str:
        """The slot's start in RFC 3339."""
        seconds, nanoseconds = divmod(self.start_ns(slot), SECOND_NS)
        text = (_EPOCH + timedelta(seconds=seconds)).astimezone(self.zone).isoformat()
        fraction = f".{nanoseconds:09}".rstrip(".0")
        return text[:19] + fraction + text[19:].replace("+00:00", "Z")


def is_date_time(cell: str) -> bool:
    return _DATE_TIME.fullmatch(cell) is not None


def is_unix_seconds(cell: str) -> bool:
    return any(_UNIX_SECONDS.start <= each < _UNIX_SECONDS.stop for each in readings(cell).values())


def has_time_of_day(cell: str) -> bool:
    return ":" in cell or not is_date_time(cell)


def shown_date_order(table: Table) -> DateOrder | None:
    """Infer the order of day and month from the first unambiguous date, such as 14/03/2025."""
    year_last = re.compile(r"(?<![\d:])(\d\d?)[-/.](\d\d?)[-/.]\d{4}")
    for column in ("release", "deadline", "sent_at"):
        for match in filter(None, map(year_last.search, table.columns.get(column, []))):
            first, second = int(match[1]), int(match[2])
            if (first > 12) != (second > 12):
                return "dmy" if first > 12 else "mdy"
    return None


@dataclass(frozen=True, slots=True)
class DateStyle:
    zone: tzinfo | None
    order: DateOrder | None
    order_is_stated: bool


def instants_ns(table: Table, column: str, style: DateStyle) -> list[int | None]:
    """The column's instants, from date-times or Unix seconds; an empty cell gives None."""
    instants: list[int | None] = []

    @lru_cache(maxsize=4096)
    def minute_ns(*parts: str | None) -> int:
        return _minute_ns(style, *parts)

    for row, cell in enumerate(table.columns[column]):
        if match := _DATE_TIME.fullmatch(cell):
            try:
                start_ns = minute_ns(*match.group("date", "hour", "minute", "half", "offset"))
            except ValueError as error:
                raise table.error(row, column, str(error)) from None
            second, fraction = match.group("second", "fraction")
            instants.append(start_ns + int((second or "0") + (fraction or "").ljust(9, "0")))
        else:
            instants.append(_unix_ns(table, row, column) if cell else None)
    return instants


def _unix_ns(table: Table, row: int, column: str) -> int:
    if not readings(table.columns[column][row]):
        raise table.error(row, column, "is not a date-time such as 2025-03-14T10:05:00+01:00")
    seconds = exact_number(table, row, column, set())
    if seconds >= _UNIX_SECONDS.stop:
        raise table.error(row, column, "is too large for Unix seconds: is it in milliseconds?")
    if seconds < _UNIX_SECONDS.start:
        raise table.error(
            row,
            column,
            "is neither a date-time nor Unix seconds: for slot numbers leave out --slot; "
            "in a spreadsheet, format the column as a date and time",
        )
    return int(seconds * SECOND_NS)


def _minute_ns(style: DateStyle, *parts: str | None) -> int:
    date_text, hour_text, minute_text, half, offset = parts
    day = _date(date_text or "", style)
    hour, minute = int(hour_text or 0), int(minute_text or 0)
    if minute > 59 or hour not in (range(1, 13) if half else range(24)):
        raise ValueError("has no such time of day")
    if half:
        hour = hour % 12 + (12 if half in "pP" else 0)
    zone = _fixed_zone(offset) if offset else style.zone
    if zone is None:
        raise ValueError("has no UTC offset: name its zone, as in --timezone Europe/Berlin or UTC")
    moment = datetime.combine(day, time(hour, minute), zone)
    before, after = moment.utcoffset(), moment.replace(fold=1).utcoffset()
    if before is not None and after is not None and before != after:
        happens = "happens twice" if before > after else "does not exist"
        raise ValueError(f"{happens} in {zone}, where the clocks change: give its UTC offset")
    return (moment - _EPOCH) // timedelta(seconds=1) * SECOND_NS


def _fixed_zone(offset: str) -> tzinfo:
    digits = re.sub(r"\D", "", offset)
    shift = timedelta(hours=int(digits[:2] or 0), minutes=int(digits[2:] or 0))
    return timezone(-shift if "-" in offset else shift)


def _date(text: str, style: DateStyle) -> date:
    parts = re.findall(r"\w+", text.lower())
    order: str | None
    if len(parts[0]) == 4 and parts[0].isdecimal():
        order = "ymd"
    elif not parts[0].isdecimal():
        order = "mdy"
    elif not parts[1].isdecimal():
        order = "ymd" if style.order == "ymd" and len(parts[2]) == 2 else "dmy"
    elif len(parts[2]) <= 2 and not style.order_is_stated:
        raise ValueError("has a two-digit year: add --date-order dmy, mdy or ymd")
    else:
        order = style.order or ("dmy" if int(parts[0]) == int(parts[1]) else None)
    if order is None:
        raise ValueError("does not show which is day and which month: add --date-order dmy or mdy")
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if not month.isdecimal():
        month = next((str(n) for n, name in enumerate(_MONTHS, 1) if name.startswith(month)), "0")
    try:
        result = date(int(year) + (2000 if len(year) == 2 else 0), int(month), int(day))
    except ValueError:
        words = {"d": "day", "m": "month", "y": "year"}
        raise ValueError(
            f"is not a date in the order {', '.join(map(words.__getitem__, order))}"
        ) from None
    if result.year not in _YEARS:
        raise ValueError(f"is outside the years {_YEARS[0]} to {_YEARS[-1]}")
    return result
