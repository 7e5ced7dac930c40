"""`streamsched doctor`"""

import argparse
from collections.abc import AsyncIterator

from streamsched.broker import event_loop
from streamsched.cli.options import CONNECTION_FIELDS, add_connection_arguments, client_for, given
from streamsched.cli.output import print_json
from streamsched.client import Overview
from streamsched.client.checkup import Checkup, Finding
from streamsched.protocol.parsing import did_you_mean
from streamsched.settings.loading import load_settings
from streamsched.settings.service import Settings
from streamsched.text import printable

EXIT_UNFIT = 1

_FLAGS = ("broker", *CONNECTION_FIELDS)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_connection_arguments(parser)
    parser.epilog = (
        "Give it the service's own credentials. With --lane it also looks for that lane on the "
        "running service. Exits 1 if a check fails."
    )


def run(arguments: argparse.Namespace) -> int:
    return event_loop.run(_examine(arguments))


async def _examine(arguments: argparse.Namespace) -> int:
    code = 0
    async for check, finding in _findings(arguments):
        if finding.verdict == "fail":
            code = EXIT_UNFIT
        if arguments.json:
            print_json({"check": check, **finding._asdict()})
        else:
            print(printable(f"{finding.verdict:<4}  {check:<11}  {finding.seen}"), flush=True)
            if finding.remedy:
                print(printable(f"{'':<19}{finding.remedy}"), flush=True)
    return code


async def _findings(arguments: argparse.Namespace) -> AsyncIterator[tuple[str, Finding]]:
    settings = load_settings(arguments.config, **given(arguments, _FLAGS))
    async for each in Checkup(settings, arguments.timeout).run():
        yield each
    if arguments.named_lane is not None:
        async with client_for(arguments) as client:
            yield "lane", _find_lane(arguments.lane, await client.overview(), settings)


def _find_lane(name: str, overview: Overview, settings: Settings) -> Finding:
    online = {node.node for node in overview.nodes.values() if node.online}
    if (status := overview.lanes.get(name)) and status.node in online:
        return Finding("ok", f"node {status.node} runs lane {name}")
    if status or not online:
        remedy = "Start the service with `streamsched serve`, and try again."
        return Finding("warn", f"no service that could run lane {name} is online", remedy)
    if name not in settings.named_lanes() and settings.for_lane(name):
        return Finding("ok", f"lane {name} is not open yet, and a template would open it")
    remedy = f"Add [lanes.{name}] and restart the service. If a template opens it, give --config."
    hint = did_you_mean(name, overview.lanes)
    return Finding("fail", f"the service has no lane {name}{hint}", remedy)
