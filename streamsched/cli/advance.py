"""`streamsched advance`"""

import argparse

from streamsched.cli.options import add_connection_arguments
from streamsched.cli.output import ask


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("to", type=int, metavar="SLOT", help="run every slot before this one")
    add_connection_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    return ask(arguments, lambda client: client.advance(arguments.to))
