"""The limits that `check` can hold a file to."""

import argparse

from streamsched.core.limits import Limit, Rates
from streamsched.settings.rates import read_limit
from streamsched.text import FileError, quote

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
    try:
        limit = read_limit(name, text, wall=slot_ns is not None)
    except ValueError as error:
        aside = "" if slot_ns else " (a window such as 1s needs --slot)"
        raise FileError(f"{_flag(name)} {quote(text)}: {error}{aside}") from None
    return limit.in_slots(slot_ns or 1)
