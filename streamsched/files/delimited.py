"""CSV and its relatives. The header row tells the separator, so nothing is sniffed from data."""

import csv
import io
import re
from dataclasses import dataclass

from streamsched.files.table import PADDING, Headings, Table, optional_field
from streamsched.text import FileError, quote

HEADER_SEARCH_LINES = 100
MAX_CELL_CHARACTERS = 16 * 2**20

_DEADLINES = ("deadline", "deadline_in")
_SEPARATORS = ",;\t|"
_SEPARATOR_LINE = re.compile(r'"?sep=(.)', re.IGNORECASE)
_NUMBER_OR_TIME = re.compile(r"\d[\d\s.,:/+TZ-]*(?:ms|[smhd])?")
_OTHER_FORMATS = {
    r"\[+(lanes|templates)\.": (
        "a config file, not jobs: give it as --config, or try it with `streamsched serve --check`"
    ),
    r"\s*(- +)?deadline(_in)?: ": "YAML: save the jobs as CSV or JSON",
}


@dataclass(frozen=True, slots=True)
class _Header:
    line: int
    separator: str
    headings: list[str]
    columns: list[str | None]

    @property
    def key_position(self) -> int:
        """Where a row most surely has a value."""
        named = [each for each in (*_DEADLINES, "release", *self.columns) if each]
        return self.columns.index(next(each for each in named if each in self.columns))


def read_delimited(text: str, name: str, headings: Headings, *, needs_deadline: bool) -> Table:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_CELL_CHARACTERS))
    source = io.StringIO(text)
    top = text.split("\n", HEADER_SEARCH_LINES)[:HEADER_SEARCH_LINES]
    header = _find_header(top, name, headings, needs_deadline=needs_deadline)
    for _ in range(header.line):
        source.readline()
    table = Table(name, headings=list(filter(None, header.headings)))
    table.ignored = [each for each in table.headings if not headings.column_for(each)]
    positions = _positions(header, name, table.faults)
    cells: dict[str, list[str]] = {column: [] for column in positions}
    sinks = [(cells[column].append, position) for column, position in positions.items()]
    width, key_at = len(header.headings), header.key_position
    named_width = max(i for i, heading in enumerate(header.headings, 1) if heading)
    rows = csv.reader(source, delimiter=header.separator, skipinitialspace=True, strict=True)
    next_line = header.line + 1
    try:
        for row in rows:
            line, next_line = next_line, header.line + rows.line_num + 1
            if len(row) != width:
                if "".join(row[named_width:]).strip(PADDING):
                    raise FileError(
                        f"{name}, line {line}: {len(row)} values under {named_width} headings: "
                        f"put quotes around a value that contains {header.separator!r}"
                    )
                row += [""] * (width - len(row))
            if row[key_at].strip(PADDING) or "".join(row).strip(PADDING):
                table.lines.append(line)
                for append, position in sinks:
                    append(row[position])
    except csv.Error as error:
        raise FileError(
            f"{name}, line {next_line}: {error}: look for a quote that is unclosed or not doubled"
        ) from None
    table.payloads = [cell or None for cell in cells.pop("payload", [])]
    table.columns = {key: [c.strip(PADDING) for c in column] for key, column in cells.items()}
    table.columns.setdefault("deadline", [""] * len(table.lines))
    return table


def _split(line: str, separator: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except (csv.Error, ValueError):
        return []
    return [cell.strip(PADDING) for cell in cells]


def _find_header(lines: list[str], name: str, names: Headings, *, needs_deadline: bool) -> _Header:
    """Choose the line and separator that name the most job fields. One with a deadline wins."""
    declared = _SEPARATOR_LINE.match(lines[0])
    separators = (declared[1] if declared else "") + _SEPARATORS
    header, best = None, (needs_deadline, 0)
    for number, line in enumerate(lines, 1):
        for separator in separators:
            headings = _split(line, separator)
            columns = list(map(names.column_for, headings))
            fields = set(columns) - {None}
            if (score := (not fields.isdisjoint(_DEADLINES), len(fields))) > best:
                header, best = _Header(number, separator, headings, columns), score
    if header is None:
        first = next((line for line in lines if line.strip()), "")
        for pattern, what in _OTHER_FORMATS.items():
            if any(re.match(pattern, line) for line in lines):
                raise FileError(f"{name} looks like {what}")
        raise FileError(
            f"{name}: no header row with a deadline column; the file starts {quote(first)}: "
            "put a line such as id,release,deadline above the jobs, or give "
            "--column deadline=HEADING"
        )
    # Sorting a file can move its header down. Jobs above it must not be skipped as if they were a
    # title.
    key_at = header.key_position
    for number, line in enumerate(lines[: header.line - 1], 1):
        cells = _split(line, header.separator)
        if len(cells) == len(header.headings) and _NUMBER_OR_TIME.fullmatch(cells[key_at]):
            raise FileError(
                f"{name}, line {number}: {quote(line)} looks like a job above the header on "
                f"line {header.line}: move the header to the top"
            )
    return header


def _positions(header: _Header, name: str, faults: dict[str, FileError]) -> dict[str, int]:
    positions: dict[str, int] = {}
    for position, column in enumerate(header.columns):
        if column and positions.setdefault(column, position) != position:
            fault = FileError(
                f"{name}, line {header.line}: columns {positions[column] + 1} and {position + 1} "
                f"both give the {column}: rename one"
            )
            if not (optional := optional_field(column)):
                raise fault
            faults[optional] = fault
    return positions
