"""Reads a device's payload, which may be JSON or bare text."""

import json
from typing import Any

MISSING = object()


def as_text(payload: bytes) -> str:
    return payload.decode(errors="replace").strip()


def read(payload: bytes) -> Any:
    """The payload's JSON value, or else its text."""
    text = as_text(payload)
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return text


def field(value: Any, name: str) -> Any:
    """The field with this name, or MISSING. A dot leads into a nested object."""
    if isinstance(value, dict) and name in value:
        return value[name]
    for key in name.split("."):
        value = value.get(key, MISSING) if isinstance(value, dict) else MISSING
    return value
