"""`streamsched watch`"""

import argparse

from streamsched.cli.options import add_connection_arguments, client_for
from streamsched.cli.output import EventPrinter, note, wants_json
from streamsched.cli.process import run_until_signalled
from streamsched.errors import StreamschedError
from streamsched.text import printable

_NAMED_LANES = 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--all-lanes", action="store_true", help="follow every lane")
    parser.add_argument("--only", choices=["dispatches", "alarms"], help="leave out the others")
    add_connection_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.all_lanes and arguments.named_lane is not None:
        raise StreamschedError("give --all-lanes or one lane, not both")
    run_until_signalled(_watch(arguments))
    return 0


async def _watch(arguments: argparse.Namespace) -> None:
    printer = EventPrinter(as_json=wants_json(arguments), with_lane=arguments.all_lanes)
    async with client_for(arguments) as client, client.watch(all_lanes=arguments.all_lanes) as feed:
        known = sorted((await client.overview()).lanes)
        if arguments.all_lanes:
            note("watching every lane")
        elif arguments.lane in known or not known:
            note(f"watching lane {arguments.lane}")
        else:
            others = printable(", ".join(known[:_NAMED_LANES]))
            note(f"watching lane {arguments.lane}, which does not exist yet; see --lane {others}")
        async for event in feed:
            kind = "dispatches" if event.get("type") == "dispatch" else "alarms"
            if arguments.only in (None, kind):
                printer.show(event)
