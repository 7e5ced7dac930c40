"""`streamsched ack`"""

import argparse

from streamsched.cli.options import add_connection_arguments, given
from streamsched.cli.output import ask


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("id", metavar="ID", help="the job's id")
    parser.add_argument(
        "status", nargs="?", choices=["done", "failed"], default="done", help="default: done"
    )
    parser.add_argument("--attempt", type=int, metavar="N", help="the attempt that this answers")
    parser.add_argument("--detail", metavar="TEXT", help="why it failed")
    add_connection_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    fields = given(arguments, ("id", "status", "attempt", "detail"))
    return ask(arguments, lambda client: client.ack(**fields))
