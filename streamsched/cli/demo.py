"""`streamsched demo`"""

import argparse
import asyncio
import random
import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from pathlib import Path

from streamsched import log
from streamsched.cli.options import positive
from streamsched.cli.output import EventPrinter, wants_json
from streamsched.cli.process import run_until_signalled
from streamsched.client import Client, JobFields
from streamsched.service import Settings, load_settings, serve
from streamsched.settings.addresses import join_address, split_address

_SLOT_MS = 200
_COMMANDS = ("lamp", "valve", "blind", "fan", "lock", "meter")
# Of the STREAMSCHED_* variables only these apply, so the demo never joins a real service.
_INHERITED = (
    "username",
    "password",
    "password_file",
    "allow_anonymous",
    "http_token",
    "http_write",
    "http_payloads",
    "prefix",
)
_INTRODUCTION = f"""\
A radio can send one command every {_SLOT_MS} ms, and each command has a deadline.
Now and then a burst asks for too much. Watch the warning come before the miss.
Ctrl-C stops it.
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--listen", metavar="HOST:PORT", help="the broker (default: 127.0.0.1:1883, or a free port)"
    )
    parser.add_argument(
        "--http",
        metavar="HOST:PORT|off",
        help="the dashboard (default: 127.0.0.1:8080, or a free port)",
    )
    parser.add_argument("--seed", type=int, default=1, metavar="N", help="picks the feed")
    parser.add_argument("--duration", type=positive, metavar="SECONDS", help="stop after this long")
    parser.add_argument("--json", action="store_true", help="print JSON, even in a terminal")


def run(arguments: argparse.Namespace) -> int:
    log.configure("plain", "warning")
    given = load_settings(listen=arguments.listen, http=arguments.http)
    with tempfile.TemporaryDirectory(prefix="streamsched-demo-") as folder:
        settings = Settings.model_validate(
            {
                **{name: getattr(given, name) for name in _INHERITED},
                "listen": given.listen if arguments.listen else _or_free_port(given.listen),
                "http": given.http if arguments.http else _or_free_port(given.http),
                "data": Path(folder),
                "lanes": {"default": {"slot": f"{_SLOT_MS}ms"}},
            }
        )
        run_until_signalled(_demonstrate(settings, arguments))
    return 0


def feed(seed: int) -> Iterator[tuple[float, list[JobFields]]]:
    """Endlessly yield seconds to wait and the jobs to send then. Only bursts overload the lane."""
    chance, numbers = random.Random(seed), count(1)

    def job(earliest_slots: int, latest_slots: int) -> JobFields:
        slots = chance.randint(earliest_slots, latest_slots)
        name = f"{chance.choice(_COMMANDS)}-{next(numbers)}"
        return {"id": name, "deadline_in": f"{slots * _SLOT_MS}ms"}

    for cycle in count():
        for _ in range(20 if cycle else 8):
            yield chance.uniform(0.25, 0.45), [job(5, 12)]
        yield 0.4, [job(8, 10) for _ in range(chance.randint(11, 12))]
        yield 2.0, [job(5, 12)]


async def _demonstrate(settings: Settings, arguments: argparse.Namespace) -> None:
    as_json = wants_json(arguments)
    printer = EventPrinter(as_json=as_json)
    async with (
        serve(settings) as service,
        Client(service.broker_url, timeout=None) as client,
        client.watch() as events,
    ):
        dashboard = f", dashboard {service.dashboard_url}" if service.dashboard_url else ""
        ready = f"The demo is ready: broker {service.broker_url}{dashboard}"
        if as_json:
            print(ready, file=sys.stderr, flush=True)
        else:
            print(f"{ready}\n{_INTRODUCTION}", flush=True)

        async def show() -> None:
            async for event in events:
                printer.show(event)

        async def produce() -> None:
            for wait_s, jobs in feed(arguments.seed):
                await asyncio.sleep(wait_s)
                await client.submit_many(jobs)

        tasks = [asyncio.create_task(show()), asyncio.create_task(produce())]
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(arguments.duration):
                    await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)


def _or_free_port(address: str) -> str:
    if address == "off":
        return address
    host, port = split_address(address)
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        socket.create_server((host, port), family=family).close()
    except OSError:
        return join_address(host, 0)
    return address
