"""What every file format is read into: columns of cells, and the line that each row came from."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache

from streamsched.protocol.requests import COST_NAME
from streamsched.text import FileError, quote

PADDING = " \t\n\0\xa0\u200b\u202f\u3000"

# A file may use these headings for something else, so a bad value is an error only if it is needed.
OPTIONAL_COLUMNS = ("cost", "group", "release_in", "deadline_in", "sent_at")
COLUMNS = ("id", "release", "deadline", "priority", "payload", *OPTIONAL_COLUMNS)

_SHOWN_HEADINGS = 30
_COLUMN_NAME = re.compile(
    r"(?:job|task)?(id|priority|payload|release|deadline|cost|group)"
    r"|(release|deadline)(?:slots?|time|date|datetime|at)"
)
_NAMED_COST = re.compile(rf"(?i:cost)\.({COST_NAME})")
_TWO_WORDS = {column.replace("_", ""): column for column in COLUMNS if "_" in column}


class Headings:
    """Says which job field a heading such as `Job ID` or `release_time` stands for."""

    def __init__(
        self, named: Mapping[str, str] | None = None, cost_names: Iterable[str] = ()
    ) -> None:
        """`named` gives the heading for some fields. An empty one leaves its field unread.

        For each of `cost_names`, such as "input", a heading like `input` or `input_cost` will do.
        """
        self.named = dict(named or {})
        self._chosen = {
            letters_of(form.format(name)): f"cost.{name}"
            for name in cost_names
            for form in ("{}", "cost {}", "{} cost", "{} tokens")
            if f"cost.{name}" not in self.named and not _usual_column(form.format(name))
        }
        self._chosen |= {letters_of(each): name for name, each in self.named.items() if each}
        self.column_for = lru_cache(maxsize=1024)(self._column_for)

    def _column_for(self, heading: str) -> str | None:
        if (letters := letters_of(heading)) in self._chosen and heading:
            return self._chosen[letters]
        column = _usual_column(heading)
        return None if column in self.named else column


def _usual_column(heading: str) -> str | None:
    if name := named_cost(heading):
        return f"cost.{name}"
    match = _COLUMN_NAME.fullmatch(letters := letters_of(heading))
    return (match[1] or match[2]) if match else _TWO_WORDS.get(letters)


def named_cost(heading: str) -> str | None:
    """The name in a heading such as `cost.input`."""
    found = _NAMED_COST.fullmatch(heading)
    return found and found[1]


def optional_field(column: str) -> str | None:
    """The optional field that a column gives, or gives a part of."""
    field_name = column.partition(".")[0]
    return field_name if field_name in OPTIONAL_COLUMNS else None


def letters_of(heading: str) -> str:
    """A heading without its case, spaces and punctuation, unless it has nothing else."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", heading).casefold()) or heading


class JsonNumber(str):
    """A number as JSON spelled it, so its point is surely a decimal point."""

    __slots__ = ()


@dataclass(slots=True)
class Table:
    name: str
    lines: list[int] = field(default_factory=list)
    columns: dict[str, list[str]] = field(default_factory=dict)
    """Cells without padding, one for each line; an absent value is empty."""
    payloads: list[object] = field(default_factory=list)
    headings: list[str] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)
    """The headings that name no job field."""
    waived: set[str] = field(default_factory=set)
    """The fields that the user has said no column gives."""
    faults: dict[str, FileError] = field(default_factory=dict)
    """Why an optional column cannot be used."""

    def place(self, row: int) -> str:
        line = self.lines[row]
        shared = self.lines[max(row - 1, 0) : row + 2].count(line) > 1
        return f"line {line} (job {row + 1})" if shared else f"line {line}"

    def list_headings(self) -> str:
        return f"The columns are {', '.join(map(quote, self.headings[:_SHOWN_HEADINGS]))}"

    def error(self, row: int, column: str, problem: str) -> FileError:
        cell = self.columns[column][row]
        subject = f"{quote(cell)} " if cell else ""
        return FileError(f"{self.name}, {self.place(row)}, column {column}: {subject}{problem}")
