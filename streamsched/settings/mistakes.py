"""Explains why settings do not load. No value is ever shown, since it may be a password."""

import re
from collections.abc import Sequence

from pydantic_core import ErrorDetails

from streamsched.protocol.parsing import did_you_mean
from streamsched.settings.tables import NAME, Table, all_tables, table_at

Place = Sequence[int | str]

_TOP = "at the top of the file, before any [section]"
_IN_TOML = 'write [lanes.NAME], and then lines such as rate = "5/1s"'
_BROKER = f'write broker = "mqtt://HOST:1883" {_TOP}'
_HTTP = f'write http = "127.0.0.1:8080" or http = "off" {_TOP}'
# Other programs have these as sections or keys of their own.
_TOP_LEVEL_FIXES = {
    **dict.fromkeys(("broker", "mqtt", "host", "port", "url"), _BROKER),
    **dict.fromkeys(("http", "web", "dashboard"), _HTTP),
    **dict.fromkeys(("log", "logging"), f'write log_level = "warning" {_TOP}'),
    "cluster": f'write cluster = ["nats://A", "nats://B", "nats://C"] {_TOP}',
    "listen": f'write listen = "127.0.0.1:1883" {_TOP}',
}
_LINE_FIXES = [
    (r"[\u201c\u201d\u201e\u2018\u2019]", "use straight quotes, not curly ones"),
    (r"[\u00a0\u200b]", "the line holds a no-break or invisible space; retype it"),
    (r'".*\\', "write a Windows path with / or in single quotes"),
    (r"^\s*(;|//)", "a comment starts with #"),
    (r"^\s*```", "remove the ``` lines around the settings"),
    (r'^\s*\[[^"\']*[^\w\s.\[\]-][^"\']*\]', 'put the name in quotes, as in [templates."lamp-*"]'),
    (r"^\s*STREAMSCHED_", "this line is for the environment; here, write the key in lower case"),
    (r"^\s*\w+\s*:", "write key = value"),
    (r"(?i)=\s*(true|false|yes|no|on|off)\s*$", "write true or false, in lower case"),
    (r"=\s*[^\s\"'\[{]", 'put text in quotes, as in slot = "100ms"'),
]


def explain_syntax(text: str, error: str) -> str:
    """Explain why `text` is not TOML."""
    lines = [line for line in map(str.strip, text.split("\n")) if line and line[0] != "#"]
    if lines and lines[0].startswith("{"):
        return f"this looks like JSON, but a config file is TOML: {_IN_TOML}"
    if lines and re.match(r"---|%YAML|[\w-]+:(\s|$)", lines[0]) and " = " not in "".join(lines):
        return f"this looks like YAML, but a config file is TOML: {_IN_TOML}"
    if "twice" in error or "overwrite" in error:
        return f"not TOML: {error}; give each key and each [section] once"
    found = re.search(r"line (\d+)", error)
    line = text.split("\n")[int(found[1]) - 1] if found else text.rstrip().rpartition("\n")[2]
    fix = next((f"; {fix}" for pattern, fix in _LINE_FIXES if re.search(pattern, line)), "")
    return f"not TOML: {error}{fix}"


def explain_value(problem: ErrorDetails) -> str:
    """Explain what a model has found wrong with one key."""
    place, kind, value = place_of(problem), problem["type"], problem["input"]
    fix = _TOP_LEVEL_FIXES.get(str(place[0])) if len(place) == 1 else None
    if kind == "extra_forbidden":
        return f"unknown key; {fix}" if fix else _explain_unknown_key(place, value)
    if fix and kind in ("tuple_type", "string_type"):
        return (
            f"{'is a key, not a [section]' if isinstance(value, dict) else 'must be text'}; {fix}"
        )
    if kind in ("model_type", "dict_type", "tuple_type"):
        if table := table_at(place) or table_at([*place, NAME]):
            return _explain_shape(table, place)
        return 'must be a list, as in ["a"]' if kind == "tuple_type" else "must be a table"
    if kind == "missing":
        return "is required"
    if kind == "int_parsing":
        return "must be a whole number, with no unit"
    if problem["loc"][-1:] == ("[key]",) and place[0] == "lanes" and "*" in str(place[-1]):
        return 'a pattern for many lanes goes under [templates."PATTERN"]'
    message = problem["msg"].removeprefix("Value error, ")
    return message[0].lower() + message[1:]


def place_of(problem: ErrorDetails) -> Place:
    return [part for part in problem["loc"] if part != "[key]"]


def dotted(place: Place) -> str:
    """Such as `lanes.zigbee.intake[0].topic`."""
    return "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in place).lstrip(".")


def _explain_shape(table: Table, place: Place) -> str:
    if table.repeated:
        return f"must be a list of tables; start each with {table.header}, in double brackets"
    if (
        len(place) == len(table.path)
        and table.path[-1] == NAME
        and (home := _home_of(str(place[-1]), table))
    ):
        return f"must be a table; {place[-1]} belongs {home}"
    return f"must be a table; its settings go under {table.header}"


def _explain_unknown_key(place: Place, value: object) -> str:
    key, here = str(place[-1]), table_at(place[:-1])
    if here is None:
        return "unknown key"
    similar = did_you_mean(key, here.fields)
    # `deadline_in` in a lane is more likely its `default_deadline_in` than a key of a rule.
    if not any(name.endswith(f"_{key}") for name in here.fields) and (home := _home_of(key, here)):
        return f"unknown key here; it belongs {home}"
    if similar:
        return f"unknown key{similar}"
    if isinstance(value, dict) and value:
        top, lane = all_tables()[0], table_at(["lanes", NAME])
        if here is top and value.keys() <= top.fields.keys():
            return f"unknown section; its keys belong {_TOP}"
        if lane and value.keys() <= lane.fields.keys():
            if here is top:
                return f"unknown section; a lane's settings go under [lanes.{key}]"
            if here is lane:
                return f"a lane's name cannot hold a dot; write [lanes.{place[-2]}-{key}]"
    return f"unknown key; the keys here are {', '.join(here.fields)}"


def _home_of(key: str, here: Table) -> str | None:
    """Where a key belongs. A table that is near `here` is preferred."""
    homes = [table for table in all_tables() if key in table.fields]
    if not homes:
        return None
    home = max(homes, key=lambda table: table.path[:1] == here.path[:1])
    if inner := table_at([*home.path, key]) or table_at([*home.path, key, NAME]):
        return f"in a section of its own, {inner.header}"
    return f"under {home.header}" if home.path else _TOP
