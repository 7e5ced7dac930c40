"""The arguments shared by the commands that read a job file."""

import argparse
import logging
from collections.abc import Collection
from datetime import UTC, tzinfo
from typing import get_args
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from streamsched.files.dates import DateOrder
from streamsched.files.reader import read_table
from streamsched.files.table import COLUMNS, Headings, Table, letters_of, named_cost
from streamsched.files.windows import Timing
from streamsched.protocol.spans import parse_duration
from streamsched.text import FileError, quote

log = logging.getLogger(__name__)


def add_file_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        help="CSV, TSV, JSON or JSON Lines of id, release and deadline; - for standard input",
    )
    group = parser.add_argument_group("reading the file")
    group.add_argument(
        "--slot",
        type=_slot_ns,
        metavar="LENGTH",
        help="the slot length, such as 100ms, when the file holds date-times or Unix seconds",
    )
    group.add_argument(
        "--timezone",
        type=_zone,
        metavar="ZONE",
        help="the zone of date-times that have no offset, such as Europe/Berlin or UTC; with no "
        "config, also of calendar windows",
    )
    group.add_argument(
        "--date-order",
        choices=get_args(DateOrder),
        help="the order of day, month and year in a date such as 03/04/2025",
    )
    group.add_argument("--encoding", metavar="NAME", help="the file's code page, such as cp1251")

    group.add_argument(
        "--column",
        action="append",
        type=_column,
        metavar="FIELD=HEADING",
        help="the column that holds a field, as in cost=tokens or group=chat_id; may be repeated",
    )


def open_table(
    arguments: argparse.Namespace, cost_names: Collection[str] = (), *, needs_deadline: bool = True
) -> Table:
    named = dict(arguments.column or ())
    used = [letters_of(heading) for heading in named.values() if heading]
    if len(named) < len(arguments.column or ()) or len(set(used)) < len(used):
        raise FileError("--column: name each field and each heading only once")
    return read_table(
        arguments.file,
        arguments.encoding,
        Headings(named, cost_names),
        needs_deadline=needs_deadline,
    )


def timing_for(arguments: argparse.Namespace, slot_ns: int | None) -> Timing:
    return Timing(slot_ns, arguments.timezone, arguments.date_order)


def note_unused(table: Table, fields: Collection[str], effect: str) -> None:
    """Say which of these fields the file gives, since a live lane would have acted on them."""
    if given := [each for each in table.ignored if each in fields]:
        log.warning("%s: %s (not used: %s)", table.name, effect, ", ".join(given))


def _column(text: str) -> tuple[str, str]:
    name, equals, heading = (part.strip() for part in text.partition("="))
    if equals and named_cost(name):
        return f"cost.{named_cost(name)}", heading
    if not equals or name.lower() not in COLUMNS:
        raise argparse.ArgumentTypeError(
            f"write FIELD=HEADING, as in cost=tokens, where FIELD is one of {', '.join(COLUMNS)}"
            ", or cost.NAME"
        )
    return name.lower(), heading


def _slot_ns(text: str) -> int:
    try:
        slot_ns = parse_duration(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    if slot_ns <= 0:
        raise argparse.ArgumentTypeError("a slot must be longer than zero")
    return slot_ns


def _zone(name: str) -> tzinfo:
    try:
        return UTC if name.upper() == "UTC" else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise argparse.ArgumentTypeError(
            f"{quote(name)} is not a time zone: use a name such as Europe/Berlin or UTC"
        ) from None
