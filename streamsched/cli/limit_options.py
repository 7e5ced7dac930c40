"""Costs and limits as the commands take them."""

import argparse
import json
import re
from collections.abc import Iterable
from typing import Any

from pydantic import TypeAdapter, ValidationError

from streamsched.protocol.requests import RealCost

RATE_FLAGS = {
    "rate": "at most N jobs in any W, as in 30/1s or '10000/calendar day'",
    "cost_rate": "likewise for the sum of their costs; NAME=N/W limits a named cost",
    "group_rate": "likewise for each group; PATTERN=N/W is for the groups that match, as in "
    "'paid-*=20/1s'",
}

_COST: TypeAdapter[int | dict[str, int]] = TypeAdapter(RealCost)
_PAIR = re.compile(r"([^=\s,]+) *= *([0-9]{1,30})(?:[\s,]+|$)")


def flag_of(setting: str) -> str:
    return f"--{setting.replace('_', '-')}"


def read_cost(text: str) -> int | dict[str, int]:
    """A number, pairs such as `input=1200,output=300`, or a JSON object. Raises ValueError."""
    text, value = text.strip(), object()
    if text and not _PAIR.sub("", text):
        pairs = _PAIR.findall(text)
        value = {name: int(amount) for name, amount in pairs}
        if len(value) < len(pairs):
            raise ValueError("gives one name twice")
    else:
        try:
            value = json.loads(text) if text.startswith("{") else int(text)
        except (ValueError, RecursionError):
            raise ValueError(
                "must be a whole number, or named as in input=1200,output=300"
            ) from None
    try:
        return _COST.validate_python(value)
    except ValidationError as error:
        raise ValueError(error.errors()[0]["msg"].removeprefix("Value error, ")) from None


class CostFlag(argparse.Action):
    """Named costs may be spread over several flags."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        arguments: argparse.Namespace,
        text: Any,
        option_string: str | None = None,
    ) -> None:
        try:
            cost = read_cost(text)
        except ValueError as error:
            raise argparse.ArgumentError(self, str(error)) from None
        both_named = isinstance(cost, dict) and isinstance(arguments.cost, dict)
        arguments.cost = arguments.cost | cost if both_named else cost


def by_pattern(texts: Iterable[str]) -> tuple[list[str], dict[str, list[str]]]:
    """Separate the values for all groups from those of the form PATTERN=VALUE."""
    plain: list[str] = []
    patterns: dict[str, list[str]] = {}
    for text in texts:
        pattern, equals, value = text.rpartition("=")
        (patterns.setdefault(pattern.strip(), []) if equals else plain).append(value.strip())
    return plain, patterns
