"""JSON and JSON Lines, decoded one job at a time so that each job keeps its line number."""

import json
import math
import re
from collections.abc import Iterator
from typing import Any

from streamsched.files.table import PADDING, Headings, JsonNumber, Table, named_cost, optional_field
from streamsched.text import FileError, quote

MAX_HEADINGS = 1000
MAX_OPTIONAL_COLUMNS = 32

_OTHER_REQUESTS = ("recur", "amend", "retry")
_GAP = re.compile(r"(?:\s++|//[^\n]*+|/\*(?s:.*?)\*/)*+")
_GAP_OR_COMMA = re.compile(r"(?:[\s,]++|//[^\n]*+|/\*(?s:.*?)\*/)*+")
_START = re.compile(r"\{|\[\s*(?:[\[\]{\"/]|\d+\s*[,\]]|\Z)")
_WRAPPER = re.compile(r'\{\s*"jobs"\s*:\s*\[', re.IGNORECASE)


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError(f"{quote(text)} is not a finite number")
    return number


# Numbers stay text, since a float would round a large time. Objects become tuples of pairs,
# since a dict would hide a repeated key.
_AS_TYPED = json.JSONDecoder(
    object_pairs_hook=tuple, parse_int=str, parse_float=JsonNumber, parse_constant=str
)
_AS_VALUES = json.JSONDecoder(parse_float=_finite, parse_constant=_finite)


def looks_like_json(text: str) -> bool:
    return _START.match(text, _skip(_GAP, text, 0)) is not None


def read_json(text: str, name: str, headings: Headings) -> Table:
    table, column_for = Table(name), headings.column_for
    keys: dict[str, None] = {}
    cells: dict[str, list[str]] = {key: [] for key in ("id", "release", "deadline", "priority")}
    optional: dict[str, dict[int, str]] = {}
    line, counted_to = 1, 0
    try:
        for start, pairs in _objects(text):
            line += text.count("\n", counted_to, start)
            counted_to = start
            job: dict[str, Any] = {}
            payload = None
            for key, value in pairs:
                if key not in keys and len(keys) < MAX_HEADINGS:
                    keys[key] = None
                if (column := column_for(key)) is None:
                    if key == "op" and value in _OTHER_REQUESTS:
                        raise ValueError(f"its op is {quote(value)}, so it is not a job")
                    continue
                if column not in cells and (field := optional_field(column)):
                    try:
                        _note(optional, len(table.lines), value, column)
                    except ValueError as error:
                        table.faults.setdefault(field, FileError(f"{name}, line {line}: {error}"))
                    continue
                if column in job:
                    raise ValueError(f"the {column} is given twice")
                job[column] = value
                if column == "payload":
                    payload = _AS_VALUES.raw_decode(text, start)[0][key]
            for column, column_cells in cells.items():
                value = job.get(column)
                column_cells.append(
                    value.strip(PADDING) if type(value) is str else _cell(value, column)
                )
            table.lines.append(line)
            table.payloads.append(payload)
    except json.JSONDecodeError as error:
        raise FileError(
            f"{name}, line {error.lineno}, character {error.colno}: not valid JSON: {error.msg}"
        ) from None
    except ValueError as error:
        raise FileError(f"{name}, line {line}: {error}") from None
    except RecursionError:
        raise FileError(f"{name}: the JSON is nested too deeply") from None
    table.columns = {key: c for key, c in cells.items() if key == "deadline" or any(c)}
    for key, given in optional.items():
        if given:
            table.columns[key] = [given.get(row, "") for row in range(len(table.lines))]
    table.headings = list(keys)
    table.ignored = [key for key in keys if not column_for(key)]
    return table


def _note(optional: dict[str, dict[int, str]], row: int, value: object, column: str) -> None:
    if column == "cost" and type(value) is tuple:
        for name, amount in value:
            if not named_cost(f"cost.{name}"):
                raise ValueError(f"{quote(name)} cannot be the name of a cost")
            _note(optional, row, amount, f"cost.{name}")
        return
    if column not in optional and len(optional) >= MAX_OPTIONAL_COLUMNS:
        raise ValueError("the costs have too many different names")
    if row in (given := optional.setdefault(column, {})):
        raise ValueError(f"the {column} is given twice")
    if column.endswith("_in") and type(value) is tuple:  # a span such as {"minutes": 5}
        value = " ".join(f"{amount} {unit}" for unit, amount in value)
    given[row] = value.strip(PADDING) if type(value) is str else _cell(value, column)


def _cell(value: object, column: str) -> str:
    if value is None:
        return ""
    if isinstance(value, JsonNumber):
        return value
    kind = "true or false" if isinstance(value, bool) else "an array or an object"
    raise ValueError(f"the {column} must be a number or text, not {kind}")


def _skip(gap: re.Pattern[str], text: str, position: int) -> int:
    match = gap.match(text, position)
    return match.end() if match else position


def _objects(text: str) -> Iterator[tuple[int, tuple[tuple[str, Any], ...]]]:
    """Yield each object and its offset, whether bare, in an array or in `{"jobs": [...]}`."""
    closers: list[str] = []
    position = 0
    while (position := _skip(_GAP_OR_COMMA, text, position)) < len(text):
        character = text[position]
        if closers and character == closers[-1]:
            closers.pop()
            position += 1
        elif not closers and character == "[":
            closers, position = ["]"], position + 1
        elif not closers and (wrapper := _WRAPPER.match(text, position)):
            closers, position = ["}", "]"], wrapper.end()
        elif character == "{":
            pairs, end = _AS_TYPED.raw_decode(text, position)
            yield position, pairs
            position = end
        else:
            expected = "'}' after the jobs" if closers == ["}"] else 'a job like {"deadline": 3}'
            raise json.JSONDecodeError(f"expected {expected}", text, position)
    if closers:
        raise json.JSONDecodeError(f"the file ends before its '{closers[-1]}'", text, position)
