"""`streamsched cancel`"""

import argparse

from streamsched.cli.options import add_connection_arguments
from streamsched.cli.output import ask


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("id", metavar="ID", help="the job's id")
    add_connection_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    return ask(arguments, lambda client: client.cancel(arguments.id))
