"""From a table's times to each job's release and deadline, in slots."""

import difflib
import logging
import re
import time
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from typing import NamedTuple

from streamsched.files import dates
from streamsched.files.dates import DateOrder, DateStyle, Timeline
from streamsched.files.numbers import LARGEST, decimal_marks, exact_number, readings, whole_numbers
from streamsched.files.table import Table
from streamsched.protocol.spans import parse_duration
from streamsched.text import FileError, quote

log = logging.getLogger(__name__)

_RELEASE_LOOKALIKE = re.compile(r"releas|start|arriv|ready|earliest|begin|not.?before|^r(_?[ij])?$")
_SPANS = {"release_in": "release", "deadline_in": "deadline"}
_NEEDS_SLOT = "give a slot length, as in --slot 1m"


@dataclass(frozen=True, slots=True)
class Timing:
    """How to read a file's times. Without `slot_ns` they are slot numbers."""

    slot_ns: int | None = None
    zone: tzinfo | None = None
    date_order: DateOrder | None = None
    default_span: int | None = None
    """For a job with no deadline: nanoseconds, or slots if there is no `slot_ns`."""
    stream: bool = False
    """On a stream lane, `deadline_in` counts from the release even if that is a span."""


class Windows(NamedTuple):
    releases: list[int]
    deadlines: list[int]
    timeline: Timeline | None = None


def has_spans_with_units(table: Table) -> bool:
    return any(not readings(cell) for column in _SPANS for cell in _spans(table, column) if cell)


def has_slot_numbers(table: Table) -> bool:
    """Whether the first release or deadline that is not a span is a slot number."""
    cell = _first_instant(table)
    return bool(cell) and not dates.is_date_time(cell) and not dates.is_unix_seconds(cell)


def has_unix_seconds(table: Table) -> bool:
    return dates.is_unix_seconds(_first_instant(table))


def read_windows(table: Table, timing: Timing) -> Windows:
    if not table.lines:
        return Windows([], [])
    if timing.slot_ns is not None and timing.slot_ns <= 0:
        raise FileError("a slot must be longer than zero")
    relative = "" in table.columns["deadline"] or any(_spans(table, "release_in"))
    _require_deadlines(table, timing)
    _check_releases(table, relative=relative)
    if timing.slot_ns is None:
        if relative:
            return Windows(*_with_spans(table, timing, None))
        return Windows(_slot_numbers(table, "release"), _slot_numbers(table, "deadline"))
    order = timing.date_order or dates.shown_date_order(table)
    style = DateStyle(timing.zone, order, bool(timing.date_order))
    if not dates.has_time_of_day(table.columns["deadline"][0]):
        log.warning("%s: a deadline with no time of day is 00:00, as that day starts", table.name)
    starts, ends = _with_spans(table, timing, style) if relative else _instants(table, style)
    # Slots count from the Unix epoch and windows are rounded inwards, as on a wall lane.
    releases = [-(-ns // timing.slot_ns) for ns in starts]
    deadlines = [ns // timing.slot_ns for ns in ends]
    origin = min(min(releases), min(deadlines))
    timeline = Timeline(timing.slot_ns, origin * timing.slot_ns, timing.zone or UTC)
    return Windows([at - origin for at in releases], [at - origin for at in deadlines], timeline)


def _spans(table: Table, column: str) -> list[str]:
    """A column of spans. They are blank where the job also gives the time itself."""
    spans, instants = table.columns.get(column, []), table.columns.get(_SPANS[column])
    if not (spans and instants):
        return spans
    return ["" if instant else span for span, instant in zip(spans, instants, strict=True)]


def _first_instant(table: Table) -> str:
    cells = (cell for column in ("release", "deadline") for cell in table.columns.get(column, []))
    return next(filter(None, cells), "")


def _not_used(table: Table) -> str:
    return f" (not used: {', '.join(map(quote, table.ignored[:8]))})" if table.ignored else ""


def _require_deadlines(table: Table, timing: Timing) -> None:
    if "" not in table.columns["deadline"]:
        return
    if fault := table.faults.get("deadline_in"):
        raise fault
    spans = table.columns.get("deadline_in")
    for row, cell in enumerate(table.columns["deadline"]):
        if not (cell or (spans and spans[row])):
            if timing.default_span is None:
                raise table.error(row, "deadline", f"every job needs a deadline{_not_used(table)}")
            what = f"no deadline, so the lane's default_deadline_in is used{_not_used(table)}"
            log.warning("%s, %s: %s", table.name, table.place(row), what)
            return


def _check_releases(table: Table, *, relative: bool) -> None:
    releases = table.columns.get("release")
    if "release" in table.waived or (releases and "" not in releases):
        return
    if fault := table.faults.get("release_in"):
        raise fault
    for heading in table.ignored:
        lowered = heading.lower()
        misspelt = difflib.get_close_matches(lowered[:20], ["release"], cutoff=0.75)
        if misspelt or (releases is None and _RELEASE_LOOKALIKE.search(lowered)):
            raise FileError(
                f"{table.name}, {table.place(releases.index('') if releases else 0)}: no release, "
                f"but there is {quote(heading)}: rename it to release, or remove it, or "
                "give --column release=HEADING"
            )
    if relative:
        return
    if releases:
        log.warning(
            "%s, %s: no release, so it counts as the first slot (jobs without one: %d)",
            *(table.name, table.place(releases.index("")), releases.count("")),
        )
    elif table.ignored:
        log.warning(
            "%s has no release column, so every release is 0%s", table.name, _not_used(table)
        )


def _slot_numbers(table: Table, column: str) -> list[int]:
    first = next(((row, c) for row, c in enumerate(table.columns.get(column, [])) if c), None)
    if first and dates.is_date_time(first[1]):
        raise table.error(first[0], column, f"is a date-time: {_NEEDS_SLOT}")
    return whole_numbers(table, column, 0, " of slots (date-times and Unix seconds need --slot)")


def _instants(table: Table, style: DateStyle) -> tuple[list[int], list[int]]:
    starts, ends = _ticks(table, "release", style), _ticks(table, "deadline", style)
    earliest_ns = min((ns for ns in starts if ns is not None), default=None)
    if earliest_ns is None:
        raise FileError(f"{table.name}: date-times need a release column, to say when work starts")
    return [earliest_ns if ns is None else ns for ns in starts], [ns or 0 for ns in ends]


def _with_spans(
    table: Table, timing: Timing, style: DateStyle | None
) -> tuple[list[int], list[int]]:
    """A span counts from the job's `sent_at`, or else its release, or else the file's start."""
    if fault := table.faults.get("sent_at"):
        raise fault
    sent, starts, ends = (_ticks(table, each, style) for each in ("sent_at", "release", "deadline"))
    delays, spans = (_span_ticks(table, each, wall=style is not None) for each in _SPANS)
    first = 0
    if timing.slot_ns:
        now_ns = -(-time.time_ns() // timing.slot_ns) * timing.slot_ns
        first = min((at for at in sent + starts if at is not None), default=now_ns)
    releases, deadlines = [], []
    for row, (start, end, span) in enumerate(zip(starts, ends, spans, strict=True)):
        origin = next(at for at in (sent[row], start, first) if at is not None)
        release = origin + (delays[row] or 0) if start is None else start
        if end is None and span is not None:
            end = (release if timing.stream else origin) + span
        elif end is None and timing.default_span is not None:
            end = release + timing.default_span
        if end is None or (not timing.slot_ns and max(release, end) > LARGEST):
            raise table.error(row, "deadline", f"lies past the last slot, {LARGEST}")
        releases.append(release)
        deadlines.append(end)
    return releases, deadlines


def _ticks(table: Table, column: str, style: DateStyle | None) -> list[int | None]:
    """Nanoseconds since the Unix epoch, or slot numbers if there is no `style`."""
    if column not in table.columns:
        return [None] * len(table.lines)
    if style:
        return dates.instants_ns(table, column, style)
    slots = _slot_numbers(table, column)
    return [slot if cell else None for slot, cell in zip(slots, table.columns[column], strict=True)]


def _span_ticks(table: Table, column: str, *, wall: bool) -> list[int | None]:
    if not (cells := _spans(table, column)):
        return [None] * len(table.lines)
    table = replace(table, columns={**table.columns, column: cells})
    if not wall:
        for row, cell in enumerate(cells):
            if cell and not readings(cell):
                raise table.error(
                    row, column, f"is not a number of slots; for a time, {_NEEDS_SLOT}"
                )
        return _ticks(table, column, None)
    marks, known = decimal_marks(cells), dict[str, int | None]({"": None})
    for row, cell in enumerate(cells):
        if cell not in known:
            try:
                text = f"{exact_number(table, row, column, marks):f}" if readings(cell) else cell
                known[cell] = parse_duration(" ".join(text.split()))
            except ValueError as error:
                raise table.error(row, column, str(error)) from None
    return [known[cell] for cell in cells]
