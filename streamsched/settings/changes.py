"""Sorts the changes in a config file into those that a running service can make, and the rest."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from pydantic import BaseModel

from streamsched.settings.lanes import LIVE_SETTINGS, LaneSettings
from streamsched.settings.service import Settings

_LIVE_AT_THE_TOP = ("log_format", "log_level", "http_write", "http_payloads")


class Changes(NamedTuple):
    in_force: Settings
    """The running settings, with the changes that need no restart."""
    applied: list[str]
    need_restart: list[str]


def sort_changes(running: Settings, wanted: Settings) -> Changes:
    running, wanted = _with_default_lane(running), _with_default_lane(wanted)
    in_force = running.model_copy(
        update={
            **{name: getattr(wanted, name) for name in _LIVE_AT_THE_TOP},
            "lanes": _with_live_changes(running.lanes, wanted.lanes),
            "templates": _with_live_changes(running.templates, wanted.templates),
        }
    )
    applied, left = _differences(running, in_force, ""), _differences(in_force, wanted, "")
    return Changes(in_force, list(applied), list(left))


def _with_default_lane(settings: Settings) -> Settings:
    return settings.model_copy(update={"lanes": settings.named_lanes()})


def _with_live_changes(
    running: Mapping[str, LaneSettings], wanted: Mapping[str, LaneSettings]
) -> dict[str, LaneSettings]:
    lanes = dict(running)
    for name, lane in running.items():
        # Under another clock the same text means something else, so the whole lane must wait.
        if (new := wanted.get(name)) and new.clock == lane.clock:
            mixed = lane.model_copy(update={key: getattr(new, key) for key in LIVE_SETTINGS})
            # It must also wait if a live change needs another one, as `max_unacked` needs `pool`.
            with suppress(ValueError):
                mixed.check()
                lanes[name] = mixed
    return lanes


def _differences(old: object, new: object, place: str) -> Iterator[str]:
    """The dotted names of the settings that differ."""
    if isinstance(old, BaseModel) and isinstance(new, BaseModel):
        for name, field in type(old).model_fields.items():
            inner = f"{place}.{field.alias or name}".lstrip(".")
            yield from _differences(getattr(old, name), getattr(new, name), inner)
    elif isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from _differences(old.get(key), new.get(key), f"{place}.{key}")
        # The first pattern that matches is used, so the order of patterns is a setting too.
        shared = [key for key in old if key in new]
        if any("*" in key for key in shared) and shared != [key for key in new if key in old]:
            yield place
    elif old != new:
        yield place
