"""`streamsched configure`"""

import argparse

from streamsched.cli.options import add_connection_arguments, given, number_or_text
from streamsched.cli.output import ask


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--machines", type=int, metavar="N", help="jobs a slot")
    parser.add_argument(
        "--slot", type=number_or_text, metavar="LENGTH", help="a wall lane's slot, such as 250ms"
    )
    add_connection_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    return ask(arguments, lambda client: client.configure(**given(arguments, ("machines", "slot"))))
