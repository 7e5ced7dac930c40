"""The columns that only limits read: a job's cost and its group."""

import logging
import re
import unicodedata
from collections.abc import Collection, Iterable
from itertools import islice, repeat

from streamsched.files.numbers import whole_numbers
from streamsched.files.table import Table
from streamsched.text import FileError, quote, shorten

log = logging.getLogger(__name__)

_SHOWN_LOOKALIKES = 5
_IF_EMPTY = {"cost": "it counts as 1", "group": "no group's limit or order applies"}
_WHOLE_NUMBER = re.compile(r"([+-]?)0*(\d+)(?:[.,]0+)?")


def read_costs(table: Table, needs: Collection[str]) -> Iterable[int]:
    if _is_usable(table, "cost", needs):
        try:
            return whole_numbers(table, "cost", 1, empty=1)
        except FileError as fault:
            _leave_out("cost", fault, needs)
    return repeat(1)


def read_groups(table: Table, needs: Collection[str]) -> Iterable[str | None]:
    if not _is_usable(table, "group", needs):
        return repeat(None)
    groups = [str(cell) or None for cell in table.columns["group"]]
    for first, other in islice(_lookalikes(groups), _SHOWN_LOOKALIKES):
        # Escapes show the difference where two texts would print alike.
        same = unicodedata.normalize("NFC", first) == unicodedata.normalize("NFC", other)
        names = [ascii(shorten(each, 60)) if same else quote(each) for each in (other, first)]
        log.warning(
            "%s, %s: group %s looks like %s on %s, but they count as two groups",
            *(
                table.name,
                table.place(groups.index(other)),
                *names,
                table.place(groups.index(first)),
            ),
        )
    return groups


def _is_usable(table: Table, column: str, needs: Collection[str]) -> bool:
    if fault := table.faults.get(column):
        _leave_out(column, fault, needs)
        return False
    if any(cells := table.columns.get(column, [])):
        if column in needs and "" in cells:
            log.warning(
                "%s, %s: no %s, so %s (jobs without one: %d)",
                *(table.name, table.place(cells.index("")), column, _IF_EMPTY[column]),
                cells.count(""),
            )
        return True
    if column in needs and column not in table.waived and table.lines:
        raise FileError(
            f"{table.name}: a limit needs each job's {column}, but no column gives one. "
            f"{table.list_headings()}. Name it with --column {column}=HEADING, or give "
            f"--column {column}= if the jobs have none"
        )
    return False


def _leave_out(column: str, fault: FileError, needs: Collection[str]) -> None:
    if column in needs:
        raise fault
    log.warning("%s; so no %s is used", fault, column)


def _lookalikes(groups: Iterable[str | None]) -> Iterable[tuple[str, str]]:
    firsts: dict[str, str] = {}
    for group in filter(None, dict.fromkeys(groups)):
        if (first := firsts.setdefault(_likeness(group), group)) != group:
            yield first, group


def _likeness(group: str) -> str:
    """What is left of a name without the differences that typing and spreadsheets introduce."""
    if not (group.isascii() and group.isprintable()):
        shown = (c for c in group if unicodedata.category(c) != "Cf")
        group = unicodedata.normalize("NFKC", "".join(shown))
    group = " ".join(group.casefold().split()).rstrip(".\u3002 ")
    number = _WHOLE_NUMBER.fullmatch(group)
    return number[1].strip("+") + number[2] if number else group
