"""`streamsched resume`"""

import argparse

from streamsched.cli.options import add_connection_arguments
from streamsched.cli.output import ask


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_connection_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    return ask(arguments, lambda client: client.resume())
