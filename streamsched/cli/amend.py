"""`streamsched amend`"""

import argparse

from streamsched.cli.options import (
    WINDOW_FIELDS,
    add_connection_arguments,
    add_window_arguments,
    given,
)
from streamsched.cli.output import ask
from streamsched.errors import StreamschedError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("id", metavar="ID", help="the job's id")
    add_window_arguments(parser)
    add_connection_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    if not (changes := given(arguments, WINDOW_FIELDS)):
        raise StreamschedError("say what to change, as in --deadline-in 5s or --priority 2")
    return ask(arguments, lambda client: client.amend(arguments.id, **changes))
