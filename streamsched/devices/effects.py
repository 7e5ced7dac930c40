"""Decides when a later command makes an earlier one on the same topic needless.

A command either sets fields, or is an action. It is safe to leave out a command if a later one sets
all its fields and no action came between the two. An action on any topic counts, since a group or
a scene can reach the same device: "on, step up, off" leaves another brightness than "step up, off".
"""

import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from streamsched.devices import actions, payloads

# Reading must be quick, so a command beyond these bounds is treated as an action.
_LONGEST_BYTES = 8192
_DEEPEST = 16

Path = tuple[str | None, ...]


class Effect(NamedTuple):
    fields: frozenset[Path]  # what it sets; the empty path is the whole payload
    subject: tuple[str | None, ...] = ()  # its values in the `coalesce_by` fields

    @property
    def is_action(self) -> bool:
        return not self.fields


ACTION = Effect(frozenset())


def effect_of(topic: str, payload: bytes, coalesce_by: Sequence[str] = ()) -> Effect:
    """The effect of a command that a device gets on `topic`."""
    if len(payload) > _LONGEST_BYTES or actions.topic_names_action(topic):
        return ACTION
    command = payloads.read(payload)
    # An empty message asks for something or triggers it, and sets nothing.
    if command in ("", {}) or _holds_action(topic.rpartition("/")[2], command, _DEEPEST):
        return ACTION
    named = (payloads.field(command, name) for name in coalesce_by)
    subject = (None if each is payloads.MISSING else json.dumps(each) for each in named)
    return Effect(frozenset(_fields(command, ())), tuple(subject))


def stands_in_for(later: Effect, earlier: Effect) -> bool:
    """The caller makes sure that both have one topic, and that no action came between them."""
    return (
        not earlier.is_action
        and later.subject == earlier.subject
        and later.fields >= earlier.fields
    )


def _holds_action(name: str, value: Any, depth_left: int) -> bool:
    if depth_left == 0:
        return True
    if isinstance(value, dict):
        return any(
            actions.names_action(key) or _holds_action(key, inner, depth_left - 1)
            for key, inner in value.items()
        )
    if isinstance(value, list):
        return any(_holds_action(name, inner, depth_left - 1) for inner in value)
    return actions.value_is_action(name, str(value))


def _fields(value: Any, path: Path) -> Iterator[Path]:
    if isinstance(value, dict) and value:
        for key, inner in value.items():
            yield from _fields(inner, (*path, key))
    else:
        # Zigbee2MQTT reads null as "leave this as it is", so null replaces only another null.
        yield (*path, None) if value is None else path
