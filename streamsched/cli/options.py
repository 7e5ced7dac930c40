"""The arguments shared by the commands that talk to a running service."""

import argparse
import json
import math
import re
from collections.abc import Iterable
from typing import Any

from streamsched.cli.limit_options import CostFlag
from streamsched.client import Client
from streamsched.text import quote

_TIMES = ("release", "release_in", "deadline", "deadline_in", "sent_at")
WINDOW_FIELDS = (*_TIMES, "priority", "cost", "payload")
CONNECTION_FIELDS = ("prefix", "username", "password_file", "ca_file", "cert_file", "key_file")

# These take no other argument, so `pause chat` can mean `pause --lane chat`.
_ABOUT_A_LANE = ("pause", "resume", "configure", "status", "list", "watch")
_NUMBER = re.compile(r"-?[0-9]{1,30}(\.[0-9]{1,30})?")


class _NameLane(argparse.Action):
    """Sets `lane`, and notes in `named_lane` that it was given."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        arguments: argparse.Namespace,
        name: Any,
        option_string: str | None = None,
    ) -> None:
        if name is None:
            return
        if option_string is None:
            arguments.bare_lane = name
        if arguments.bare_lane is not None and arguments.named_lane not in (None, name):
            parser.error(f"two lanes are named: {quote(arguments.named_lane)} and {quote(name)}")
        arguments.lane = arguments.named_lane = name


def add_connection_arguments(parser: argparse.ArgumentParser, lane: str | None = "default") -> None:
    parser.set_defaults(named_lane=None, bare_lane=None)
    if parser.get_default("command") in _ABOUT_A_LANE:
        parser.add_argument(
            "bare_lane", nargs="?", action=_NameLane, metavar="LANE", help="the same as --lane"
        )
    parser.add_argument(
        "--lane",
        action=_NameLane,
        default=lane,
        metavar="NAME",
        help=f"the lane (default: {lane or 'every lane'})",
    )
    parser.add_argument("--json", action="store_true", help="print JSON instead of words")
    group = parser.add_argument_group(
        "connection", "A password comes from a file or STREAMSCHED_PASSWORD."
    )
    group.add_argument("--broker", metavar="URL", help="default: mqtt://127.0.0.1:1883")
    group.add_argument("--config", metavar="FILE", help="a TOML file, such as the service's own")
    group.add_argument("--prefix", help="the start of every topic (default: streamsched)")
    group.add_argument("--username", metavar="NAME")
    group.add_argument("--password-file", metavar="FILE")
    group.add_argument("--ca-file", metavar="FILE", help="the authority that signed the broker")
    group.add_argument("--cert-file", metavar="FILE", help="a client certificate")
    group.add_argument("--key-file", metavar="FILE", help="its key")
    group.add_argument(
        "--timeout",
        type=positive,
        default=10.0,
        metavar="SECONDS",
        help="how long to wait for the broker or the service (default: 10)",
    )
    # With abbreviations, `--password SECRET` would be read as `--password-file`, and the secret
    # would appear in an error message.
    parser.allow_abbrev = False


def client_for(arguments: argparse.Namespace) -> Client:
    return Client(
        arguments.broker,
        lane="default" if arguments.lane is None else arguments.lane,
        timeout=arguments.timeout,
        config=arguments.config,
        **given(arguments, CONNECTION_FIELDS),
    )


def add_window_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "the job",
        "On a wall lane a TIME is RFC 3339 or Unix seconds, and a SPAN is seconds or text such as "
        "250ms. On other lanes both are whole slots.",
    )
    for name, summary in (("release", "when it may start"), ("deadline", "when it is too late")):
        either = group.add_mutually_exclusive_group()
        either.add_argument(f"--{name}", type=number_or_text, metavar="TIME", help=summary)
        either.add_argument(
            f"--{name}-in", type=number_or_text, metavar="SPAN", help="the same, from now"
        )
    group.add_argument(
        "--sent-at", type=number_or_text, metavar="TIME", help="count spans from then, not from now"
    )
    group.add_argument(
        "--priority",
        type=int,
        metavar="N",
        help="the lowest is shed first, and a lane may prefer the highest",
    )
    group.add_argument(
        "--cost",
        action=CostFlag,
        metavar="N",
        help="what it takes of a cost_rate; or by name, as in input=1200,output=300",
    )
    group.add_argument(
        "--payload",
        type=json_or_text,
        default=argparse.SUPPRESS,
        metavar="VALUE",
        help="JSON, or else plain text",
    )


def given(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The values of those named flags that were given. None means absent, except for `payload`."""
    values = {name: getattr(arguments, name) for name in names if name in arguments}
    return {name: v for name, v in values.items() if v is not None or name == "payload"}


def number_or_text(text: str) -> int | float | str:
    if not (number := _NUMBER.fullmatch(text)):
        return text
    return float(text) if number[1] else int(text)


def positive(text: str) -> float:
    try:
        if 0 < (number := float(text)) < math.inf:
            return number
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{quote(text)} is not a number above 0")


def json_or_text(text: str) -> Any:
    try:
        return json.loads(text, parse_constant=int)  # NaN and Infinity stay text
    except (ValueError, RecursionError) as error:
        if text.lstrip().startswith(("{", "[")):
            raise argparse.ArgumentTypeError(
                f"is not valid JSON ({error}); to send it as text, write it as a JSON string"
            ) from None
        return text
