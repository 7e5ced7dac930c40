"""Gathers settings from flags, variables and a file."""

import os
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from streamsched import log
from streamsched.errors import StreamschedError
from streamsched.protocol.limits import Limits
from streamsched.protocol.parsing import did_you_mean
from streamsched.settings import mistakes
from streamsched.settings.service import Settings
from streamsched.text import decode, printable

_VARIABLE_PREFIX = "STREAMSCHED_"
_MAX_FILE_BYTES = 16 * 2**20
_SHOWN_MISTAKES = 10
_TABLES = ("lanes", "templates", "limits")
# Setting a key here cancels its rival from a weaker source, as when a flag overrides the file.
_RIVALS = {
    "listen": "broker",
    "password": "password_file",
    "password_file": "password",
    "cluster_password": "cluster_password_file",
    "cluster_password_file": "cluster_password",
}


class ConfigError(StreamschedError):
    pass


def load_settings(
    path: str | Path | None = None, *, default_lane: Mapping[str, Any] | None = None, **flags: Any
) -> Settings:
    """Keyword arguments beat `STREAMSCHED_*` variables, which beat the file. None means unset.

    `default_lane` has the settings that flags give to the only lane, if the file has no lanes.
    """
    path = path or os.environ.get(_VARIABLE_PREFIX + "CONFIG") or None
    values = _read_file(Path(path)) if path else {}
    sources: dict[tuple[str, ...], str] = {}
    if default_lane:
        named = " and ".join(f"--{key}" for key in default_lane)
        if values.get("lanes") or values.get("templates"):
            raise ConfigError(
                f"{named}: only for a service with no lanes in a file, and {path} has some; "
                f"set {' and '.join(default_lane)} there, under [lanes.NAME]"
            )
        values["lanes"] = {"default": dict(default_lane)}
        sources["lanes", "default"] = "--rate"  # The only one of these flags that takes a value.
    given = {(key,): (value, "--" + key.replace("_", "-")) for key, value in flags.items()}
    for level in (dict(_variables(os.environ)), given):
        level = {key: entry for key, entry in level.items() if entry[0] is not None}
        for key in level:
            values.pop(_RIVALS.get(key[0], ""), None)
        for key, (value, source) in level.items():
            table = values.setdefault(key[0], {}) if len(key) > 1 else values
            if isinstance(table, dict):
                table[key[-1]], sources[key] = value, source
    try:
        return Settings.model_validate(values)
    except ValidationError as error:
        problems = error.errors(include_url=False)[:_SHOWN_MISTAKES]
        lines = [_explain(problem, sources, str(path or "settings")) for problem in problems]
        raise ConfigError("\n".join(map(printable, lines))) from None


def _keys(model: type[BaseModel]) -> list[str]:
    return [field.alias or name for name, field in model.model_fields.items()]


def _variables(environment: Mapping[str, str]) -> Iterator[tuple[tuple[str, ...], tuple[Any, str]]]:
    known: dict[str, tuple[str, ...]] = {key: ("limits", key) for key in _keys(Limits)}
    known.update((key, (key,)) for key in _keys(Settings) if key not in _TABLES)
    for variable, value in environment.items():
        name = variable.removeprefix(_VARIABLE_PREFIX).lower()
        if not variable.startswith(_VARIABLE_PREFIX) or not value or name == "config":
            continue
        if name in known:
            yield known[name], (value, variable)
        else:
            # Not an error: container platforms set variables named after the service.
            log.warning("config.unknown_variable", name=variable + did_you_mean(name, known))


def _read_file(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"cannot read the config file {path}: {error.strerror}") from None
    if len(data) > _MAX_FILE_BYTES:
        raise ConfigError(f"{path}: a config file may hold at most {_MAX_FILE_BYTES} bytes")
    text = decode(data, str(path))
    try:
        values = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ConfigError(f"{path}: {mistakes.explain_syntax(text, str(error))}") from None
    for key, value in values.items():
        if (key == "data" or key.endswith("_file")) and isinstance(value, str):
            values[key] = path.parent / os.path.expanduser(value)  # noqa: PTH111 - never raises
    return values


def _explain(problem: ErrorDetails, sources: dict[tuple[str, ...], str], file: str) -> str:
    place = mistakes.place_of(problem)
    names, in_file = tuple(map(str, place)), f"{file}: {mistakes.dotted(place)}".rstrip(": ")
    where = sources.get(names[:2]) or sources.get(names[:1]) or in_file
    message = mistakes.explain_value(problem)
    if where.startswith("--"):
        message = message.removeprefix(f"{where[2:]}: ")
    return f"{where}: {message}"
