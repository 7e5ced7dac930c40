"""`streamsched doctor`"""

import argparse

from streamsched.broker import event_loop
from streamsched.cli.options import CONNECTION_FIELDS, add_connection_arguments, given
from streamsched.cli.output import print_json
from streamsched.client.checkup import Checkup
from streamsched.settings.loading import load_settings
from streamsched.text import printable

EXIT_UNFIT = 1

_FLAGS = ("broker", *CONNECTION_FIELDS)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_connection_arguments(parser)
    parser.epilog = "Give it the service's own credentials. Exits 1 if a check fails."


def run(arguments: argparse.Namespace) -> int:
    return event_loop.run(_examine(arguments))


async def _examine(arguments: argparse.Namespace) -> int:
    settings, code = load_settings(arguments.config, **given(arguments, _FLAGS)), 0
    async for check, finding in Checkup(settings, arguments.timeout).run():
        if finding.verdict == "fail":
            code = EXIT_UNFIT
        if arguments.json:
            print_json({"check": check, **finding._asdict()})
        else:
            print(printable(f"{finding.verdict:<4}  {check:<11}  {finding.seen}"), flush=True)
            if finding.remedy:
                print(printable(f"{'':<19}{finding.remedy}"), flush=True)
    return code
