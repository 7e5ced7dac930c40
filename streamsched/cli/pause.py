"""`streamsched pause`"""

import argparse

from streamsched.cli.options import add_connection_arguments, given, number_or_text
from streamsched.cli.output import ask


def add_arguments(parser: argparse.ArgumentParser) -> None:
    end = parser.add_mutually_exclusive_group()
    end.add_argument("--until", type=number_or_text, metavar="TIME", help="when to resume")
    end.add_argument("--resume-in", type=number_or_text, metavar="SPAN", help="the same, from now")
    add_connection_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    return ask(arguments, lambda client: client.pause(**given(arguments, ("until", "resume_in"))))
