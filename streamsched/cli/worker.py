"""`streamsched worker`"""

import argparse
import asyncio
import importlib
import inspect
import logging
import os
import re
import shutil
import signal
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

from streamsched import log
from streamsched.cli.command_handler import EXIT_FINAL, run_command
from streamsched.cli.options import add_connection_arguments, client_for
from streamsched.client import Assignment
from streamsched.client import run as run_loop
from streamsched.errors import StreamschedError
from streamsched.protocol.requests import MAX_CAPACITY
from streamsched.text import quote

_FUNCTION = re.compile(r"([\w./-]+):([\w.]+)")
_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_LAST_WORDS_S = 1

_Handler = Callable[[Assignment], object]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [options] MODULE:FUNCTION\n       %(prog)s [options] -- COMMAND ..."
    parser.epilog = "SIGTERM or Ctrl-C lets the running jobs finish. A second one stops at once."
    parser.add_argument(
        "handler",
        nargs="+",
        metavar="MODULE:FUNCTION | COMMAND",
        help="a Python function that takes the job and returns its result; or a command that reads "
        f"the payload from standard input and prints the result. "
        f"Exit code {EXIT_FINAL} allows no retry. "
        "A command may write the job's real cost to the file $JOB_COST_FILE",
    )
    parser.add_argument(
        "--concurrency",
        type=_concurrency,
        default=1,
        metavar="N",
        help="how many jobs to run at once (default: 1)",
    )
    add_connection_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    words = arguments.handler
    named = _FUNCTION.fullmatch(words[0]) if len(words) == 1 else None
    handler = _import_function(*named.groups()) if named else _command_handler(words)
    if not logging.getLogger().handlers:  # The handler's module may have set up its own logging.
        log.configure("json" if arguments.json else "plain", "info")
    run_loop(_work(arguments, handler))
    return 0


async def _work(arguments: argparse.Namespace, handler: _Handler) -> None:
    loop, signalled = asyncio.get_running_loop(), asyncio.Event()
    signals: list[int] = []

    def on_signal(number: int, _: object) -> None:
        signals.append(number)
        if len(signals) == 1:
            loop.call_soon_threadsafe(signalled.set)
        elif len(signals) == 2 and isinstance(handler, partial) and handler.func is run_command:
            loop.call_soon_threadsafe(kill_commands, number)
        else:
            _exit_at_once(number)

    def kill_commands(number: int) -> None:
        working.cancel()
        working.add_done_callback(lambda _: _exit_at_once(number))
        loop.call_later(_LAST_WORDS_S, _exit_at_once, number)

    async def drain() -> None:
        await signalled.wait()
        log.info("worker.stopping", detail="running jobs may finish; signal again to stop at once")
        await worker.stop()

    async with client_for(arguments) as client, client.worker() as worker:
        log.info("worker.started", lane=arguments.lane, concurrency=arguments.concurrency)
        threads = not inspect.iscoroutinefunction(handler)
        working = asyncio.create_task(
            worker.run(handler, concurrency=arguments.concurrency, threads=threads)
        )
        draining = asyncio.create_task(drain())
        before = {number: signal.signal(number, on_signal) for number in _SIGNALS}
        try:
            await working
            if signalled.is_set():
                await draining
        finally:
            draining.cancel()
            for number, action in before.items():
                signal.signal(number, action)


def _exit_at_once(signal_number: int) -> None:
    """An ordinary exit would wait for every handler that is blocked."""
    os._exit(128 + signal_number)


def _import_function(module_name: str, function_name: str) -> _Handler:
    module_name = module_name.removesuffix(".py").removeprefix("./").replace("/", ".")
    if not all(module_name.split(".")):
        raise StreamschedError("name the module as `import` would, from the current folder")
    sys.path.insert(0, str(Path.cwd()))
    try:
        module = importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        # If the module was found and one of its own imports failed, the traceback says more.
        if not f"{module_name}.".startswith(f"{error.name}."):
            raise
        raise StreamschedError(
            f"there is no module {quote(module_name)} in this folder or on Python's path"
        ) from None
    function: object = module
    for name in function_name.split("."):
        function = getattr(function, name, None)
    if not callable(function):
        raise StreamschedError(f"{quote(module_name)} has no function {quote(function_name)}")
    return function


def _command_handler(words: list[str]) -> _Handler:
    if sys.platform == "win32":
        raise StreamschedError("a command cannot be a handler on Windows; give MODULE:FUNCTION")
    if shutil.which(words[0]) is None:
        raise StreamschedError(
            f"there is no command {quote(words[0])}; for a Python function, give MODULE:FUNCTION"
        )
    return partial(run_command, words)


def _concurrency(text: str) -> int:
    if not (text.isdecimal() and 1 <= int(text) <= MAX_CAPACITY):
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 to {MAX_CAPACITY}")
    return int(text)
