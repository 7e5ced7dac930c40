"""The settings that `configure` has changed. One lasts until the config file changes it too."""

from typing import Any

from pydantic_core import from_json, to_json

from streamsched.settings.lanes import LaneSettings

# For each setting, its new value and the config file's, as they are stored.
Overrides = dict[str, list[Any]]


def as_stored(value: object) -> Any:
    return from_json(to_json(value))


def shown(stored: object) -> object:
    """A stored value, for a log line."""
    if isinstance(stored, list):
        return " ".join(stored)
    return to_json(stored).decode() if isinstance(stored, dict) else stored


def differs(one: object, other: object) -> bool:
    """The order of a table's keys counts, because the first pattern that matches wins."""
    return to_json(one) != to_json(other)


def still_standing(overrides: Overrides, configured: LaneSettings) -> Overrides:
    return {
        name: pair
        for name, pair in overrides.items()
        if not differs(getattr(configured, name), pair[1])
    }


def apply(overrides: Overrides, configured: LaneSettings) -> LaneSettings:
    """Raises ValueError if the result is not sound."""
    values = {name: pair[0] for name, pair in overrides.items()}
    return configured.changed(values) if values else configured
