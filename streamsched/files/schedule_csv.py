"""The schedule as CSV that a spreadsheet opens without running any of it."""

import csv
from collections.abc import Iterator
from typing import TextIO

from streamsched.files.report import Report

# The last four are the full-width signs, which East Asian spreadsheets treat alike.
_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")


def write_csv(report: Report, out: TextIO) -> None:
    out.write("\ufeff")  # Without the mark, Excel reads UTF-8 as a Windows code page.
    # Quoting all text keeps an id such as `a;=1` in one cell where `;` is the separator.
    csv.writer(out, quoting=csv.QUOTE_NONNUMERIC).writerows(_rows(report))


def _rows(report: Report) -> Iterator[list[str | int]]:
    timeline = report.file.timeline
    when = timeline.format if timeline else int
    yield [
        "id",
        "release",
        "deadline",
        "status",
        "slot",
        "machine",
        *(["time"] if timeline else []),
    ]
    for run in report.solution.schedule:
        job, time = run.job, [when(run.slot)] if timeline else []
        window = [when(job.release), when(job.deadline)]
        yield [_as_text(job.id), *window, "on_time", run.slot, run.machine, *time]
    blanks = [""] * (3 if timeline else 2)
    for job in report.solution.missed:
        yield [_as_text(job.id), when(job.release), when(job.deadline), "missed", *blanks]


def _as_text(text: str) -> str:
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text
