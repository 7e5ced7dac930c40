"""The columns that only limits read: a job's cost and its group."""

import logging
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from itertools import islice, repeat

from streamsched.files.numbers import whole_numbers
from streamsched.files.table import Table, named_cost
from streamsched.text import FileError, quote, shorten

log = logging.getLogger(__name__)

_SHOWN_LOOKALIKES = 5
_IF_EMPTY = {"cost": "it counts as 1", "group": "no group's limit or order applies"}
_WHOLE_NUMBER = re.compile(r"([+-]?)0*(\d+)(?:[.,]0+)?")


def read_costs(table: Table, needs: Collection[str]) -> Iterable[int | dict[str, int]]:
    """`needs` may hold "cost", and named costs such as "cost.input"."""
    wanted = [each for each in needs if each.startswith("cost.")]
    needed = bool(wanted) or "cost" in needs
    named = [
        each for each in table.columns if each.startswith("cost.") and any(table.columns[each])
    ]
    try:
        if fault := table.faults.get("cost"):
            raise fault
        plain = whole_numbers(table, "cost", 1, empty=1)
        parts = {column: whole_numbers(table, column, 0) for column in named}
    except FileError as fault:
        _leave_out("cost", fault, needed=needed)
        return repeat(1)
    if named or not any(table.columns.get("cost", ())):
        for column in wanted:
            if column not in named:
                _has(table, column, needed=True)
    elif wanted:
        log.warning("%s has no named costs, so its cost counts under every name", table.name)
    if named:
        return list(_named_costs(table, parts, plain, needed=needed))
    _has(table, "cost", needed="cost" in needs or (needed and "cost" in table.columns))
    return plain


def _named_costs(
    table: Table, parts: dict[str, list[int]], plain: list[int], *, needed: bool
) -> Iterator[int | dict[str, int]]:
    """As on a lane, each job has either named costs or one plain number."""
    waived = {name: 0 for column in table.waived if (name := named_cost(column))}
    for row, number in enumerate(plain):
        given = {
            column.removeprefix("cost."): amounts[row]
            for column, amounts in parts.items()
            if table.columns[column][row]
        }
        if needed and not (given or ("cost" in table.columns and table.columns["cost"][row])):
            raise table.error(row, next(iter(parts)), "the job has no cost, and a limit needs one")
        yield given | waived if given else number


def read_groups(table: Table, needs: Collection[str]) -> Iterable[str | None]:
    if fault := table.faults.get("group"):
        _leave_out("group", fault, needed="group" in needs)
    if fault or not _has(table, "group", needed="group" in needs):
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


def _has(table: Table, column: str, *, needed: bool) -> bool:
    if any(cells := table.columns.get(column, [])):
        if needed and "" in cells:
            log.warning(
                "%s, %s: no %s, so %s (jobs without one: %d)",
                *(table.name, table.place(cells.index("")), column, _IF_EMPTY[column]),
                cells.count(""),
            )
        return True
    if needed and column not in table.waived and table.lines:
        raise FileError(
            f"{table.name}: a limit needs each job's {column}, but no column gives one. "
            f"{table.list_headings()}. Name it with --column {column}=HEADING, or give "
            f"--column {column}= if the jobs have none"
        )
    return False


def _leave_out(column: str, fault: FileError, *, needed: bool) -> None:
    if needed:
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
