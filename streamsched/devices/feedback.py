"""Reads what a device says back: its reply to a command, and whether it is online."""

import re
from functools import lru_cache
from typing import Any

from streamsched.devices import payloads

_ANY_VALUE = "*"
_FIELD_OF_COMMAND = re.compile(r"\{([^{}\"]+)\}")
_AVAILABILITY = {
    **dict.fromkeys(("online", "connected", "true", "1"), True),
    **dict.fromkeys(("offline", "disconnected", "false", "0"), False),
}


def availability(payload: bytes) -> bool | None:
    """Whether a payload says "online" in one of the usual ways. None if it says neither."""
    said = payloads.read(payload)
    if isinstance(said, dict):
        said = said.get("state", said.get("status"))
    return _AVAILABILITY.get(str(said).lower()) if isinstance(said, str | int) else None


def fits(pattern: Any, payload: bytes, command: bytes = b"") -> bool:
    """Whether a payload fits a pattern.

    A table names fields that the payload must have, a list gives choices, and anything else is a
    value. "*" stands for any value, and "{name}" for the value of that field in `command`.
    """
    text, value = _read_once(payload)
    return pattern == text or _fits(pattern, value, payloads.read(command))


@lru_cache(maxsize=1)
def _read_once(payload: bytes) -> tuple[str, Any]:
    """One reply is tried against each command that waits for one."""
    return payloads.as_text(payload), payloads.read(payload)


def _fits(pattern: Any, value: Any, command: Any) -> bool:
    if value is payloads.MISSING:
        return False
    if isinstance(pattern, list):
        return any(_fits(choice, value, command) for choice in pattern)
    if isinstance(pattern, dict):
        return all(
            _fits(inner, payloads.field(value, name), command) for name, inner in pattern.items()
        )
    if isinstance(pattern, str) and (named := _FIELD_OF_COMMAND.fullmatch(pattern)):
        return _same(payloads.field(command, named[1]), value)
    return pattern == _ANY_VALUE or _same(pattern, value)


def _same(wanted: Any, value: Any) -> bool:
    """Devices are loose about quotes, so "1" is the same as 1."""
    if isinstance(wanted, str) != isinstance(value, str):
        wanted, value = (
            payloads.read(each.encode(errors="replace")) if isinstance(each, str) else each
            for each in (wanted, value)
        )
    if isinstance(wanted, dict | list):
        return False
    return isinstance(wanted, bool) == isinstance(value, bool) and bool(wanted == value)
