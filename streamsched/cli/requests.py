"""The commands that make one request of a lane, through the client's method of the same name."""

import argparse
from collections.abc import Callable
from typing import get_args

from streamsched.cli.limit_options import CostFlag
from streamsched.cli.options import (
    WINDOW_FIELDS,
    add_connection_arguments,
    add_window_arguments,
    given,
    json_or_text,
    number_or_text,
)
from streamsched.cli.output import ask
from streamsched.errors import StreamschedError
from streamsched.protocol.requests import KeptState

# Such a function adds a command's arguments, and returns the names of those to pass to the client.
_Declare = Callable[[argparse.ArgumentParser], tuple[str, ...]]


def _by_id(parser: argparse.ArgumentParser) -> tuple[str, ...]:
    parser.add_argument("id", metavar="ID", help="the job's id")
    return ("id",)


def _cancel(parser: argparse.ArgumentParser) -> tuple[str, ...]:
    which = parser.add_mutually_exclusive_group(required=True)
    which.add_argument("id", nargs="?", metavar="ID", help="a job's or a recurring job's id")
    which.add_argument("--key", help="the job that has this key")
    which.add_argument("--group", help="every job of this group")
    which.add_argument("--all", action="store_true", help="every job; recurring jobs go on")
    return "id", "key", "group"


def _amend(parser: argparse.ArgumentParser) -> tuple[str, ...]:
    add_window_arguments(parser)
    return *_by_id(parser), *WINDOW_FIELDS


def _retry(parser: argparse.ArgumentParser) -> tuple[str, ...]:
    which = parser.add_mutually_exclusive_group(required=True)
    which.add_argument("id", nargs="?", metavar="ID", help="a failed, missed or shed job's id")
    which.add_argument("--state", choices=get_args(KeptState), help="every kept job in this state")
    end = parser.add_mutually_exclusive_group()
    end.add_argument("--deadline", type=number_or_text, metavar="TIME", help="when it is too late")
    end.add_argument(
        "--deadline-in",
        type=number_or_text,
        metavar="SPAN",
        help="the same, from now (default: as long as the job first had)",
    )
    parser.epilog = "Exits 1 if a job is refused. It then stays kept."
    return "id", "state", "deadline", "deadline_in"


def _ack(parser: argparse.ArgumentParser) -> tuple[str, ...]:
    _by_id(parser)
    parser.add_argument(
        "status",
        nargs="?",
        choices=["done", "failed", "returned"],
        default="done",
        help="default: done",
    )
    parser.add_argument("--result", type=json_or_text, metavar="VALUE", help="JSON, or else text")
    parser.add_argument(
        "--cost", action=CostFlag, metavar="N", help="its real cost; or as in input=1200,output=310"
    )
    parser.add_argument("--final", action="store_const", const=True, help="allow no retry")
    parser.add_argument("--attempt", type=int, metavar="N", help="the attempt that this answers")
    parser.add_argument("--detail", metavar="TEXT", help="why it failed")
    parser.add_argument(
        "--retry-in", type=number_or_text, metavar="SPAN", help="the wait before its next attempt"
    )
    parser.add_argument(
        "--hold", choices=["group", "lane"], help="nothing in it leaves for --retry-in"
    )
    return "id", "status", "attempt", "detail", "retry_in", "hold", "result", "final", "cost"


def _advance(parser: argparse.ArgumentParser) -> tuple[str, ...]:
    parser.add_argument("to", type=int, metavar="SLOT", help="run every slot before this one")
    return ("to",)


def _pause(parser: argparse.ArgumentParser) -> tuple[str, ...]:
    end = parser.add_mutually_exclusive_group()
    end.add_argument("--until", type=number_or_text, metavar="TIME", help="when to resume")
    end.add_argument("--resume-in", type=number_or_text, metavar="SPAN", help="the same, from now")
    return "until", "resume_in"


def _resume(parser: argparse.ArgumentParser) -> tuple[str, ...]:
    parser.add_argument("--holds", action="store_true", help="also end the holds of workers")
    return ("holds",)


COMMANDS: dict[str, _Declare] = {
    "cancel": _cancel,
    "amend": _amend,
    "lookup": _by_id,
    "retry": _retry,
    "advance": _advance,
    "ack": _ack,
    "pause": _pause,
    "resume": _resume,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(fields=COMMANDS[parser.get_default("command")](parser))
    add_connection_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    fields = given(arguments, arguments.fields)
    if arguments.command == "amend" and fields.keys() == {"id"}:
        raise StreamschedError("say what to change, as in --deadline-in 5s or --priority 2")
    if fields.get("status") == "done" and fields.keys() & {"retry_in", "hold"}:
        raise StreamschedError("--retry-in and --hold are for a failure, as in `ack ID failed`")
    for name, status in (("result", "done"), ("final", "failed")):
        if name in fields and fields["status"] != status:
            raise StreamschedError(f"--{name} goes with `ack ID {status}`")
    method = "cancel_all" if getattr(arguments, "all", False) else arguments.command
    return ask(arguments, lambda client: getattr(client, method)(**fields))
