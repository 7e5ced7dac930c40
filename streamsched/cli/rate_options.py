"""The limits that `check` can hold a file to."""

import argparse
import re
from contextlib import suppress

from streamsched.core.limits import Limit, Rates
from streamsched.protocol.spans import parse_duration
from streamsched.text import FileError, quote

_RATE = re.compile(r"([0-9]{1,18})/(.+)")
_SLOTS = re.compile(r"[0-9]{1,18}")
_MEANINGS = {
    "rate": "at most N jobs in any W slots; with --slot, W is a time, as in 30/1s",
    "cost_rate": "likewise for the sum of the cost column",
    "group_rate": "likewise for each value of the group column",
}


def add_rate_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("limits", "Each rate may be given more than once.")
    for name, meaning in _MEANINGS.items():
        group.add_argument(_flag(name), action="append", metavar="N/W", help=meaning)
    group.add_argument(
        "--ordered", action="store_true", help="a group's jobs leave by release, then file order"
    )


def read_rates(arguments: argparse.Namespace) -> Rates:
    def limits(name: str) -> tuple[Limit, ...]:
        texts = dict.fromkeys(text.replace(" ", "") for text in getattr(arguments, name) or ())
        return tuple(_limit(name, text, arguments.slot) for text in texts)

    return Rates(*map(limits, _MEANINGS))


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _limit(name: str, text: str, slot_ns: int | None) -> Limit:
    if (match := _RATE.fullmatch(text)) and int(match[1]):
        window = 0
        if slot_ns is None and _SLOTS.fullmatch(match[2]):
            window = int(match[2])
        elif slot_ns is not None and match[2][-1].isalpha():
            with suppress(ValueError):
                # Rounded up, so that the limit holds in real time.
                window = -(-parse_duration(match[2]) // slot_ns)
        if window:
            return Limit(int(match[1]), window, f"{name} {text}")
    example = "30/1s, for at most 30 in any second"
    if slot_ns is None:
        example = "3/10, for at most 3 in any 10 slots (a window such as 1s needs --slot)"
    raise FileError(f"{_flag(name)} {quote(text)} is not a limit: write it like {example}")
