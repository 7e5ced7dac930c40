"""Recognises an action: a command whose outcome depends on the state that it finds.

Toggles, steps and moves are actions, and so are scenes and button presses. A setting that is taken
for an action only costs a turn, while an action that is taken for a setting can be lost. So the
lists here lean towards actions.
"""

import re

_WORDS = frozenset(
    {"toggle", "step", "move", "stop", "up", "down", "next", "previous"}
    | {"increase", "decrease", "increment", "decrement"}
    | {"press", "pulse", "blink", "flash", "feed", "send"}
    # A scene stores or sets fields that it does not name, and so does a raw Zigbee command.
    | {"scene", "cluster"}
)
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_LONGEST_PHRASE = 64
_STEP_OF_A_LIGHT = re.compile(r"(brightness|color_?temp|hue|saturation)_(step|move)\w*|toggle")

# Tasmota ignores case, and numbers its outputs, as in POWER2.
_TASMOTA_ACTION = re.compile(
    r"(backlog|json|event|publish|add|sub|mult|\w+send|shutter(change|toggle|stop)[a-z]*)\d*"
)
_TASMOTA_VALUES = (
    (re.compile(r"(led)?power\d*"), re.compile(r"[234]")),  # toggle, blink, and stop blinking
    (re.compile(r"(dimmer|counter|channel|ct)\d*"), re.compile(r"-\d+")),
    (re.compile(r"color\d*"), re.compile(r".*=")),  # keeps the channels that are not given
)
_SIGN = re.compile(r"[-+<>!]|\+[\d.]+")


def topic_names_action(topic: str) -> bool:
    """Other levels than the last are mostly names that people chose, such as "Front step"."""
    levels = topic.lower().split("/")
    return (
        "/bridge/request/" in topic  # Zigbee2MQTT's own commands name their object in a field
        or any(map(_STEP_OF_A_LIGHT.fullmatch, levels))
        or names_action(topic.rpartition("/")[2])
    )


def names_action(name: str) -> bool:
    return _has_action_word(name) or _TASMOTA_ACTION.fullmatch(name.lower()) is not None


def value_is_action(name: str, value: str) -> bool:
    """`name` is the value's field, or the last level of its topic."""
    if len(value) > _LONGEST_PHRASE:
        return False
    return (
        _has_action_word(value)
        or _SIGN.fullmatch(value) is not None
        or any(
            command.fullmatch(name.lower()) and values.fullmatch(value)
            for command, values in _TASMOTA_VALUES
        )
    )


def _has_action_word(text: str) -> bool:
    return any(word.lower() in _WORDS for word in _WORD.findall(text))
