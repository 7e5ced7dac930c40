"""`streamsched check`: solve a job file with no broker."""

import argparse
import gc
import json
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from streamsched.cli.checked_lane import (
    CheckedLane,
    add_lane_arguments,
    checked_lane,
    configured_lane,
    cost_names,
)
from streamsched.cli.file_options import add_file_arguments, note_unused, open_table
from streamsched.core.batch import fewest_machines, solve_under
from streamsched.files import JobFile
from streamsched.files.chart import write_svg
from streamsched.files.reader import jobs_in
from streamsched.files.report import Report
from streamsched.files.schedule_csv import write_csv
from streamsched.text import FileError, printable

log = logging.getLogger(__name__)

EXIT_FEASIBLE = 0
EXIT_INFEASIBLE = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_file_arguments(parser)
    add_lane_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print the full result as JSON")
    parser.add_argument("--csv", type=Path, metavar="FILE", help="write the schedule as CSV")
    parser.add_argument("--svg", type=Path, metavar="FILE", help="draw the schedule as a chart")
    parser.epilog = "Exits 0 if every deadline can be met, 1 if not, and 2 on bad input."


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Pause the garbage collector, which would rescan the jobs as they pile up and free nothing."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_collector_paused()
def run(arguments: argparse.Namespace) -> int:
    _refuse_clashing_files(arguments)
    report = _check(arguments)
    for path, write in ((arguments.csv, write_csv), (arguments.svg, write_svg)):
        if path:
            _save(path, write, report)
    print(json.dumps(report.as_json()) if arguments.json else report.as_text(), flush=True)
    return EXIT_FEASIBLE if report.solution.feasible else EXIT_INFEASIBLE


def _check(arguments: argparse.Namespace) -> Report:
    file, lane = _read(arguments)
    calendar, rates = lane.capacity_for(file)
    ordered, prefer = lane.settings.ordered, lane.settings.prefer
    try:
        solution = solve_under(file.jobs, calendar, rates, "drop", ordered, prefer)
    except ValueError as error:
        raise FileError(printable(str(error))) from None
    rules = [limit.name for limit in rates.limits] + [f"prefer {each}" for each in prefer]
    rules += ["ordered groups"] * ordered + ["blackouts"] * (not calendar.always_open)
    return Report(file, calendar.machines, solution, fewest_machines(file.jobs), tuple(rules))


def _read(arguments: argparse.Namespace) -> tuple[JobFile, CheckedLane]:
    settings = configured_lane(arguments)
    has_default = bool(settings and settings.default_deadline_in)
    table = open_table(arguments, cost_names(arguments, settings), needs_deadline=not has_default)
    lane = checked_lane(arguments, settings, table)
    file = jobs_in(table, lane.timing, lane.needs)
    note_unused(table, ["key"], "no job replaces another here")
    for preference, column in (("priority", "priority"), ("turns", "group")):
        if preference in lane.settings.prefer and column not in table.columns:
            log.warning("%s has no %s for prefer %s to use", table.name, column, preference)
    return file, lane


def _refuse_clashing_files(arguments: argparse.Namespace) -> None:
    taken = {Path(arguments.file).resolve(): "the job file"}
    if arguments.config:
        taken[Path(arguments.config).resolve()] = "the config file"
    for option, path in (("--csv", arguments.csv), ("--svg", arguments.svg)):
        if path is None:
            continue
        if path == Path("-"):
            raise FileError(f"{option} needs a file name; standard output carries the report")
        if owner := taken.get(path.resolve()):
            raise FileError(f"{option} would overwrite {owner}: choose another name")
        taken[path.resolve()] = f"the {option} file"


def _save(path: Path, write: Callable[[Report, TextIO], None], report: Report) -> None:
    try:
        with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as out:
            write(report, out)
    except OSError as error:
        raise FileError(f"cannot write {printable(str(path))}: {error.strerror}") from None
