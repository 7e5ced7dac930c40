"""From a file to jobs. What is ambiguous is refused; what is assumed is logged as a warning."""

import difflib
import logging
import os
import re
import sys
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import tzinfo
from itertools import repeat
from pathlib import Path

from streamsched.core.model import Job
from streamsched.files.dates import DateOrder, Timeline
from streamsched.files.delimited import read_delimited
from streamsched.files.json_jobs import looks_like_json, read_json
from streamsched.files.loads import read_costs, read_groups
from streamsched.files.numbers import LARGEST, readings, whole_numbers
from streamsched.files.table import Headings, Table, letters_of
from streamsched.files.windows import Timing, read_windows
from streamsched.text import EncodingError, FileError, decode, printable, quote

log = logging.getLogger(__name__)

MAX_FILE_BYTES = 512 * 2**20

_CODE_FENCE = re.compile(r"\s*```\w*(?=\n)")
_TOTALS_LABEL = re.compile(r"(?:grand |sub)?(?:totals?|totale|sum|summe|gesamt|somme)?:?", re.I)


@dataclass(frozen=True, slots=True)
class JobFile:
    """Jobs in the file's order. `timeline` is None when the file gave slot numbers."""

    jobs: list[Job]
    timeline: Timeline | None = None


def read_jobs(
    path: str | os.PathLike[str],
    *,
    slot_ns: int | None = None,
    zone: tzinfo | None = None,
    encoding: str | None = None,
    date_order: DateOrder | None = None,
    needs: Collection[str] = (),
    columns: Mapping[str, str] | None = None,
) -> JobFile:
    """Read CSV, TSV, JSON or JSON Lines from `path`, or from standard input if it is `-`.

    Times are slot numbers or, with `slot_ns`, date-times or Unix seconds. `zone` applies to
    date-times with no offset. Raises `FileError`, which names the line, column and cause.
    A faulty `cost` or `group` column is left out with a warning, unless `needs` names it.
    `columns` gives the headings of fields that have other names, as in `{"cost": "tokens"}`.
    """
    table = read_table(os.fspath(path), encoding, Headings(columns))
    return jobs_in(table, Timing(slot_ns, zone, date_order), needs)


def jobs_in(table: Table, timing: Timing, needs: Collection[str]) -> JobFile:
    releases, deadlines, timeline = read_windows(table, timing)
    if "priority" not in table.columns and "priority" not in table.waived:
        lowered = [heading[:20].lower() for heading in table.ignored]
        for heading in difflib.get_close_matches("priority", lowered, n=1, cutoff=0.65):
            log.warning("%s: %s is not used; is it the priority?", table.name, quote(heading))
    priorities = whole_numbers(table, "priority", -LARGEST)
    payloads = table.payloads or repeat(None)
    costs, groups = read_costs(table, needs), read_groups(table, needs)
    fields = _ids(table), releases, deadlines, priorities, payloads, costs, groups
    return JobFile(list(map(Job, *fields)), timeline)


def read_table(
    path: str, encoding: str | None, headings: Headings, *, needs_deadline: bool = True
) -> Table:
    name = "standard input" if path == "-" else printable(path)
    text = _read_text(path, name, encoding)
    if looks_like_json(text):
        table = read_json(text, name, headings)
    else:
        table = read_delimited(text, name, headings, needs_deadline=needs_deadline)
    found = set(map(letters_of, table.headings))
    for column, heading in headings.named.items():
        if heading and table.headings and letters_of(heading) not in found:
            raise FileError(
                f"{name} has no column {quote(heading)} for the {column}. {table.list_headings()}"
            )
    table.waived = {column for column, heading in headings.named.items() if not heading}
    _drop_totals_row(table)
    return table


def _read_text(path: str, name: str, encoding: str | None) -> str:
    try:
        text = decode(_read_bytes(path, name), name, encoding)
    except EncodingError as error:
        raise FileError(f"{error}, or name its code page, as in --encoding cp1251") from None
    if fence := _CODE_FENCE.match(text):
        text = "\n" * fence[0].count("\n") + text[fence.end() :].rstrip().removesuffix("```")
    if not text or text.isspace():
        raise FileError(f"{name} is empty")
    return text


def _read_bytes(path: str, name: str) -> bytes:
    data: bytes | None
    try:
        if path == "-":
            data = sys.stdin.buffer.read(MAX_FILE_BYTES + 1)
        else:
            with Path(path).open("rb") as file:
                too_large = os.fstat(file.fileno()).st_size > MAX_FILE_BYTES
                data = None if too_large else file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise FileError(f"cannot read {name}: {error.strerror}") from None
    if data is None or len(data) > MAX_FILE_BYTES:
        raise FileError(f"{name} is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")
    return data


def _drop_totals_row(table: Table) -> None:
    """Drop the last row if it is a spreadsheet's row of totals, which would be read as a job."""
    ids, deadlines = table.columns.get("id", []), table.columns["deadline"]
    if "deadline_in" in table.columns and not any(deadlines):
        deadlines = table.columns["deadline_in"]
    if len(ids) < 2 or not _TOTALS_LABEL.fullmatch(ids[-1]):
        return
    if not ids[-1] and (len(ids) < 3 or not all(ids[:-1]) or not deadlines[-1]):
        return
    if deadlines[-1]:
        *values, total = (max(readings(cell).values(), default=None) for cell in deadlines)
        if total != sum(filter(None, values)):
            return
    log.warning("%s, line %d: skipped a row of totals", table.name, table.lines.pop())
    for cells in table.columns.values():
        cells.pop()
    del table.payloads[len(table.lines) :]


def _ids(table: Table) -> list[str]:
    cells = table.columns.get("id") or [""] * len(table.lines)
    ids = [str(cell) or f"row-{number}" for number, cell in enumerate(cells, 1)]
    if len(set(ids)) < len(ids):
        rows: dict[str, int] = {}
        for row, job_id in enumerate(ids):
            if rows.setdefault(job_id, row) != row:
                raise FileError(
                    f"{table.name}, {table.place(row)}, column id: {quote(job_id)} is already "
                    f"used on {table.place(rows[job_id])}"
                )
    return ids
