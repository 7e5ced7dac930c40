"""The arguments shared by the commands that read a job file."""

import argparse
from collections.abc import Collection
from datetime import UTC, tzinfo
from typing import get_args
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from streamsched.files import JobFile, read_jobs
from streamsched.files.dates import DateOrder
from streamsched.protocol.spans import parse_duration
from streamsched.text import quote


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
        help="the zone of date-times that have no offset, such as Europe/Berlin or UTC",
    )
    group.add_argument(
        "--date-order",
        choices=get_args(DateOrder),
        help="the order of day, month and year in a date such as 03/04/2025",
    )
    group.add_argument("--encoding", metavar="NAME", help="the file's code page, such as cp1251")


def load_jobs(arguments: argparse.Namespace, needs: Collection[str] = ()) -> JobFile:
    return read_jobs(
        arguments.file,
        slot_ns=arguments.slot,
        zone=arguments.timezone,
        encoding=arguments.encoding,
        date_order=arguments.date_order,
        needs=needs,
    )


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
