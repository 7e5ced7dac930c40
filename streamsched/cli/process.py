"""What suits a process that is given over to the service: signals, and the garbage collector."""

import asyncio
import gc
import signal
import sys
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any

from streamsched.broker.event_loop import run
from streamsched.errors import StreamschedError

_NEVER = 2**30
_SWEEP_INTERVAL_S = 600
_SMALL_HEAP_BLOCKS = 2_000_000


def run_until_signalled(work: Coroutine[Any, Any, None]) -> None:
    """Run `work`; SIGINT or SIGTERM cancels it, and a second signal cuts its clean-up short."""

    async def main() -> None:
        loop, task = asyncio.get_running_loop(), asyncio.create_task(work)
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(task.cancel))
        sweeper = asyncio.create_task(_sweep())
        try:
            with suppress(asyncio.CancelledError):
                await task
        finally:
            sweeper.cancel()
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, signal.SIG_DFL)

    # A full collection walks every pending job and would hold up slots for as long. Jobs are
    # freed by reference counts, so only young objects are collected as a matter of course.
    gc.freeze()
    gc.set_threshold(700, 2, _NEVER)
    sys.setswitchinterval(0.001)  # or the journal's thread waits 5 ms, several times a commit
    try:
        run(main())
    except NotImplementedError:
        if sys.platform == "win32":  # where no loop can both watch sockets and start a program
            raise StreamschedError(
                "the embedded broker cannot run on Windows; start a broker and give --broker"
            ) from None
        raise
    gc.freeze()  # spares the walk at exit


async def _sweep() -> None:
    """Collect the few old cycles, such as dead connections, when that is cheap or overdue."""
    skipped = 0
    while True:
        await asyncio.sleep(_SWEEP_INTERVAL_S)
        skipped += 1
        if sys.getallocatedblocks() < _SMALL_HEAP_BLOCKS or skipped * _SWEEP_INTERVAL_S > 604_800:
            gc.collect()
            skipped = 0
