"""The stored format: each record sets or deletes rows in named tables.

A record is `{"format": 1, "tables": {TABLE: {KEY: ROW or null}}}`. Applying one twice is harmless,
which is what lets clean-up copy rows forward a few at a time while work goes on.
"""

from collections import defaultdict
from typing import Any

from pydantic_core import from_json, to_json

from streamsched.journal.interface import JournalError

FORMAT = 1

Tables = dict[str, dict[str, Any]]
Changes = defaultdict[str, dict[str, Any]]
Row = tuple[str, str, Any]


def new_changes() -> Changes:
    return defaultdict(dict)


def encode(changes: Tables) -> bytes:
    return to_json({"format": FORMAT, "tables": changes})


def apply(record: bytes, tables: Changes) -> None:
    try:
        document = from_json(record)
        require_known(document["format"])
        for name, rows in document["tables"].items():
            table = tables[name]
            table.update(rows)
            for key in [key for key, row in rows.items() if row is None]:
                del table[key]
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise JournalError(f"the journal is damaged: a record cannot be read ({error})") from None


def require_known(version: int) -> None:
    if version > FORMAT:
        raise JournalError(
            f"the journal has format {version}, but this release reads up to format {FORMAT}; "
            "upgrade streamsched"
        )
