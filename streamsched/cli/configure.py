"""`streamsched configure`"""

import argparse
from typing import Any, get_args

from streamsched.cli.limit_options import RATE_FLAGS, by_pattern, flag_of
from streamsched.cli.options import add_connection_arguments, given, number_or_text
from streamsched.cli.output import ask
from streamsched.core.preference import Prefer
from streamsched.errors import StreamschedError
from streamsched.text import quote

_NONE = "none"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--machines", type=int, metavar="N", help="jobs a slot")
    parser.add_argument(
        "--slot", type=number_or_text, metavar="LENGTH", help="a wall lane's slot, such as 250ms"
    )
    parser.add_argument(
        "--prefer",
        action="append",
        choices=[*get_args(Prefer), _NONE],
        help="who goes first while no deadline is at risk; may be repeated",
    )
    group = parser.add_argument_group(
        "limits",
        "Each replaces the limits of its kind. Repeat it for several; none removes them. "
        "The patterns that are given replace all of the lane's patterns.",
    )
    for name, meaning in RATE_FLAGS.items():
        group.add_argument(flag_of(name), action="append", metavar="N/W", help=meaning)
    group.add_argument(
        "--group-max-unacked",
        action="append",
        metavar="N",
        help="how many jobs of each group may await an answer; or PATTERN=N",
    )
    group.add_argument("--no-patterns", action="store_true", help="remove every group pattern")
    group.add_argument("--timezone", metavar="ZONE", help="of calendar windows")
    group.add_argument(
        "--count-from", choices=["dispatch", "answer"], help="when a job's windows start"
    )
    add_connection_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    fields = given(arguments, ("machines", "slot", "timezone", "count_from"))
    for name in ("rate", "cost_rate", "prefer"):
        if texts := getattr(arguments, name):
            fields[name] = _without_none(texts)
    fields |= _group_fields(arguments)
    if not fields:
        raise StreamschedError("say what to change, as in --rate 30/1s or --machines 2")
    return ask(arguments, lambda client: client.configure(**fields))


def _group_fields(arguments: argparse.Namespace) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    rates, rates_by_pattern = by_pattern(arguments.group_rate or ())
    caps, caps_by_pattern = by_pattern(arguments.group_max_unacked or ())
    if rates:
        fields["group_rate"] = _without_none(rates)
    if caps:
        fields["group_max_unacked"] = _cap(caps[-1])
    groups: dict[str, dict[str, Any]] = {
        pattern: {"rate": _without_none(texts)} for pattern, texts in rates_by_pattern.items()
    }
    for pattern, texts in caps_by_pattern.items():
        groups.setdefault(pattern, {})["max_unacked"] = _cap(texts[-1])
    if groups and arguments.no_patterns:
        raise StreamschedError("give patterns or --no-patterns, not both")
    if groups or arguments.no_patterns:
        fields["groups"] = groups
    return fields


def _without_none(texts: list[str]) -> list[str]:
    return [text for text in texts if text != _NONE]


def _cap(text: str) -> int:
    if text != _NONE and not (text.isdecimal() and len(text) < 19):
        raise StreamschedError(f"--group-max-unacked: {quote(text)} is not a whole number, or none")
    return 0 if text == _NONE else int(text)
