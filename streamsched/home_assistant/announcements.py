"""Rewrites a bridge's announcement of an entity, so that the entity's commands are paced. No I/O.

An announcement is a JSON object that describes one entity, or a device with several of them. Any
key may be abbreviated, and "~" at either end of a topic stands for the value of the key "~".
"""

import json
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

Config = dict[str, Any]

_SHORT_KEYS = {
    "availability": "avty",
    "availability_mode": "avty_mode",
    "availability_template": "avty_tpl",
    "availability_topic": "avty_t",
    "child_devices": "cdevs",
    "command_topic": "cmd_t",
    "components": "cmps",
    "encoding": "e",
    "payload_available": "pl_avail",
    "payload_not_available": "pl_not_avail",
    "platform": "p",
}
_COMMAND_KEY_ENDINGS = (
    *("command_topic", "set_position_topic", "set_fan_speed_topic"),
    *("cmd_t", "set_pos_t", "set_fan_spd_t"),
)
# For an entity with a single availability topic: each key, and its name in a list of such topics.
_AVAILABILITY_KEYS = {
    "availability_topic": "topic",
    "availability_template": "value_template",
    "payload_available": "payload_available",
    "payload_not_available": "payload_not_available",
}
_TAKE_NO_COMMANDS = (
    *("binary_sensor", "camera", "device_automation", "device_tracker"),
    *("event", "image", "sensor", "tag"),
)


class Route(NamedTuple):
    topic: str  # where commands must be sent, to be paced
    availability_topic: str  # says whether the lane that takes them is running


Router = Callable[[str], Route | None]


class NotUnderstood(Exception):
    pass


def rewrite(payload: bytes, route: Router, *, of_device: bool) -> bytes:
    """The payload itself is returned if nothing in it is paced."""
    if not payload:
        return payload  # This removes the entity.
    try:
        config = _table(json.loads(payload), "it")
        paced = _pace_device(config, route) if of_device else _pace_entity(config, {}, route)
        return json.dumps(config, separators=(",", ":")).encode() if paced else payload
    except (ValueError, RecursionError):
        raise NotUnderstood("it is not JSON") from None


def _pace_device(device: Config, route: Router) -> bool:
    """An entity inherits each option that it does not give from its device."""
    # No entity may have both a list and a single availability topic, not even by inheritance.
    single = _pop(device, "availability_topic")
    shared, paced = _spelled_out(device), False
    for entity in _entities(device):
        if len(entity) == 1:
            continue  # An entity with only its platform is being removed, and must stay so.
        if single and _key(entity, "availability_topic") not in entity:
            entity["availability_topic"] = single
        if entity.get(_key(entity, "platform")) not in _TAKE_NO_COMMANDS:
            paced |= _pace_entity(entity, shared, route)
    if paced:
        _redirect(device, _spelled_out(device), route)
    return paced


def _entities(device: Config) -> Iterator[Config]:
    for part in (device, *_as_list(device.get(_key(device, "child_devices")))):
        components = _table(part, "a child device").get(_key(part, "components"), {})
        for entity in _table(components, "components").values():
            yield _table(entity, "a component")


def _pace_entity(entity: Config, shared: Config, route: Router) -> bool:
    options = ChainMap(_spelled_out(entity), shared)
    if not (routes := _redirect(entity, options, route)):
        return False
    # At QoS 0 the broker would not keep a command while the service is away.
    if options.get("qos") not in (2, "2"):
        entity["qos"] = 1
    _depend_on(entity, options, sorted({each.availability_topic for each in routes}))
    return True


def _redirect(config: Config, options: Mapping[str, Any], route: Router) -> list[Route]:
    routes = []
    for name, topic in options.items():
        if name.endswith(_COMMAND_KEY_ENDINGS) and topic is not None:
            if not isinstance(topic, str):
                raise NotUnderstood("a command topic is not text")
            if found := route(_expanded(topic, options.get("~"))):
                config[_key(config, name)] = found.topic
                routes.append(found)
    return routes


def _depend_on(entity: Config, options: Mapping[str, Any], topics: list[str]) -> None:
    """Make the entity unavailable unless these topics say "online" too, if that can be said."""
    sources = _as_list(options.get("availability"))
    if "availability_topic" in options:
        names = _AVAILABILITY_KEYS.items()
        sources = [{inner: options[name] for name, inner in names if name in options}]
    # There is one mode for the whole list, so "any of these, and that one" cannot be said.
    if len(sources) > 1 and options.get("availability_mode") != "all":
        return
    # Home Assistant reads availability in the entity's encoding too.
    if str(options.get("encoding", "utf-8")).lower() not in ("utf-8", "utf8", "ascii"):
        return
    for name in _AVAILABILITY_KEYS:
        _pop(entity, name)
    entity[_key(entity, "availability")] = [*sources, *({"topic": each} for each in topics)]
    entity[_key(entity, "availability_mode")] = "all"


def _expanded(topic: str, base: object) -> str:
    if base is not None and topic.endswith("~"):
        return f"{topic[:-1]}{base}"
    return f"{base}{topic[1:]}" if base is not None and topic.startswith("~") else topic


def _key(config: Config, name: str) -> str:
    """How this config spells a key."""
    return short if (short := _SHORT_KEYS.get(name, name)) in config else name


def _pop(config: Config, name: str) -> Any:
    return config.pop(_key(config, name), None)


def _spelled_out(config: Config) -> Config:
    shorts = _SHORT_KEYS.values()
    spelled = {name: config[short] for name, short in _SHORT_KEYS.items() if short in config}
    return {key: value for key, value in config.items() if key not in shorts} | spelled


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


def _table(value: Any, what: str) -> Config:
    if not isinstance(value, dict):
        raise NotUnderstood(f"{what} is not a JSON object")
    return value
